"""The public Client: a store's queries, asked over Kafka."""

import time
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import numpy as np

from ..budget import UNLIMITED, Budget
from ..errors import NotReadyError, RequestTimeoutError, UnknownStreamError
from ..lengths import length_as_text
from ..protocol.messages import pack_request, unpack_reply
from ..protocol.operations import StoreQueries, StreamQueries
from ..queries.operation import Arguments, Operation
from .connection import Connection, checked_timeout
from .rpc import RpcChannel


class Client(StoreQueries):
    """Asks a running `zoomsvd worker` or `zoomsvd serve`. Answers and errors are those that its `Store` gives.

    `brokers` is a comma-separated list of `host:port`, `config` holds librdkafka properties (TLS, SASL), `prefix`
    is the worker's, and `timeout` is the seconds that one query may take in all. Threads may share a client. It
    connects at the first query.

    >>> with Client("localhost:9092") as client:
    ...     pump = client["pump-1"]  # then pump.pca(start, end), as on a Store
    >>> pump
    <stream 'pump-1' at localhost:9092>
    """

    def __init__(
        self, brokers: str, *, config: Mapping[str, Any] | None = None, prefix: str = "zoomsvd", timeout: float = 30.0
    ) -> None:
        self._connection = Connection(brokers, config or {}, prefix)
        self._backend: KafkaBackend = KafkaBackend(self._connection, checked_timeout(timeout))

    def __getitem__(self, name: str) -> "RemoteStream":
        """The stream of that name. If there is none, its queries raise `unknown_stream`."""
        return RemoteStream(self, name)

    def __contains__(self, name: object) -> bool:
        return any(stream.name == name for stream in self.streams())

    def close(self) -> None:
        """Disconnect. Queries that are still waiting raise an error."""
        self._backend.channel.close()

    def __repr__(self) -> str:
        return f"Client({self._connection.brokers!r}, prefix={self._connection.prefix!r})"


class KafkaBackend:
    """Sends operations to a worker, which applies a budget of its own. Asks again while the answer is `not_ready`."""

    def __init__(self, connection: Connection, timeout: float) -> None:
        self.channel = RpcChannel(connection, timeout)
        self._timeout = timeout

    def run(self, operation: Operation, arguments: Arguments, budget: Budget = UNLIMITED) -> Any:
        arguments = {
            name: length_as_text(value) if isinstance(value, timedelta | np.timedelta64) else value
            for name, value in arguments.items()
        }
        request = pack_request({"op": operation.name, **arguments})
        deadline = time.monotonic() + self._timeout
        pause = 0.02
        while True:
            try:
                return unpack_reply(self.channel.call(request, deadline), operation.result_type)
            except RequestTimeoutError as error:
                raise RequestTimeoutError(f"no answer in {self._timeout:g} s: {error}") from None
            except NotReadyError as error:
                if time.monotonic() + 2 * pause >= deadline:  # leave the last try time for its reply
                    raise NotReadyError(f"still not ready within {self._timeout:g} s: {error}") from None
                time.sleep(pause)
                pause = min(2 * pause, 1.0, self._timeout / 10)


class RemoteStream(StreamQueries):
    """A stream in a worker's store."""

    def __init__(self, client: Client, name: str) -> None:
        super().__init__(client._backend, name)
        self._client = client

    @property
    def sensors(self) -> list[str]:
        """The sensors' names, from `Client.streams`."""
        for stream in self._client.streams():
            if stream.name == self.name:
                return stream.sensors
        raise UnknownStreamError(f"there is no stream {self.name!r:.200}")

    def __repr__(self) -> str:
        return f"<stream {self.name!r} at {self._client._connection.brokers}>"

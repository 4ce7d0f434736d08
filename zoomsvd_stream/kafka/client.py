"""The public Client: a store's queries, asked over Kafka."""

import time
import weakref
from collections.abc import Callable, Iterable, Mapping
from datetime import timedelta
from threading import Event, Lock
from typing import Any, Self

import numpy as np

from ..errors import BadRequestError, NotReadyError, RequestTimeoutError, UnknownStreamError
from ..protocol.messages import pack_request, unpack_reply
from ..protocol.operations import StreamQueries
from ..queries.listing import PartitionInfo, StreamInfo
from ..queries.operation import Query
from ..queries.pooling import POOL, Pool
from ..queries.windows import as_text
from .connection import Connection, checked_timeout
from .rpc import CLOSED, ChannelClosedError, RpcChannel, seconds_until


class Client:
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
        self._timeout = checked_timeout(timeout)
        self._lock = Lock()
        self._line: RpcChannel | None = None
        self._hang_up: Callable[[], object] = lambda: None
        self._closed = Event()

    def __getitem__(self, name: str) -> "RemoteStream":
        """The stream of that name. If there is none, its queries raise `unknown_stream`."""
        return RemoteStream(self, name)

    def __contains__(self, name: object) -> bool:
        return any(stream.name == name for stream in self.streams())

    __iter__ = None  # or Python would try client[0], client[1], ... for ever

    def streams(self) -> list[StreamInfo]:
        """The worker's streams, as `Store.streams` lists them."""
        streams: list[StreamInfo] = self._request({"op": "streams"}, list[StreamInfo])
        return streams

    def partitions(self) -> list[PartitionInfo]:
        """The Kafka partitions that feed the worker's store, as `Store.partitions` lists them."""
        partitions: list[PartitionInfo] = self._request({"op": "partitions"}, list[PartitionInfo])
        return partitions

    def pool(self, streams: Iterable[str]) -> Pool:
        """Several of the worker's streams as one set of rows, as `Store.pool` gives them."""
        return Pool(streams, lambda arguments: self._request({"op": POOL.name, **arguments}, POOL.result_type))

    def close(self) -> None:
        """Disconnect. Queries that are still waiting raise an error."""
        self._closed.set()
        with self._lock:
            self._hang_up()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Client({self._connection.brokers!r}, prefix={self._connection.prefix!r})"

    def _request(self, entries: Mapping[str, Any], result_type: Any) -> Any:
        request = pack_request(entries)
        deadline = time.monotonic() + self._timeout
        pause = 0.02
        dead = None
        while True:
            try:
                line = self._connect(deadline, dead)
                return unpack_reply(line.call(request, deadline), result_type)
            except ChannelClosedError:
                dead = line
            except RequestTimeoutError as error:
                raise RequestTimeoutError(f"no answer in {self._timeout:g} s: {error}") from None
            except NotReadyError as error:
                if time.monotonic() + 2 * pause >= deadline:  # leave the last try time for its reply
                    raise NotReadyError(f"still not ready within {self._timeout:g} s: {error}") from None
                time.sleep(pause)
                pause = min(2 * pause, 1.0, self._timeout / 10)

    def _connect(self, deadline: float, dead: RpcChannel | None) -> RpcChannel:
        if not self._lock.acquire(timeout=seconds_until(deadline)):
            raise RequestTimeoutError(f"still connecting to Kafka at {self._connection.brokers}; check the address")
        try:
            if self._closed.is_set():
                raise BadRequestError(CLOSED)
            if self._line is None or self._line is dead:
                self._hang_up()
                self._line = RpcChannel(self._connection, self._timeout, deadline, self._closed)
                self._hang_up = weakref.finalize(self, self._line.close)
            return self._line
        finally:
            self._lock.release()


class RemoteStream(StreamQueries):
    """A stream in a worker's store."""

    def __init__(self, client: Client, name: str) -> None:
        self._client = client
        self.name = name

    @property
    def sensors(self) -> list[str]:
        """The sensors' names, from `Client.streams`."""
        for stream in self._client.streams():
            if stream.name == self.name:
                return stream.sensors
        raise UnknownStreamError(f"there is no stream {self.name!r:.200}")

    def _ask(self, query: Query, arguments: dict[str, Any]) -> Any:
        entries = {
            name: as_text(value) if isinstance(value, timedelta | np.timedelta64) else value
            for name, value in arguments.items()
        }
        return self._client._request({"op": query.name, "stream": self.name, **entries}, query.result_type)

    def __repr__(self) -> str:
        return f"<stream {self.name!r} at {self._client._connection.brokers}>"

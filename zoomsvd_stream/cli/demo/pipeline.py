"""The demo's deployment: the embedded broker, an ingester and a worker on a temporary store."""

import json
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...consumers.ingest.mapping import MessageMapping
from ...consumers.supervisor import Supervisor, start_services
from ...errors import RequestTimeoutError
from ...kafka.client import Client
from ...kafka.connection import Connection
from ...kafka.embedded import embedded_broker
from ...kafka.publisher import Publisher
from ...kafka.topic_reader import read_topic
from ...storage.monitors import outbox
from ...store import Store
from ...types import Floats
from .plant import on_change

TOPIC = "sensors"
STREAM = "demo"

# The embedded broker drops a partition's oldest records past 5 MiB, so no more than this may be unread.
_UNREAD_BYTES = 4 * 2**20
_STEP_SECONDS = 4 * 3600  # of the plant, whose messages for so long take under half of that
_PATIENCE_SECONDS = 30.0


@dataclass(frozen=True)
class Pipeline:
    """The running services, and the demo's ways to send them rows and to ask them."""

    client: Client
    publisher: Publisher
    supervisor: Supervisor
    connection: Connection
    folder: Path
    message_sizes: list[int] = field(default_factory=list)  # of the single tags that were sent

    def send_rows(self, sensors: Sequence[str], times: NDArray[np.int64], rows: Floats) -> None:
        """Publish rows as fast as they are stored, and return when all are."""
        before = self._n_stored()
        unread = _UNREAD_BYTES // (8 * (len(sensors) + 1))
        step, moments = unread // 4, times.view("datetime64[ns]")
        for start in range(0, len(rows), step):
            self._wait_for(before + start + step - unread)
            self.publisher.publish(STREAM, rows[start : start + step], moments[start : start + step], sensors)
            self.publisher.flush()
        self._wait_for(before + len(rows))

    def send_tags(self, sensors: Sequence[str], times: NDArray[np.int64], rows: Floats) -> None:
        """The same for a row a second, sent as one message for each value that has changed."""
        before, producer = self._n_stored(), self.connection.producer({"enable.idempotence": True})
        for start in range(0, len(rows), _STEP_SECONDS):
            self._wait_for(before + start - _STEP_SECONDS)
            stretch = slice(start, start + _STEP_SECONDS)
            for message in on_change(sensors, times[stretch], rows[stretch]):
                producer.produce(TOPIC, message, STREAM)
                self.message_sizes.append(len(message))
            producer.flush(_PATIENCE_SECONDS)
        self._wait_for(before + len(rows))

    def alerts(self) -> list[dict[str, Any]]:
        """Every alert that the rows so far have raised, read from the topic once all are published."""

        def all_sent() -> bool:
            with Store(self.folder, readonly=True) as store, store._database.read() as snapshot:
                return not any(outbox(snapshot))

        self._wait(all_sent, "publishing its alerts")
        records = read_topic(self.connection, self.connection.alerts_topic, timeout=_PATIENCE_SECONDS)
        return [json.loads(record.value() or b"") for record in records]

    def _n_stored(self) -> int:
        return sum(info.n_rows for info in self.client.streams())

    def _wait_for(self, n_rows: int) -> None:
        self._wait(lambda: self._n_stored() >= n_rows, f"storing {n_rows:,} rows")

    def _wait(self, is_done: Callable[[], bool], task: str) -> None:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not is_done():
            self.supervisor.check()
            if time.monotonic() > deadline:
                raise RequestTimeoutError(f"the ingester stopped before {task}; see its log above")
            time.sleep(0.01)


@contextmanager
def running(mapping: MessageMapping) -> Iterator[Pipeline]:
    """Start everything. When the `with` block ends, stop it and delete the store."""
    with TemporaryDirectory(prefix="zoomsvd-demo-") as folder, embedded_broker() as brokers:
        connection = Connection(brokers)
        with (
            Publisher(brokers, TOPIC) as publisher,
            start_services(connection, Path(folder), topics=[TOPIC], mapping=mapping) as supervisor,
            Client(brokers) as client,
        ):
            client.streams()  # answered once the worker is up
            yield Pipeline(client, publisher, supervisor, connection, Path(folder))

"""The ingester's rate while baselines watch, beside its rate on the same messages while none does."""

import statistics
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from threading import Event

import msgpack
import numpy as np

from tests import datasets
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.ingest.ingester import open_ingester
from zoomsvd_stream.consumers.ingest.reader import Selection
from zoomsvd_stream.kafka.connection import Connection
from zoomsvd_stream.maintenance.backup import back_up
from zoomsvd_stream.protocol.encoding import pack_array
from zoomsvd_stream.types import Floats

from .measure import Figure, scratch
from .topics import BATCH_ROWS, ROW_SENSORS, Record, filled_topic, list_batches, real_broker, single_rows

N_ROWS = 600_000
ROUNDS = 5


def run() -> Iterator[Figure]:
    rows = datasets.dsads()[1]
    # Seconds from all over the data make a baseline that seldom alarms, and those of a person sitting one that does.
    seconds = rows.reshape(-1, 25, rows.shape[1])
    usual, unusual = (
        np.vstack(np.random.default_rng(0).permutation(some)) for some in (seconds[::40], seconds[20:200])
    )
    fleet = [f"machine-{number}" for number in range(100)]
    cases = [
        ("one 16-sensor row a message", single_rows(N_ROWS), ["machine-0"], usual[:, :ROW_SENSORS]),
        ("the same over 100 streams, all watched", single_rows(N_ROWS, 100), fleet, usual[:, :ROW_SENSORS]),
        ("lists of 1,000 rows of 45 sensors", list_batches(N_ROWS // BATCH_ROWS), ["machine"], usual),
        ("packed batches of 1,000 x 45", _packed_batches(rows), ["machine"], usual),
        ("the same, always in alarm", _packed_batches(rows), ["machine"], unusual),
    ]
    with real_broker() as connection:
        for work, records, streams, normal in cases:
            watched, plain = _rates(connection, records, streams, normal)
            rates = (f"{rate / 1000:,.0f}k rows/s" for rate in (watched, plain))
            yield Figure(f"alerts: {work}", "not watching", *rates, f"costs {1 - watched / plain:.0%} of the rate")


def _packed_batches(rows: Floats) -> Iterator[Record]:
    for first in range(0, N_ROWS, BATCH_ROWS):
        numbers = np.arange(first, first + BATCH_ROWS)
        batch = {"times": pack_array(10**18 + 40 * 10**6 * numbers), "rows": pack_array(rows[numbers % len(rows)])}
        yield b"machine", msgpack.packb(batch)


def _rates(connection: Connection, records: Iterable[Record], streams: list[str], normal: Floats) -> list[float]:
    with scratch() as folder:
        with Store(folder / "store") as store:
            for stream in map(store.stream, streams):
                stream.append(normal, np.arange(len(normal)))
                stream.fit_baseline("normal")
            for watching in (False, True):  # before the rows are sent, or they would be history
                for name in streams:
                    store[name].watch("normal", watching)
                for number in range(ROUNDS):
                    back_up(store._database, folder / f"{watching}-{number}")
        with filled_topic(connection, records) as topic:
            rounds = [
                [_seconds(connection, topic, folder / f"{watching}-{number}") for watching in (True, False)]
                for number in range(ROUNDS)
            ]
    return [N_ROWS / statistics.median(seconds) for seconds in zip(*rounds, strict=True)]


def _seconds(connection: Connection, topic: str, store: Path) -> float:
    """Of the processor. Waiting for Kafka and the disk would only hide some of the cost."""
    with open_ingester(connection, Selection([topic]), store, Event()) as ingester:
        assert ingester is not None
        began = time.thread_time()
        while ingester.totals.rows < N_ROWS:
            ingester.step()
        return time.thread_time() - began

"""What the services use: memory and CPU as the rows and the streams grow tenfold, and CPU when idle."""

import time
from collections.abc import Iterator
from typing import NamedTuple

from zoomsvd_stream import Client, Store
from zoomsvd_stream.kafka.connection import Connection

from .measure import Figure, megabytes, scratch
from .services import cpu_seconds, own_bytes, service, wait_until
from .topics import filled_topic, real_broker, single_rows

IDLE_SECONDS = 20


class Usage(NamedTuple):
    peak_bytes: int
    cpu_per_row: float  # seconds, from when it has found the topic's end


def ingesting(connection: Connection, n_rows: int, n_streams: int) -> Usage:
    """Of `zoomsvd ingest`, while it catches up with one-row messages."""
    with (
        filled_topic(connection, single_rows(n_rows, n_streams)) as topic,
        scratch() as folder,
        Store(folder) as store,
        service("ingest", connection, folder, "-t", topic) as pid,
    ):
        sizes = []

        def lag() -> int:
            sizes.append(own_bytes(pid))
            return sum(partition.lag for partition in store.partitions())

        wait_until(lag)
        began = cpu_seconds(pid)
        wait_until(lambda: not lag())
        taken = cpu_seconds(pid) - began
        assert sum(info.n_rows for info in store.streams()) == n_rows
        return Usage(max(sizes), taken / n_rows)


def compared(work: str, beside: str, large: Usage, small: Usage) -> Iterator[Figure]:
    growth = f"{large.peak_bytes / small.peak_bytes:.2f}x the memory"
    yield Figure(f"ingester's peak, {work}", beside, megabytes(large.peak_bytes), megabytes(small.peak_bytes), growth)
    costs = (f"{usage.cpu_per_row * 1e6:.2f} us" for usage in (large, small))
    yield Figure(f"its CPU for a row, {work}", beside, *costs, f"{large.cpu_per_row / small.cpu_per_row:.2f}x the time")


def idling(connection: Connection) -> Iterator[Figure]:
    with (
        filled_topic(connection, single_rows(1)) as topic,
        scratch() as folder,
        service("ingest", connection, folder, "-t", topic) as ingester,
        service("worker", connection, folder) as worker,
    ):
        with Client(connection.brokers, prefix=connection.prefix) as client:
            wait_until(client.streams)
        before = {"ingester": (ingester, cpu_seconds(ingester)), "worker": (worker, cpu_seconds(worker))}
        time.sleep(IDLE_SECONDS)
        for role, (pid, began) in before.items():
            share = (cpu_seconds(pid) - began) / IDLE_SECONDS
            yield Figure(f"an idle {role}", "", megabytes(own_bytes(pid)), "", f"{share:.2%} of a core")


def run() -> Iterator[Figure]:
    with real_broker() as connection:
        for work, beside, large, small in [
            ("10 million rows", "1 million", (10**7, 1), (10**6, 1)),
            ("10,000 streams of 1,100 rows", "1,000 streams", (11 * 10**6, 10_000), (11 * 10**5, 1000)),
            ("100,000 streams of 30 rows", "10,000 streams", (3 * 10**6, 100_000), (3 * 10**5, 10_000)),
            ("3 million rows in 100,000 streams", "in 1,000 streams", (3 * 10**6, 100_000), (3 * 10**6, 1000)),
        ]:
            yield from compared(work, beside, ingesting(connection, *large), ingesting(connection, *small))
        yield from idling(connection)

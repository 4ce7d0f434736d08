"""A real broker for the benchmarks, and topics on it that are filled beforehand and deleted afterwards."""

import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import cycle, islice
from threading import Event

import click
import msgpack

from tests import datasets
from tests.kafka.broker import best_broker, has_real_broker
from zoomsvd_stream.kafka.connection import Connection
from zoomsvd_stream.kafka.topics import ensure_topics

Record = tuple[bytes, bytes]  # key and value

ROW_SENSORS = 16
BATCH_ROWS = 1000
FIRST_MILLISECOND = 1_600_000_000_000
STEP_MILLISECONDS = 40


@contextmanager
def real_broker() -> Iterator[Connection]:
    if not has_real_broker():
        raise click.ClickException("this suite needs Kafka: install Java 17 and Maven, or set ZOOMSVD_TEST_BROKER")
    with best_broker(jvm=["-Xmx1g"]) as address:
        yield Connection(address, prefix=f"bench-{uuid.uuid4().hex[:12]}")


@contextmanager
def filled_topic(connection: Connection, records: Iterable[Record] = ()) -> Iterator[str]:
    """Of one partition."""
    topic = f"{connection.prefix}.{uuid.uuid4().hex[:8]}"
    ensure_topics(connection, [topic], Event(), timeout=60)
    try:
        producer = connection.producer({"linger.ms": 50, "enable.idempotence": True})
        for key, value in records:
            while True:
                try:
                    producer.produce(topic, value, key)
                    break
                except BufferError:
                    producer.poll(0.05)
        producer.flush()
        yield topic
    finally:
        admin = connection.admin()
        admin.delete_topics([topic])[topic].result(60)


def single_rows(n_rows: int, n_streams: int = 1) -> Iterator[Record]:
    """One timed row of 16 sensors a message. The streams take turns, and each has consecutive rows of the data."""
    rows = datasets.dsads()[1][:, :ROW_SENSORS].tolist()
    keys = [b"machine-%d" % stream for stream in range(n_streams)]
    pack = msgpack.Packer().pack
    for number in range(n_rows):
        turn, stream = divmod(number, n_streams)
        row = rows[(turn + stream * (len(rows) // n_streams)) % len(rows)]
        yield keys[stream], pack({"time": FIRST_MILLISECOND + STEP_MILLISECONDS * turn, "values": row})


def list_batches(n_batches: int) -> Iterator[Record]:
    """1,000 timed rows of 45 sensors a message, as lists."""
    rows = datasets.dsads()[1]
    starts = cycle(range(0, len(rows) - BATCH_ROWS, BATCH_ROWS))
    for number, start in enumerate(islice(starts, n_batches)):
        times = [FIRST_MILLISECOND + STEP_MILLISECONDS * (number * BATCH_ROWS + row) for row in range(BATCH_ROWS)]
        yield b"machine", msgpack.packb({"times": times, "rows": rows[start : start + BATCH_ROWS].tolist()})

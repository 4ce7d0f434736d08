"""The ingester on a real broker, beside plain loops that read the same messages and keep nothing."""

import gc
import statistics
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from threading import Event

import msgpack
import numpy as np
from confluent_kafka import Message, TopicPartition
from sklearn.decomposition import IncrementalPCA

from zoomsvd_stream.consumers.ingest.fetching import TUNING
from zoomsvd_stream.consumers.ingest.ingester import open_ingester
from zoomsvd_stream.consumers.ingest.mapping import DEFAULT_MAPPING, MessageMapping
from zoomsvd_stream.consumers.ingest.reader import Selection
from zoomsvd_stream.kafka.connection import Connection

from .measure import Figure, K, scratch
from .topics import BATCH_ROWS, Record, filled_topic, list_batches, real_broker, single_rows

N_MESSAGES = 2_000_000
N_BATCHES = 1000
ROUNDS = 5

Use = Callable[[list[Message]], None]


def ingest_seconds(connection: Connection, topic: str, n_rows: int, mapping: MessageMapping = DEFAULT_MAPPING) -> float:
    """Until the last row, or single reading, is durable in a new store."""
    with (
        scratch() as folder,
        open_ingester(connection, Selection([topic]), folder, Event(), mapping=mapping) as ingester,
    ):
        assert ingester is not None
        began = time.perf_counter()
        while ingester.totals.rows < n_rows:
            ingester.step()
            assert not ingester.totals.rejected
        return time.perf_counter() - began


def loop_seconds(connection: Connection, topic: str, n_messages: int, use: Use, a_call: int) -> float:
    """With the ingester's fetch settings and no garbage collection: librdkafka's defaults are several times slower."""
    with closing(connection.consumer(TUNING, **{"enable.auto.commit": False})) as consumer:
        consumer.list_topics(topic, 30)
        gc.disable()
        began = time.perf_counter()
        consumer.assign([TopicPartition(topic, 0, 0)])
        while n_messages:
            messages = consumer.consume(min(a_call, n_messages), 1)
            use(messages)
            n_messages -= len(messages)
        gc.enable()
        return time.perf_counter() - began


def take_values(messages: list[Message]) -> None:
    for message in messages:
        message.value()


def new_incremental_pca() -> Use:
    model = IncrementalPCA(K, copy=False)

    def fit(messages: list[Message]) -> None:
        for message in messages:
            model.partial_fit(np.array(msgpack.unpackb(message.value(), use_list=False)["rows"]), check_input=False)

    return fit


def rates(
    connection: Connection,
    records: Iterable[Record],
    n_messages: int,
    rows_each: int,
    new_use: Callable[[], Use],
    mapping: MessageMapping = DEFAULT_MAPPING,
) -> tuple[float, float]:
    """Rows a second, ours and the loop's: the medians of rounds in which they take turns."""
    n_rows, a_call = n_messages * rows_each, max(1000 // rows_each, 1)
    with filled_topic(connection, records) as topic:
        loop_seconds(connection, topic, n_messages, take_values, a_call)  # warms the broker
        rounds = [
            (
                ingest_seconds(connection, topic, n_rows, mapping),
                loop_seconds(connection, topic, n_messages, new_use(), a_call),
            )
            for _ in range(ROUNDS)
        ]
    ours, theirs = (n_rows / statistics.median(seconds) for seconds in zip(*rounds, strict=True))
    return ours, theirs


def run() -> Iterator[Figure]:
    def figure(work: str, beside: str, ours: float, theirs: float, result: str) -> Figure:
        return Figure(work, beside, f"{ours / 1000:,.0f}k rows/s", f"{theirs / 1000:,.0f}k rows/s", result)

    with real_broker() as connection:
        for work, n_streams in [("Kafka, one 16-sensor row a message", 1), ("the same over 1,000 streams", 1000)]:
            ours, theirs = rates(connection, single_rows(N_MESSAGES, n_streams), N_MESSAGES, 1, lambda: take_values)
            yield figure(work, "a loop that only consumes the values", ours, theirs, f"{ours / theirs:.0%} of its rate")
        ours, theirs = rates(connection, list_batches(N_BATCHES), N_BATCHES, BATCH_ROWS, new_incremental_pca)
        work = "Kafka, lists of 1,000 rows of 45 sensors"
        yield figure(work, "unpackb into IncrementalPCA", ours, theirs, f"{ours / theirs:.1f}x faster")

"""The three hand-written parts of the core, each beside the library that could replace it, in processor time."""

import gc
import json
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import closing

import msgpack
import numpy as np
from confluent_kafka import Message, TopicPartition

from tests import datasets
from zoomsvd_stream._ext.kafka.batch import RecordBatch
from zoomsvd_stream._ext.kafka.native_fetch import NativeFetcher
from zoomsvd_stream._ext.kernels.linalg import lapack_eigen, small_eigen
from zoomsvd_stream.consumers.ingest.decoding import decode_messages
from zoomsvd_stream.consumers.ingest.fetching import TUNING
from zoomsvd_stream.times import LATEST

from .measure import Figure, faster
from .topics import filled_topic, real_broker, single_rows

N_FETCHED = 300_000
ROUNDS = 9


def compare(work: str, beside: str, ours: Callable[[], object], theirs: Callable[[], object]) -> Figure:
    """The medians of rounds in which they take turns. The time of every thread counts, and garbage is not collected."""

    def cpu_seconds(contender: Callable[[], object]) -> float:
        gc.disable()
        began = time.process_time()
        contender()
        gc.enable()
        return time.process_time() - began

    rounds = [(cpu_seconds(ours), cpu_seconds(theirs)) for _ in range(ROUNDS)]
    return faster(work, beside, *map(statistics.median, zip(*rounds, strict=True)))


def eigensolver(n_sensors: int) -> Figure:
    blocks = np.split(datasets.dsads()[1][:200_000, :n_sensors], 200)
    matrices = [np.asfortranarray(np.corrcoef(block.T)) for block in blocks]
    return compare(
        f"eigenvectors of 200 blocks, {n_sensors} sensors",
        "LAPACK's dsyevd",
        lambda: [small_eigen(matrix)[0] for matrix in matrices],
        lambda: [lapack_eigen(matrix)[0] for matrix in matrices],
    )


def transcoder() -> Figure:
    """Both sides end in our msgpack decoder. The library's side is not charged for putting its results in a batch."""

    def batch_of(values: list[bytes]) -> RecordBatch:
        return RecordBatch.of([Message(topic="t", offset=0, value=value, timestamp=(1, 0)) for value in values])

    def decode(batch: RecordBatch) -> None:
        assert not decode_messages(batch, lambda name: None, LATEST).errors

    def through_libraries() -> None:
        for text in texts:
            pack(json.loads(text))
        decode(as_msgpack)

    packed = [value for _, value in single_rows(20_000)]
    texts = [json.dumps(msgpack.unpackb(value)).encode() for value in packed]
    as_json, as_msgpack, pack = batch_of(texts), batch_of(packed), msgpack.Packer().pack
    return compare("decode 20,000 JSON rows", "json.loads and msgpack", lambda: decode(as_json), through_libraries)


def fetcher() -> Figure:
    def fetch() -> None:
        ours = NativeFetcher(lambda plugin: connection.consumer({**TUNING, "plugin.library.paths": plugin}))
        with closing(ours):
            ours.start(topic, 0, 0)
            n_left = N_FETCHED
            while n_left:
                n_left -= sum(len(result.records) for result in ours.fetch(1))

    def consume() -> None:
        with closing(connection.consumer(TUNING, **{"enable.auto.commit": False})) as consumer:
            consumer.assign([TopicPartition(topic, 0, 0)])
            n_left = N_FETCHED
            while n_left:
                n_left -= len([(each.key(), each.value()) for each in consumer.consume(min(n_left, 1000), 1)])

    with real_broker() as connection, filled_topic(connection, single_rows(N_FETCHED)) as topic:
        return compare(f"fetch {N_FETCHED:,} one-row records", "Consumer.consume, keys and values", fetch, consume)


def run() -> Iterator[Figure]:
    yield from map(eigensolver, (16, 45))
    yield transcoder()
    yield fetcher()

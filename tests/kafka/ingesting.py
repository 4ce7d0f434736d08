"""One deployment for a test: a topic's producer, a store, and an ingester that the test steps by hand."""

import time
from contextlib import contextmanager
from threading import Event

import msgpack
from confluent_kafka import OFFSET_BEGINNING, KafkaError, TopicPartition

from zoomsvd_stream import Store
from zoomsvd_stream.consumers.ingest import batching
from zoomsvd_stream.consumers.ingest.backfill import run_backfill
from zoomsvd_stream.consumers.ingest.ingester import open_ingester
from zoomsvd_stream.consumers.ingest.mapping import MessageMapping
from zoomsvd_stream.consumers.ingest.reader import Selection
from zoomsvd_stream.settings import Settings
from zoomsvd_stream.storage import offsets

LOSSLESS = MessageMapping(Settings(energy=1.0))


def numbered(numbers):
    """Rows whose value is also their time, in seconds."""
    return [{"time": number, "values": [number]} for number in numbers]


def step_until(ingester, condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"still waiting, at {ingester.totals}"
        ingester.step(0.02)


@contextmanager
def held_back(ingester, topic):
    """The ingester fetches nothing, as if it were slow."""
    consumer, partitions = ingester.reader._consumer._fetcher.consumer, [TopicPartition(topic, 0)]
    consumer.pause(partitions)
    yield
    consumer.resume(partitions)


def use_small_batches(set_attribute=setattr):
    """Each is one fetch result, and the next is fetched while it is committed."""
    for name in ("BATCH_BYTES", "_BYTES_PER_STREAM", "_BUSY_BYTES"):
        set_attribute(batching, name, 1)


class Site:
    def __init__(self, connection, topic, path):
        self.connection, self.topic, self.path = connection, topic, path

    def send(self, values, key="s", *, partition=0, producer=None, **options):
        """A value that is bytes or None is sent as it is; any other is packed."""
        producer = producer or self.connection.producer({"message.max.bytes": 20_000_000, "linger.ms": 2})
        failures = []
        for value in values:
            data = value if value is None or isinstance(value, bytes) else msgpack.packb(value)
            producer.produce(
                self.topic, data, key, partition, on_delivery=lambda error, _: failures.append(error), **options
            )
        assert producer.flush(30) == 0
        assert not any(failures)

    def delete_before(self, offset):
        admin = self.connection.admin()
        for answer in admin.delete_records([TopicPartition(self.topic, 0, offset)]).values():
            answer.result(30)

    def doubles(self):
        """What an ingester is given in place of its own clients and clock."""
        return {}

    def held_back(self, ingester):
        return held_back(ingester, self.topic)

    def ingester(self, mapping=LOSSLESS, **selection):
        wanted = Selection([self.topic], **selection)
        return open_ingester(self.connection, wanted, self.path, Event(), mapping=mapping, **self.doubles())

    def backfill(self, path=None, **options):
        options = {"mapping": LOSSLESS} | self.doubles() | options
        return run_backfill(self.connection, [self.topic], path or self.path, Event(), **options)

    def streams(self):
        with Store(self.path) as store:
            return {info.name: info for info in store.streams()}

    def numbers(self, stream="s"):
        """The first sensor's values in order of time."""
        with Store(self.path) as store:
            return store[stream].reconstruct()[1][:, 0].round(6).tolist()

    def partition_info(self, partition=0):
        with Store(self.path) as store, store._database.read() as snapshot:
            return next(info for info in offsets.partitions(snapshot) if info.partition == partition)

    def scanned(self, partition=0):
        """In the topic's latest life."""
        with Store(self.path) as store, store._database.read() as snapshot:
            return list(offsets.load(snapshot, offsets.InputPartition(self.topic, partition, "")).scanned)

    def dead_letters(self):
        topic = self.connection.dead_topic
        consumer = self.connection.consumer({"enable.partition.eof": True, "fetch.wait.max.ms": 10})
        unfinished = set(consumer.list_topics(topic, 30).topics[topic].partitions)
        consumer.assign([TopicPartition(topic, partition, OFFSET_BEGINNING) for partition in unfinished])
        letters = []
        while unfinished:
            letter = consumer.poll(30)
            if letter.error() is None:
                letters.append(letter)
            else:
                assert letter.error().code() == KafkaError._PARTITION_EOF
                unfinished.discard(letter.partition())
        consumer.close()
        return sorted(letters, key=lambda letter: int(dict(letter.headers())["__connect.errors.offset"]))


def causes(site):
    """Why each dead letter was rejected."""
    return [dict(each.headers())["__connect.errors.exception.message"].decode() for each in site.dead_letters()]

"""A Kafka in memory and a fake clock, so that the ingest loop can be tested with no broker and no sleep.

test_contract.py runs the same tests on this and on real Kafka. What one broker cannot show (elections, and silent or
stale leaders) follows what tests/replicated sees on three.
"""

import threading
import time
import uuid
from concurrent.futures import Future
from contextlib import nullcontext
from dataclasses import dataclass, field
from types import SimpleNamespace

from confluent_kafka import TIMESTAMP_CREATE_TIME, KafkaError, Message

from tests.kafka.ingesting import Site
from zoomsvd_stream._ext.kafka.batch import RecordBatch
from zoomsvd_stream._ext.kafka.native_fetch import FetchResult
from zoomsvd_stream.errors import NotReadyError
from zoomsvd_stream.kafka.connection import Connection
from zoomsvd_stream.kafka.metadata import Replicas
from zoomsvd_stream.storage.offsets import InputPartition, LogEnd

RESULT_BYTES = 2**20


class FakeClock:
    """Moves only when the test's own thread sleeps or waits."""

    def __init__(self):
        self.now, self._began_ns, self._thread = 0.0, time.time_ns(), threading.current_thread()

    def monotonic(self):
        return self.now

    def time_ns(self):
        return self._began_ns + int(self.now * 1e9)

    def sleep(self, seconds):
        if threading.current_thread() is self._thread:
            self.now += seconds

    def wait(self, event, seconds):
        self.sleep(seconds)


@dataclass
class Log:
    """One partition. A test brings about a fault by setting a field."""

    topic_id: str
    n_replicas: int
    messages: list = field(default_factory=list)  # (the epoch of the leader that wrote it, a message)
    start: int = 0
    end: int = 0
    epoch: int = 0
    leader: int | None = 1
    is_silent: bool = False  # the leader answers nothing
    stale_end: LogEnd | None = None  # what a broker that no longer leads says of the log's end

    def delete_before(self, offset):
        self.messages, self.start = self.between(offset, self.end), offset

    def truncate(self, offset):
        self.messages, self.end = self.between(self.start, offset), offset

    def elect(self, leader):
        self.leader, self.epoch = leader, self.epoch + 1

    def between(self, start, end):
        return [(epoch, message) for epoch, message in self.messages if start <= message.offset() < end]


class MemoryKafka:
    """The cluster, with the methods of an admin client."""

    def __init__(self):
        self.clock = FakeClock()
        self.logs = {}  # by topic and partition
        self.refusing = set()  # the topics that take no writes
        self.group_offsets = {}  # by group, topic and partition
        self.on_flush = lambda: None  # called whenever a producer waits for Kafka

    def add_partitions(self, topic, count, n_replicas=1):
        topic_id = self.logs[topic, 0].topic_id if (topic, 0) in self.logs else uuid.uuid4().hex
        for number in range(count):
            self.logs.setdefault((topic, number), Log(topic_id, n_replicas))

    def create_topics(self, topics, **_):
        return {each.topic: _done(self.add_partitions(each.topic, each.num_partitions)) for each in topics}

    def create_partitions(self, topics):
        return {each.topic: _done(self.add_partitions(each.topic, each.new_total_count)) for each in topics}

    def delete_topics(self, names):
        self.logs = {place: log for place, log in self.logs.items() if place[0] not in names}
        return dict.fromkeys(names, _done(None))

    def delete_records(self, places):
        return {each: _done(self.logs[each.topic, each.partition].delete_before(each.offset)) for each in places}

    def list_topics(self, topic=None, timeout=None):
        topics = {name: SimpleNamespace(error=None, partitions={}) for name, _ in self.logs}
        for (name, number), log in self.logs.items():
            topics[name].partitions[number] = SimpleNamespace(leader=log.leader or -1)
        return SimpleNamespace(cluster_id="memory", topics=topics)


def _done(result):
    future = Future()
    future.set_result(result)
    return future


@dataclass(frozen=True)
class MemoryConnection(Connection):
    kafka: MemoryKafka = None

    def admin(self, *_, **__):
        return self.kafka

    def producer(self, *_, **__):
        return MemoryProducer(self.kafka)

    def consumer(self, *_, **properties):
        return MemoryGroupClient(self.kafka, properties["group.id"], properties["on_commit"])


class MemoryProducer:
    """Nothing is written until a flush, so a caller that does not wait for its reports is found out."""

    def __init__(self, kafka):
        self._kafka, self._queue = kafka, []

    def produce(self, topic, value, key=None, partition=0, *, on_delivery, headers=None, timestamp=0):
        stamp = TIMESTAMP_CREATE_TIME, timestamp or self._kafka.clock.time_ns() // 10**6
        headers = headers and [(name, _bytes(text)) for name, text in headers]
        fields = {"key": _bytes(key), "value": value, "headers": headers, "timestamp": stamp}
        self._queue.append((topic, partition, fields, on_delivery))

    def flush(self, timeout):
        self._kafka.on_flush()
        queue, self._queue = self._queue, []
        for topic, partition, fields, on_delivery in queue:
            if topic in self._kafka.refusing:
                on_delivery(KafkaError(KafkaError.TOPIC_AUTHORIZATION_FAILED), None)
            else:
                log = self._kafka.logs[topic, partition]
                message = Message(topic=topic, partition=partition, offset=log.end, **fields)
                log.messages.append((log.epoch, message))
                log.end += 1
                on_delivery(None, message)
        return 0

    def purge(self):
        self._queue = []


def _bytes(text):
    return text.encode() if isinstance(text, str) else text


class MemoryGroupClient:
    """A consumer that only commits offsets."""

    def __init__(self, kafka, group, on_commit):
        self._kafka, self._group, self._on_commit = kafka, group, on_commit

    def commit(self, offsets, asynchronous):
        self._kafka.group_offsets |= {(self._group, each.topic, each.partition): each.offset for each in offsets}
        self._on_commit(None, offsets)

    def poll(self, timeout):
        self._kafka.clock.sleep(timeout)

    def close(self):
        pass


class MemoryConsumer:
    """Stands in for PartitionConsumer."""

    def __init__(self, kafka):
        self._kafka = kafka
        self._positions = {}  # None after an offset that is out of range
        self._highs, self._reported_ends = {}, {}
        self.is_hung = False  # it fetches nothing, and says nothing, until it reconnects
        self.is_at_a_stale_leader = False  # every offset is out of range, until it reconnects
        self.n_reconnects = 0

    def start(self, partition, offset):
        assert partition[:2] not in self._positions
        self._positions[partition[:2]], self._reported_ends[partition[:2]] = offset, None

    def stop(self, partition):
        del self._positions[partition[:2]]

    def fetch(self, timeout):
        results = [] if self.is_hung else list(filter(None, map(self._next_result, self._positions)))
        if not results:
            self._kafka.clock.sleep(timeout)
        return results

    def _next_result(self, place):
        log, position = self._kafka.logs.get(place), self._positions[place]
        if log is None or log.leader is None or log.is_silent or position is None:
            return None
        self._highs[place] = log.end
        if self.is_at_a_stale_leader or not log.start <= position <= log.end:
            self._positions[place] = None
            return FetchResult(*place, RecordBatch(), 0, position, -1, KafkaError(KafkaError._AUTO_OFFSET_RESET))
        messages, n_bytes = [], 0
        for epoch, message in log.between(position, log.end):
            messages.append(message)
            n_bytes += len(message.key() or b"") + len(message.value() or b"")
            self._positions[place], last_epoch = message.offset() + 1, epoch
            if n_bytes >= RESULT_BYTES:
                break
        if messages:
            return FetchResult(*place, RecordBatch.of(messages), n_bytes, self._positions[place], last_epoch, None)
        if self._reported_ends[place] == log.end:
            return None
        self._reported_ends[place] = log.end
        return FetchResult(*place, RecordBatch(), 0, log.end, -1, KafkaError(KafkaError._PARTITION_EOF))

    def poll_errors(self):
        return []

    def high(self, partition):
        return self._highs.get(partition[:2], -1001)

    def resize_fetches(self, n_unpacked):
        pass

    def reconnect(self, brokers):
        assert not self._positions
        self.is_hung = self.is_at_a_stale_leader = False
        self.n_reconnects += 1

    def close(self):
        pass


class MemoryMetadata:
    """Stands in for KafkaMetadata."""

    is_mock = False

    def __init__(self, connection):
        self.connection, self.stop, self._kafka = connection, threading.Event(), connection.kafka
        self.n_reconnects = 0

    def reconnect_soon(self):
        self.n_reconnects += 1

    def partitions(self, topics):
        return {
            InputPartition(*place, log.topic_id): Replicas(log.leader, log.n_replicas)
            for place, log in self._kafka.logs.items()
            if place[0] in topics
        }

    def starts(self, partitions):
        return {each: self._log(each).start for each in partitions}

    def ends(self, partitions):
        logs = {each: self._log(each) for each in partitions}
        return {each: log.stale_end or LogEnd(log.end, log.epoch) for each, log in logs.items()}

    def first_from(self, time, ends):
        def first(log, end):
            return next((each.offset() for _, each in log.between(0, end) if each.timestamp()[1] * 10**6 >= time), end)

        return {each: first(self._log(each), end) for each, end in ends.items()}

    def first_rewritten(self, partition, epoch, start, end):
        return next((each.offset() for by, each in self._log(partition).between(start, end) if by > epoch), None)

    def _log(self, partition):
        log = self._kafka.logs.get(partition[:2])
        if log is None or log.is_silent:
            raise NotReadyError(f"the leader of {partition} does not answer")
        return log


class MemorySite(Site):
    """A Site on a MemoryKafka. `consumer` and `metadata` are those of its latest ingester."""

    def __init__(self, path, partitions=1, replicas=1):
        self.kafka = MemoryKafka()
        super().__init__(MemoryConnection("memory", kafka=self.kafka), "sensors", path)
        self.kafka.add_partitions(self.topic, partitions, replicas)
        self.clock, self.log = self.kafka.clock, self.kafka.logs[self.topic, 0]

    def doubles(self):
        self.consumer, self.metadata = MemoryConsumer(self.kafka), MemoryMetadata(self.connection)
        return {"consumer": self.consumer, "metadata": self.metadata, "clock": self.clock}

    def held_back(self, ingester):
        return nullcontext()  # nothing is fetched between steps

    def messages_of(self, topic):
        return [message for _, message in self.kafka.logs[topic, 0].messages]

    def dead_letters(self):
        return self.messages_of(self.connection.dead_topic)

    def run_for(self, ingester, seconds):
        """Steps the ingester for so long, by the fake clock."""
        end = self.clock.now + seconds
        while self.clock.now < end:
            ingester.step()

"""What the ingest loop relies on in its consumer and its metadata client, on real Kafka and on the one in memory."""

import inspect
import time
from contextlib import closing
from threading import Event

import pytest
from confluent_kafka import KafkaError
from confluent_kafka.admin import NewTopic

from tests.ingest.marks import on_both
from tests.ingest.memory_kafka import MemoryConsumer, MemoryMetadata
from tests.kafka.harness import wait_until
from zoomsvd_stream.consumers.ingest.fetching import PartitionConsumer
from zoomsvd_stream.kafka.metadata import KafkaMetadata
from zoomsvd_stream.kafka.topics import wait_for_topics
from zoomsvd_stream.storage.offsets import LogEnd

VALUES = [b"a", b"bb", None, b"dddd"]


@pytest.fixture
def metadata(site, where):
    return MemoryMetadata(site.connection) if where == "memory" else KafkaMetadata(site.connection, Event())


@pytest.fixture
def consumer(site, where):
    one = MemoryConsumer(site.kafka) if where == "memory" else PartitionConsumer(site.connection, "group", 0.01)
    with closing(one):
        yield one


@pytest.fixture
def partition(site, metadata):
    """It holds VALUES."""
    site.send(VALUES)
    (only,) = metadata.partitions([site.topic])
    return only


def fetch_until(consumer, code):
    """The results before the first error, and that error's, which must have this code."""
    results = []
    wait_until(lambda: results.extend(consumer.fetch(0.05)) or any(each.error for each in results), pause=0)
    *before, last = results
    assert last.error.code() == code
    return before, last


def messages_in(results):
    messages = [each.records.message(position) for each in results for position in range(len(each.records))]
    return [(message.offset(), message.value()) for message in messages]


def test_the_doubles_take_the_arguments_that_the_real_ones_do():
    def methods(kind):
        public = {name: each for name, each in vars(kind).items() if name[0] != "_" and inspect.isfunction(each)}
        return {name: inspect.getfullargspec(each).args for name, each in public.items()}

    assert methods(MemoryConsumer) == methods(PartitionConsumer)
    assert methods(MemoryMetadata) == methods(KafkaMetadata)


@on_both
def test_a_fetch_gives_the_messages_from_an_offset_and_then_the_end_once(site, consumer, partition):
    consumer.start(partition, 1)
    results, end = fetch_until(consumer, KafkaError._PARTITION_EOF)
    assert messages_in(results) == list(enumerate(VALUES))[1:]
    assert {(each.topic, each.partition, each.epoch) for each in results} == {(site.topic, 0, 0)}
    assert sum(each.n_bytes for each in results) == 3 + 6  # keys and values
    assert (results[-1].end, end.end, end.epoch, consumer.high(partition)) == (4, 4, -1, 4)
    assert (consumer.fetch(0.05), consumer.poll_errors()) == ([], [])
    site.send([b"e"])
    assert messages_in(fetch_until(consumer, KafkaError._PARTITION_EOF)[0]) == [(4, b"e")]


@on_both
def test_a_stopped_partition_gives_nothing_and_can_start_again_also_after_a_reconnect(site, consumer, partition):
    for between in (lambda: None, lambda: consumer.reconnect(site.connection.brokers)):
        consumer.start(partition, 0)
        consumer.stop(partition)
        assert consumer.fetch(0.05) == []
        between()
        consumer.start(partition, 3)
        assert messages_in(fetch_until(consumer, KafkaError._PARTITION_EOF)[0]) == [(3, b"dddd")]
        consumer.stop(partition)


@on_both
@pytest.mark.parametrize("offset", [1, 5])
def test_an_offset_outside_the_log_is_an_error_and_is_not_stepped_over(site, consumer, metadata, partition, offset):
    site.delete_before(2)
    assert (metadata.starts([partition]), metadata.ends([partition])) == ({partition: 2}, {partition: LogEnd(4, 0)})
    consumer.start(partition, offset)
    before, error = fetch_until(consumer, KafkaError._AUTO_OFFSET_RESET)
    assert (before, error.topic, error.partition, consumer.fetch(0.05)) == ([], site.topic, 0, [])


@on_both
def test_a_missing_topic_has_no_partitions_and_a_recreated_one_another_id(site, metadata, partition):
    admin = site.connection.admin()
    admin.delete_topics([site.topic])[site.topic].result(30)
    wait_until(lambda: metadata.partitions([site.topic]) == {})
    admin.create_topics([NewTopic(site.topic, 2)])[site.topic].result(30)
    wait_for_topics(site.connection, [site.topic], Event(), timeout=30)
    found = metadata.partitions([site.topic])
    assert sorted(each.partition for each in found) == [0, 1]
    assert len({each.topic_id for each in [*found, partition]} - {""}) == 2
    assert all(replicas.leader is not None and replicas.how_many == 1 for replicas in found.values())


@on_both
def test_offsets_are_found_by_time(site, metadata):
    first = time.time_ns() // 10**6 - 60_000
    for stamp in (first, first + 10, first + 20):
        site.send([b""], timestamp=stamp)
    (partition,) = metadata.partitions([site.topic])
    cases = [(0, 3), (1, 3), (10**7, 3), (10**7 + 1, 3), (10**9, 3), (2 * 10**7, 1)]
    found = [metadata.first_from(first * 10**6 + later, {partition: end})[partition] for later, end in cases]
    assert found == [0, 1, 1, 2, 3, 1]


@on_both
def test_only_a_later_leaders_messages_count_as_rewritten(metadata, partition):
    assert [metadata.first_rewritten(partition, epoch, 1, 4) for epoch in (-1, 0)] == [1, None]

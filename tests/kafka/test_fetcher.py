"""Our own way to librdkafka's records, beside confluent-kafka's."""

from contextlib import closing

import numpy as np
import pytest
from confluent_kafka import KafkaError, TopicPartition

from tests.kafka.harness import wait_until
from zoomsvd_stream._ext.kafka.batch import RecordBatch
from zoomsvd_stream._ext.kafka.native_fetch import NativeFetcher
from zoomsvd_stream.kafka.metadata import READING


def new_fetcher(connection):
    return NativeFetcher(
        lambda plugin: connection.consumer({"fetch.wait.max.ms": 10, "plugin.library.paths": plugin}, **READING)
    )


def until_the_ends(fetcher, n_partitions):
    found = []

    def has_ended():
        found.extend(fetcher.fetch(0.1))
        return sum(each.error is not None for each in found) == n_partitions

    wait_until(has_ended)
    assert {each.error.code() for each in found if each.error} == {KafkaError._PARTITION_EOF}
    return found


def parts_of(message):
    return (
        message.topic(),
        message.offset(),
        message.key(),
        message.value(),
        message.headers() or [],
        message.timestamp()[1],
    )


@pytest.mark.parametrize("codec", ["none", "lz4"])
def test_records_are_those_that_confluent_kafka_gives(connection, new_topic, codec):
    random, places = np.random.default_rng(0), [(topic, n) for topic in (new_topic(2), new_topic(2)) for n in (0, 1)]

    def some_bytes(most=40):
        return [None, b"", random.bytes(random.integers(most))][min(random.integers(6), 2)]

    producer = connection.producer({"compression.type": codec})
    for number in range(6000):
        topic, partition = places[number % 4]
        headers = [(f"é{index % 2}", some_bytes()) for index in range(random.integers(4))]
        producer.produce(topic, some_bytes(40 if number % 97 else 300_000), some_bytes(), partition, headers=headers)
    assert producer.flush(60) == 0

    with closing(connection.consumer()) as consumer:
        consumer.assign([TopicPartition(*place, 3) for place in places])
        expected = consumer.consume(6000 - 4 * 3, 60)
    with closing(new_fetcher(connection)) as fetcher:
        for place in places:
            fetcher.start(*place, 3)
        results = until_the_ends(fetcher, 4)
    for place in places:  # they outlive the consumer
        own = [each for each in results if (each.topic, each.partition) == place]
        records = RecordBatch.joined(place[0], [each.records for each in own])
        theirs = [parts_of(each) for each in expected if (each.topic(), each.partition()) == place]
        assert [parts_of(records.message(index)) for index in range(len(records))] == theirs
        assert [each.end for each in own] == list(3 + np.cumsum([len(each.records) for each in own]))
        assert (len(records.between(0, 10)), len(records.between(10, 10)), len(records.between(1490, 10**9))) == (
            7,
            0,
            10,
        )


def test_nothing_fetched_before_a_stop_comes_after_it(connection, new_topic):
    topic, producer = new_topic(), connection.producer()
    for number in range(5000):
        producer.produce(topic, b"%d" % number, partition=0)
    assert producer.flush(60) == 0
    with closing(new_fetcher(connection)) as fetcher:
        for start in (2000, 0, 4000):
            fetcher.start(topic, 0, start)
            assert wait_until(lambda: fetcher.fetch(0.1))[0].records.message(0).value() == b"%d" % start
            fetcher.stop(topic, 0)
            assert fetcher.fetch(0) == []
        fetcher.start(topic, 0, 0)  # and it closes with records in its queue
        wait_until(lambda: fetcher.fetch(0.1))
    with pytest.raises(ValueError, match="closed"):
        fetcher.fetch(0)


def test_a_consumer_without_the_plugin_is_refused(connection):
    new_fetcher(connection)  # dropped unclosed, it must neither hang nor leave its client for the next
    with pytest.raises(ValueError, match="without the plugin"):
        NativeFetcher(lambda plugin: connection.consumer())

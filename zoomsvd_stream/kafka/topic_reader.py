"""Reads one of our own topics, outside any group, for a person to look at."""

import time
from collections.abc import Iterator
from contextlib import closing
from threading import Event

from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, Message, TopicPartition

from ..errors import NotReadyError, RequestTimeoutError
from .connection import Connection
from .topics import as_timestamp, is_mock, wait_for_broker, wait_for_topics


def read_topic(
    connection: Connection, topic: str, *, timeout: float, since: int | None = None, follow: bool = False
) -> Iterator[Message]:
    """The records that a topic holds now, and with `follow` those to come. A missing topic has none.

    `since` is a Kafka timestamp, in nanoseconds.
    """
    wait_for_broker(connection, Event(), timeout=timeout)
    if follow:
        wait_for_topics(connection, [topic], Event())
    required = {"enable.auto.commit": False, "enable.partition.eof": True, "auto.offset.reset": "earliest"}
    stamp = -1 if since is None else as_timestamp(since)
    with closing(connection.consumer({"fetch.wait.max.ms": 100, "fetch.queue.backoff.ms": 5}, **required)) as consumer:
        try:
            cluster = consumer.list_topics(topic, timeout)
            if (error := cluster.topics[topic].error) is not None and error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                raise KafkaException(error)
            starts = [TopicPartition(topic, number, OFFSET_BEGINNING) for number in cluster.topics[topic].partitions]
            ends = {start.partition: consumer.get_watermark_offsets(start, timeout)[1] for start in starts}
            if starts and since is not None and not is_mock(cluster):
                starts = consumer.offsets_for_times([TopicPartition(topic, number, stamp) for number in ends], timeout)
            consumer.assign(starts)
        except KafkaException as failure:
            raise NotReadyError(f"cannot read the topic {topic}: {failure.args[0].str()}") from None
        deadline = time.monotonic() + timeout
        while ends or follow:
            record = consumer.poll(0.2)
            error = None if record is None else record.error()
            if record is None or (error is not None and error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED):
                if not follow and time.monotonic() > deadline:
                    raise RequestTimeoutError(f"the topic {topic} stopped coming before its end; check the broker")
                continue
            partition = record.partition() or 0
            if error is not None and error.code() != KafkaError._PARTITION_EOF:
                raise NotReadyError(f"cannot read the topic {topic}: {error.str()}")
            if not follow and (error is not None or (record.offset() or 0) >= ends.get(partition, 0)):
                ends.pop(partition, None)
            elif error is None and record.timestamp()[1] >= stamp:
                yield record
            deadline = time.monotonic() + timeout

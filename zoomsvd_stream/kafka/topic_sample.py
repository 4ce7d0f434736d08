"""Reads a sample of someone else's topic. It joins no group, commits no offset, and creates no topic."""

import time
from collections.abc import Iterator
from contextlib import closing
from threading import Event
from typing import NamedTuple

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from ..errors import BadRequestError, NotReadyError
from ..storage.catalog import hint
from .connection import Connection
from .topics import wait_for_broker

MAX_SAMPLE_BYTES = 32 * 2**20
_OLDEST_SHARE = 0.1
_REQUIRED = {
    "enable.auto.commit": False,
    "enable.partition.eof": True,
    "auto.offset.reset": "earliest",
    "allow.auto.create.topics": False,
}
# Small fetches, so that what librdkafka reads ahead stays near the sample's size.
_TUNING = {"fetch.wait.max.ms": 20, "fetch.queue.backoff.ms": 5, "fetch.max.bytes": 2**20, "queued.min.messages": 2000}


class TopicSample(NamedTuple):
    messages: list[Message]  # by partition, and within it by offset
    n_partitions: int
    n_offsets: int  # in the whole topic; at least as many as it has messages
    is_cut_short: bool  # by the limit on time or on bytes


def sample_topic(connection: Connection, topic: str, count: int, timeout: float) -> TopicSample:
    """About `count` messages, from all partitions alike. It waits `timeout` for Kafka, and as long for the messages.

    Most are the latest. A few are the oldest, since an ingester starts there, and since they may declare the names
    that later messages rely on.
    """
    wait_for_broker(connection, Event(), timeout=timeout)
    deadline = time.monotonic() + timeout
    with closing(connection.consumer(_TUNING, **_REQUIRED)) as consumer:
        try:
            bounds = _bounds(consumer, topic, timeout)
        except KafkaException as failure:
            raise NotReadyError(f"cannot read the topic {topic}: {failure.args[0].str()}") from None
        filled = {number: offsets for number, offsets in bounds.items() if offsets}
        each = max(count // max(len(filled), 1), 1)
        n_oldest = int(each * _OLDEST_SHARE)
        latest = {number: offsets[n_oldest:][-(each - n_oldest) :] for number, offsets in filled.items()}
        oldest = {number: offsets[:n_oldest] for number, offsets in filled.items()}
        messages: list[Message] = []
        is_cut_short = False
        for wanted, share in ((oldest, _OLDEST_SHARE), (latest, 1 - _OLDEST_SHARE)):
            left = {number: offsets for number, offsets in wanted.items() if offsets}
            room = share * MAX_SAMPLE_BYTES / max(len(left), 1)
            sizes = dict.fromkeys(left, 0)
            for number, message in _read(consumer, topic, left, deadline):
                messages.append(message)
                sizes[number] += len(message.value() or b"") + len(message.key() or b"")
                if sizes[number] > room:
                    is_cut_short |= left.pop(number, None) is not None
            is_cut_short |= bool(left)
    messages.sort(key=lambda message: (message.partition(), message.offset()))
    return TopicSample(messages, len(bounds), sum(map(len, bounds.values())), is_cut_short)


def _bounds(consumer: Consumer, topic: str, timeout: float) -> dict[int, range]:
    """Each partition's offsets. All topics are listed, because asking a broker for one by name may create it."""
    topics = consumer.list_topics(timeout=timeout).topics
    if topic not in topics:
        known = sorted(name for name in topics if not name.startswith("_"))
        raise BadRequestError(f"there is no topic {topic!r:.250} that you may read; {hint(topic, known, 'topics')}")
    if (error := topics[topic].error) is not None:
        raise KafkaException(error)
    return {
        number: range(*consumer.get_watermark_offsets(TopicPartition(topic, number), timeout))
        for number in topics[topic].partitions
    }


def _read(consumer: Consumer, topic: str, left: dict[int, range], deadline: float) -> Iterator[tuple[int, Message]]:
    """The messages at these offsets, with their partitions. A partition is taken out of `left` when it is done."""
    consumer.assign([TopicPartition(topic, number, offsets.start) for number, offsets in left.items()])
    reading = set(left)
    while left and time.monotonic() < deadline:
        if done := reading - left.keys():
            consumer.incremental_unassign([TopicPartition(topic, number) for number in done])
            reading -= done
        if (message := consumer.poll(0.1)) is None:
            continue
        number, error = message.partition() or 0, message.error()
        if error is not None and error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:  # no group is needed
            continue
        if error is not None and error.code() != KafkaError._PARTITION_EOF:
            raise NotReadyError(f"cannot read the topic {topic}: {error.str()}")
        offsets, offset = left.get(number, range(0)), message.offset() or 0
        if error is not None or offset + 1 >= offsets.stop:
            left.pop(number, None)
        if error is None and offset in offsets:
            yield number, message

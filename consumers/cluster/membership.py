"""A node's place in the consumer group. The group deals out the changelog's partitions, and reads none of them."""

import math
import time
from collections.abc import Callable
from typing import Any

from confluent_kafka import OFFSET_END, Consumer, KafkaError, TopicPartition

from ...kafka.connection import QUIET
from ..runtime.notices import WaitLog
from ..runtime.process import close_consumer
from .cluster_topics import ClusterTopics

_REJOIN_SECONDS = 3.0
_WARN_SECONDS = 15.0  # a node that joins waits out the session of any that has crashed
_TUNING = {
    "session.timeout.ms": 10_000,  # most of the time that a failover takes
    "heartbeat.interval.ms": 500,  # how soon a node hears of a rebalance
    "max.poll.interval.ms": 60_000,
    "topic.metadata.refresh.interval.ms": 2000,  # how soon added partitions are dealt out
    **QUIET,
}
_GUARANTEES = {
    "group.protocol": "classic",  # in the newer one, the broker sets the session: 45 s by default
    "partition.assignment.strategy": "cooperative-sticky",
    "enable.auto.commit": False,
    "allow.auto.create.topics": False,
}


class Membership:
    """`poll` calls `take` and `leave`. No other node gets a partition until `leave` returns, or the session ends."""

    def __init__(
        self, topics: ClusterTopics, take: Callable[[list[int]], None], leave: Callable[[list[int]], None]
    ) -> None:
        self._names, self._metadata, self._take, self._leave = topics.names, topics.metadata, take, leave
        self._wait_log = WaitLog()
        self._owned: set[int] = set()
        self._join()

    def _join(self) -> None:
        self._connection, self._in_doubt_since = self._metadata.connection, time.monotonic()
        self._consumer = self._connection.consumer(_TUNING, **_GUARANTEES, **{"group.id": self._names.group})
        self._group_metadata = self._consumer.consumer_group_metadata()
        callbacks = {"on_assign": self._assigned, "on_revoke": self._revoked, "on_lost": self._lost}
        self._consumer.subscribe([self._names.changelog], **callbacks)

    def group_metadata(self) -> Any:
        """For a transaction's offsets, which Kafka refuses unless this is of the group's current generation."""
        return self._group_metadata

    def poll(self, timeout: float) -> None:
        record = self._consumer.poll(timeout)
        self._group_metadata = self._consumer.consumer_group_metadata()
        if record is not None and (error := record.error()) is not None:
            self._wait_log.warn(f"cannot take part in the group {self._names.group} ({error.str()})")
            # A member with a group.instance.id can be fenced just because the group's coordinator has moved.
            if error.fatal() or error.code() == KafkaError._FATAL:
                self._join_again()
        waited = time.monotonic() - self._in_doubt_since
        if waited > _WARN_SECONDS:
            self._wait_log.warn(f"the group {self._names.group} has not given this node its partitions yet")
        # The consumer may be talking to a coordinator that has been replaced, and does not know it.
        if waited > _REJOIN_SECONDS and self._metadata.connection != self._connection:
            self._join_again()

    def doubt(self) -> None:
        """Something says that the group no longer counts this node as a member."""
        self._in_doubt_since = min(self._in_doubt_since, time.monotonic())

    def close(self) -> None:
        """Leaves the group, so that the others take over at once."""
        self._consumer.close()

    def _join_again(self) -> None:
        self._give_up(list(self._owned))
        old = self._consumer
        self._join()
        close_consumer(old)

    def _assigned(self, consumer: Consumer, given: list[TopicPartition]) -> None:
        if consumer is not self._consumer:
            return
        self._in_doubt_since = math.inf
        self._wait_log.all_clear()
        places = [TopicPartition(each.topic, each.partition, OFFSET_END) for each in given]
        consumer.incremental_assign(places)
        consumer.pause(places)
        self._group_metadata = consumer.consumer_group_metadata()
        self._owned.update(each.partition for each in given)
        self._take([each.partition for each in given])

    def _revoked(self, consumer: Consumer, taken: list[TopicPartition]) -> None:
        if consumer is self._consumer:  # an old one has given up everything already
            self._group_metadata = consumer.consumer_group_metadata()
            self._give_up([each.partition for each in taken])

    def _lost(self, consumer: Consumer, taken: list[TopicPartition]) -> None:
        if consumer is self._consumer:
            self._revoked(consumer, taken)
            self.doubt()

    def _give_up(self, numbers: list[int]) -> None:
        self._owned.difference_update(numbers)
        self._leave(numbers)

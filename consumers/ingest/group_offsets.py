"""Copies the store's positions to a Kafka consumer group, for lag dashboards. Nothing here is ever read back."""

import logging
from collections.abc import Iterable

from confluent_kafka import KafkaError, TopicPartition

from ...kafka.connection import QUIET, Connection
from ...storage.offsets import PartitionProgress
from ..runtime.clock import SystemClock
from ..runtime.process import close_consumer

_EVERY_SECONDS = 1.0
# Kafka forgets the offsets of a group that has no members, by default a week after they were committed.
_REFRESH_SECONDS = 600.0
_CLOSE_SECONDS = 2.0

log = logging.getLogger("zoomsvd")


class GroupOffsets:
    """Never makes the ingester wait, except briefly in `close`.

    It commits as a consumer does, because an admin client's request to a group's coordinator can abort the process
    when the broker restarts (https://github.com/confluentinc/librdkafka/issues/4605).
    """

    def __init__(self, connection: Connection, group: str, clock: SystemClock) -> None:
        self._group, self._clock = group, clock
        self._consumer = connection.consumer(
            {**QUIET, "session.timeout.ms": 3000},  # here only how long a commit waits for a broker that is away
            on_commit=self._on_commit,
            **{"group.id": group, "group.protocol": "classic", "enable.auto.commit": False},
        )
        self._positions: dict[tuple[str, int], int] = {}
        self._changed = self._is_waiting = False
        self._sent_at = float("-inf")
        self._n_failures = 0

    def update(self, progress: Iterable[PartitionProgress]) -> None:
        """Note new positions, and send them at most once a second. Call it on every step, also with none."""
        for stored in progress:
            self._positions[stored.topic, stored.partition] = stored.reached
            self._changed = True
        self._consumer.poll(0)
        if self._clock.monotonic() >= self._sent_at + (_EVERY_SECONDS if self._changed else _REFRESH_SECONDS):
            self._send()

    def close(self) -> None:
        deadline = self._clock.monotonic() + _CLOSE_SECONDS
        while (self._changed or self._is_waiting) and self._clock.monotonic() < deadline:
            self._send()
            self._consumer.poll(0.02)
        close_consumer(self._consumer)

    def _send(self) -> None:
        if not self._is_waiting and self._positions:
            self._is_waiting, self._changed, self._sent_at = True, False, self._clock.monotonic()
            partitions = [TopicPartition(*place, offset) for place, offset in self._positions.items()]
            self._consumer.commit(offsets=partitions, asynchronous=True)

    def _on_commit(self, error: KafkaError | None, partitions: list[TopicPartition]) -> None:
        failure = error or next((each.error for each in partitions if each.error), None)
        self._is_waiting = False
        self._n_failures = 0 if failure is None else self._n_failures + 1
        self._changed |= failure is not None
        if failure is not None and self._n_failures == 5:  # a new cluster takes a few tries to find a coordinator
            cause = failure.str()
            log.warning("cannot commit offsets to the group %s (%s); only lag dashboards need them", self._group, cause)

"""Copies the store's positions to a Kafka consumer group, for lag dashboards. Nothing here is ever read back."""

import logging
import time
from collections.abc import Iterable
from concurrent.futures import Future, wait
from typing import Any

from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition
from confluent_kafka.admin import AdminClient

from ..storage.offsets import Progress

_EVERY_SECONDS = 1.0
# Kafka forgets the offsets of a group that has no members, by default a week after they were committed.
_REFRESH_SECONDS = 600.0
_PATIENCE_SECONDS = 2.0

log = logging.getLogger("zoomsvd")


class GroupOffsets:
    """Never makes the ingester wait, except briefly in `close`."""

    def __init__(self, admin: AdminClient, group: str) -> None:
        self._admin, self._group = admin, group
        self._positions: dict[tuple[str, int], int] = {}
        self._changed = False
        self._sent_at = float("-inf")
        self._answer: Future[Any] | None = None
        self._n_failures = 0

    def update(self, progress: Iterable[Progress]) -> None:
        """Call it also with none, so that what is due gets sent."""
        for known in progress:
            self._positions[known.topic, known.partition] = known.reached
            self._changed = True
        self._collect(0)
        if time.monotonic() >= self._sent_at + (_EVERY_SECONDS if self._changed else _REFRESH_SECONDS):
            self._send()

    def close(self) -> None:
        self._collect(_PATIENCE_SECONDS / 2)
        if self._changed:
            self._send()
            self._collect(_PATIENCE_SECONDS)

    def _send(self) -> None:
        if self._answer is None and self._positions:
            partitions = [TopicPartition(*place, offset) for place, offset in self._positions.items()]
            request = ConsumerGroupTopicPartitions(self._group, partitions)
            answers = self._admin.alter_consumer_group_offsets([request], request_timeout=_PATIENCE_SECONDS)
            self._answer, self._changed, self._sent_at = answers[self._group], False, time.monotonic()

    def _collect(self, timeout: float) -> None:
        if self._answer is None or not wait([self._answer], timeout).done:
            return
        answer, self._answer = self._answer, None
        failure = answer.exception() or next(
            (each.error for each in answer.result().topic_partitions if each.error), None
        )
        self._n_failures = 0 if failure is None else self._n_failures + 1
        self._changed |= failure is not None
        if self._n_failures == 5:  # a new cluster takes a few tries to find the group a coordinator
            log.warning(
                "cannot commit offsets to the group %s (%s); only lag dashboards need them", self._group, failure
            )

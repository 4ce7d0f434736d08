"""Log lines for trouble that repeats, so that it cannot flood the log."""

import logging
import time
from collections.abc import Callable, Sequence

from confluent_kafka import Message

from ..ingest.apply import Rejection
from . import metrics

_REMINDER_SECONDS = 60.0
_SUMMARY_SECONDS = 10.0

log = logging.getLogger("zoomsvd")


class Reminders:
    """Says why we wait: once for each cause, and again every minute."""

    def __init__(self) -> None:
        self._said: dict[str, float] = {}

    def warn(self, cause: str) -> None:
        metrics.troubled(cause)
        now = time.monotonic()
        self._said = {text: when for text, when in self._said.copy().items() if now < when + _REMINDER_SECONDS}
        if cause not in self._said:
            self._said[cause] = now
            log.warning("waiting: %s", cause)

    def all_clear(self) -> None:
        if self._said:
            self._said = {}
            log.info("the wait is over")


class StrayLog:
    """Reports records on one of our own topics that someone else wrote. Logs at most one line every ten seconds."""

    def __init__(self, topic: str) -> None:
        self._topic, self._due = topic, float("-inf")

    def add(self, record: Message) -> None:
        metrics.STRAY.labels(self._topic).inc()
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + _SUMMARY_SECONDS
            place = f"{self._topic} partition {record.partition()} offset {record.offset()}"
            log.warning("skipped a stray record at %s: only zoomsvd should write to that topic", place)


class RejectionLog:
    """Logs the first rejection at once, and then at most one line every ten seconds."""

    def __init__(self, dead_topic: str, clock: Callable[[], float] = time.monotonic) -> None:
        self._dead_topic, self._clock = dead_topic, clock
        self._count, self._example, self._due = 0, "", float("-inf")

    def add(self, rejections: Sequence[Rejection]) -> None:
        """Call it also with none, so that a summary that is due gets written."""
        if rejections and not self._count:
            source, message, error = rejections[0]
            self._example = f"{source} offset {message.offset()}: {error}"
        self._count += len(rejections)
        if self._clock() >= self._due:
            self.flush()

    def flush(self) -> None:
        if self._count:
            count = "1 message" if self._count == 1 else f"{self._count:,} messages"
            log.warning("rejected %s (see the topic %s), starting at %s", count, self._dead_topic, self._example)
            self._count, self._due = 0, self._clock() + _SUMMARY_SECONDS

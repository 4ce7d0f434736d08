"""Log lines for trouble that repeats, so that it cannot flood the log."""

import logging
import time

from confluent_kafka import Message

from . import metrics

_REMINDER_SECONDS = 60.0
SUMMARY_SECONDS = 10.0

log = logging.getLogger("zoomsvd")


class WaitLog:
    """Logs why work is held up, once a minute for each cause, and reports it to the health check."""

    def __init__(self) -> None:
        self._said: dict[str, float] = {}

    def warn(self, cause: str) -> None:
        metrics.waiting(cause)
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
            self._due = time.monotonic() + SUMMARY_SECONDS
            place = f"{self._topic} partition {record.partition()} offset {record.offset()}"
            log.warning("skipped a stray record at %s: only zoomsvd should write to that topic", place)

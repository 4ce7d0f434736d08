"""Log lines for trouble that repeats, so that it cannot flood the log."""

import logging
import time

from confluent_kafka import Message

from . import metrics
from .clock import SYSTEM_CLOCK, SystemClock

_REPEAT_SECONDS = 60.0
SUMMARY_SECONDS = 10.0

log = logging.getLogger("zoomsvd")


class WaitLog:
    """Logs why work is held up, once a minute for each cause, and reports it to the health check."""

    def __init__(self, clock: SystemClock = SYSTEM_CLOCK) -> None:
        self._clock = clock
        self._logged_at: dict[str, float] = {}

    def warn(self, cause: str) -> None:
        metrics.waiting(cause)
        now = self._clock.monotonic()
        self._logged_at = {text: at for text, at in self._logged_at.copy().items() if now < at + _REPEAT_SECONDS}
        if cause not in self._logged_at:
            self._logged_at[cause] = now
            log.warning("waiting: %s", cause)

    def all_clear(self) -> None:
        """Call it after each success. It logs the end of a wait, if there was one."""
        if self._logged_at:
            self._logged_at = {}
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

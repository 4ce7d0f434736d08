"""Raises the alerts of watched streams that have fallen silent. No row prompts those, so it looks by the clock."""

from collections.abc import Iterator

from ...monitoring.watching import Watch, Watcher, watches
from ...storage.catalog import Definition
from ...storage.database import Transactional
from ...storage.monitors import watched_streams
from ...storage.transaction import Snapshot, Transaction
from ..runtime.clock import SystemClock
from .apply import OffsetSpan

_LOOK_SECONDS = 1.0
_MOST_TIME_SHARE = 0.01  # with thousands of watches it looks less often
# After a start, or while the ingester is far behind, a stream's rows may only be waiting in Kafka.
_SETTLE_SECONDS = 5.0


class SilenceCheck:
    def __init__(self, clock: SystemClock) -> None:
        self._clock = clock
        self._due: float | None = None

    def step(self, database: Transactional, spans: list[OffsetSpan]) -> None:
        """Call it after each commit, also of no spans. The alerts go to the store's outbox."""
        began = self._clock.monotonic()
        if self._due is None or any(span.high - span.end > len(span.messages) for span in spans):
            self._due = began + _SETTLE_SECONDS
        if began < self._due:
            return
        now = self._clock.time_ns()
        with database.read() as snapshot:
            is_any_silent = any(_fallen_silent(snapshot, now))
        self._due = began + max(_LOOK_SECONDS, (self._clock.monotonic() - began) / _MOST_TIME_SHARE)

        def raise_alerts(transaction: Transaction) -> None:
            for definition, watch in list(_fallen_silent(transaction, now)):
                Watcher(transaction, definition, watch).fall_silent(now)
                watch.save(transaction, definition)

        if is_any_silent:
            database.write(raise_alerts)


def _fallen_silent(snapshot: Snapshot, now: int) -> Iterator[tuple[Definition, Watch]]:
    for definition in watched_streams(snapshot):
        yield from ((definition, watch) for watch in watches(snapshot, definition) if watch.falls_silent(now))

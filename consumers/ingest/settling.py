"""Seals the windows that a replay has left open. A stream that gets no more readings has no commit that would."""

from collections.abc import Iterable
from functools import partial

from ...storage.database import Transactional
from ...storage.grid_writer import QUIET
from ...storage.regridding import settle_some, unsettled
from ..runtime.clock import SystemClock

_WAIT_SECONDS = QUIET / 1e9 + 1


class WindowSweep:
    def __init__(self, clock: SystemClock) -> None:
        self._clock = clock
        self._due: dict[str, float] = {}  # by stream, the earliest first
        self._has_looked = False  # for the streams that an earlier ingester left so

    def step(self, database: Transactional, left_open: Iterable[str]) -> None:
        """Call it after each commit, also of no spans, with its `unsettled` streams. It makes one commit at most."""
        if not self._has_looked:
            with database.read() as snapshot:
                left_open, self._has_looked = unsettled(snapshot), True
        now = self._clock.monotonic()
        for stream in left_open:
            self._due.pop(stream, None)
            self._due[stream] = now + _WAIT_SECONDS
        first = next(iter(self._due), None)
        if first is None or now < self._due[first]:
            return
        # A backfill in another process may be filling the stream's windows, so only the quiet ones are sealed.
        if not database.write(partial(settle_some, first, self._clock.time_ns(), QUIET)):
            del self._due[first]

"""Turning rows' alarms into alerts, with hysteresis.

An episode is a run of alarms with no calm between them; a calm is `CALM_ROWS` consecutive rows without an alarm. An
episode becomes an alert once it has `CONFIRMING_ROWS` alarms, and ends with a calm. Each time an alert returns soon
after it ended, the calm that it needs doubles, so a flapping sensor causes few alerts.

A watch's `Rules` may give either count as a length of time instead.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from ..types import Floats, Ints, Mask

CONFIRMING_ROWS = 10
CALM_ROWS = 30
_LONGEST_CALM = CALM_ROWS * 2**12
# An alert that starts this soon after the last one ended is a relapse.
_RELAPSE_CALMS = 10
_RELAPSE_NANOSECONDS = 60 * 10**9
# A delay starts again after a calm of this part of it. So an alarm may flicker, but two brief ones do not add up.
_CALMS_PER_DELAY = 10


class Rules(NamedTuple):
    """When a watch sends alerts. Each is a length in nanoseconds, or None."""

    delay: int | None = None  # how long alarms last before an alert starts, in place of CONFIRMING_ROWS
    recovery: int | None = None  # how long a calm ends an alert, in place of CALM_ROWS
    silent: int | None = None  # alert if no row arrives for so long
    stuck: int | None = None  # alert if a sensor repeats one value for so long


NO_RULES = Rules()


class Event(NamedTuple):
    """The start or the end of an alert."""

    kind: Literal["start", "end"]
    start: int  # the time of the first row in alarm
    repeat: int  # how many alerts began at that same time before
    last: int  # the time of the last row in alarm so far
    n_rows: int  # in alarm
    suspicion: Floats  # `Model.suspicion`, averaged over the rows in alarm


@dataclass
class Episodes:
    """The state of one watch's current episode. The events do not depend on how the rows are split into batches."""

    n_alarms: int = 0  # in the episode
    start: int = 0
    last: int = 0
    suspicion: list[list[float]] = field(default_factory=list)
    calm: int = 0  # rows since the last alarm
    calm_needed: int = CALM_ROWS  # to end the alert
    # About the previous alert
    previous_start: int | None = None
    repeat: int = 0
    ended: int = 0
    rows_since_end: int = 0
    confirmed: bool | None = None  # whether the episode is an alert. Format 1 did not store it

    @property
    def alerting(self) -> bool:
        return self.n_alarms >= CONFIRMING_ROWS if self.confirmed is None else self.confirmed

    def advance(
        self, times: Ints, alarm: Mask, weigh: Callable[[Ints], Floats], rules: Rules = NO_RULES
    ) -> Iterator[Event]:
        """Take the next rows, and yield the events they cause. `weigh` sums the suspicion of given rows."""
        self.confirmed, done = self.alerting, 0
        for burst in _bursts_by_rules(alarm.nonzero()[0], times, rules):
            yield from self._pass_calm(times[done : burst[0]], rules)
            done = int(burst[-1]) + 1
            if not self.n_alarms:
                self.start = self.last = int(times[burst[0]])
            lacking = 0 if self.confirmed else self._alarms_lacking(times[burst], rules)
            for part in filter(len, (burst[:lacking], burst[lacking:])):
                self.suspicion = (weigh(part) + (self.suspicion or 0)).tolist()
                self.n_alarms, self.last = self.n_alarms + len(part), max(self.last, int(times[part[-1]]))
                if not self.confirmed and len(part) == lacking:
                    yield self._begin()
            self.calm = 0
        yield from self._pass_calm(times[done:], rules)

    def close(self) -> Iterator[Event]:
        """End the episode now. If it was an alert, yield its end."""
        if self.alerting:
            yield self._event("end")
        self.n_alarms, self.suspicion, self.confirmed = 0, [], False

    def _alarms_lacking(self, times: Ints, rules: Rules) -> int:
        """How many of the next alarms, which have these times, make the episode an alert. It may be more than all."""
        if rules.delay is None:
            return max(CONFIRMING_ROWS - self.n_alarms, 1)
        return int(np.count_nonzero(times < self.start + rules.delay)) + 1

    def _calm_lacking(self, times: Ints, rules: Rules) -> int:
        """How many of the next calm rows, which have these times, end the episode. It may be more than all."""
        if self.confirmed:
            length, n_rows = rules.recovery, self.calm_needed
        else:
            length, n_rows = _pause(rules), CALM_ROWS
        if length is None:
            return max(n_rows - self.calm, 1)
        return int(np.count_nonzero(times < self.last + length)) + 1

    def _begin(self) -> Event:
        """Make the episode an alert, and decide how long a calm will end it."""
        soon = self.rows_since_end < _RELAPSE_CALMS * self.calm_needed or self.start - self.ended < _RELAPSE_NANOSECONDS
        relapse = self.previous_start is not None and soon
        self.calm_needed = min(2 * self.calm_needed, _LONGEST_CALM) if relapse else CALM_ROWS
        self.repeat = self.repeat + 1 if self.start == self.previous_start else 0
        self.previous_start, self.confirmed = self.start, True
        return self._event("start")

    def _pass_calm(self, times: Ints, rules: Rules) -> Iterator[Event]:
        """Take rows that are not in alarm, and end the episode if they complete its calm."""
        lacking = self._calm_lacking(times, rules) if self.n_alarms else 0
        self.calm += len(times)
        self.rows_since_end += len(times)
        if self.n_alarms and len(times) >= lacking:
            if self.confirmed:
                self.ended, self.rows_since_end = int(times[lacking - 1]), len(times) - lacking
            yield from self.close()

    def _event(self, kind: Literal["start", "end"]) -> Event:
        return Event(kind, self.start, self.repeat, self.last, self.n_alarms, np.array(self.suspicion) / self.n_alarms)


def bursts(rows: Ints) -> list[Ints]:
    """Split the numbers of the rows in alarm into groups, wherever there is a calm between two of them."""
    return _split(rows, rows[1:] - rows[:-1] > CALM_ROWS)


def _pause(rules: Rules) -> int | None:
    """The length of the calm that makes a delay start again."""
    return None if rules.delay is None else rules.delay // _CALMS_PER_DELAY


def _bursts_by_rules(rows: Ints, times: Ints, rules: Rules) -> list[Ints]:
    """Like `bursts`, but it also splits wherever the calm rows last long enough to end an episode by the rules."""
    lengths = [length for length in (_pause(rules), rules.recovery) if length is not None]
    if not lengths:
        return bursts(rows)
    steps, calms = np.diff(rows), times[rows[1:] - 1] - times[rows[:-1]]
    return _split(rows, (steps > CALM_ROWS) | ((steps > 1) & (calms >= min(lengths))))


def _split(rows: Ints, is_cut: Mask) -> list[Ints]:
    if not len(rows):
        return []
    cuts = (is_cut.nonzero()[0] + 1).tolist()
    return [rows[first:end] for first, end in pairwise([0, *cuts, len(rows)])]

"""The settings that a sample's readings call for: an interval, a hold, and which sensors are counters."""

from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ....lengths import duration
from ....types import Floats, Ints
from .vocabulary import Words

MOST_HELD_INTERVALS = 10**6  # in a recommendation: each reading may make so many rows

_ROUND_LENGTHS = "1us 10us 100us 1ms 2ms 5ms 10ms 20ms 50ms 100ms 200ms 250ms 500ms 1s 2s 5s 10s 15s 30s 1m 2m 5m 10m"
_INTERVALS = np.array([duration(text) for text in f"{_ROUND_LENGTHS} 15m 30m 1h 6h 1d".split()])
_HOLDS = [duration(text) for text in ("1m", "10m", "1h", "6h", "1d", "7d", "30d")]
_COUNTING = Words("(.* )?(total|totali[sz]er|counts?|counter|bytes|octets|packets|energy|k? ?wh|hours|odometer)( .*)?")
_LEAST_STEPS = 10
_LEAST_COVERAGE = 0.6
_JITTER = 1.35  # readings that are sometimes 8 s apart get an interval of 10 s
_FINEST_SHARE = 0.01  # of the usual time between readings; a finer interval makes rows that only repeat


class SensorSample(NamedTuple):
    """One sensor's readings in a sample, in order of time. A reading of bad quality is NaN."""

    times: Ints
    values: Floats

    def steps(self) -> Ints:
        """The times from each reading to the next."""
        times: Ints = np.unique(self.times)
        return times[1:] - times[:-1]


def are_apart(sensors: Sequence[SensorSample]) -> bool:
    """Whether the sensors mostly report at different times, so that messages would make rows full of gaps."""
    times = [np.unique(each.times) for each in sensors if len(each.times)]
    if len(times) < 2:
        return False
    n_cells = len(times) * len(np.unique(np.concatenate(times)))
    return sum(map(len, times)) < _LEAST_COVERAGE * n_cells


def are_irregular(sensors: Sequence[SensorSample]) -> bool:
    """Whether rows come at uneven times, as on change. A mean over such rows is not the mean over time."""
    steps = np.diff(np.unique(np.concatenate([each.times for each in sensors])))
    if len(steps) < 2 * _LEAST_STEPS:
        return False
    short, long = np.quantile(steps, [0.2, 0.8])
    return bool(long > 3 * short)


def interval_for(sensors: Sequence[SensorSample]) -> int | None:
    """A round length in which a sensor seldom has two readings. None if no sensor has two."""
    steps = np.concatenate([each.steps() for each in sensors])
    if not len(steps):
        return None
    finest, scan = _FINEST_SHARE * np.median(steps), int(np.gcd.reduce(steps))
    if scan >= finest and scan == steps.min() and scan in _INTERVALS:  # the readings lie on a grid already
        return scan
    short = max(np.quantile(steps, 0.05), 10 * finest)
    return int(_INTERVALS[max(int(_INTERVALS.searchsorted(_JITTER * short)) - 1, 0)])


def hold_for(sensors: Sequence[SensorSample], usual_hold: int) -> int | None:
    """A longer hold, if some sensor is as a rule silent for more than the usual one."""
    silences = [np.quantile(steps, 0.75, method="lower") for each in sensors if len(steps := each.steps()) >= 3]
    longest = max(silences, default=0)
    return next((hold for hold in _HOLDS if hold >= 2 * longest), None) if longest > usual_hold else None


def counters_among(
    sensors: Mapping[str, Sequence[SensorSample]], declared: Container[str] = ()
) -> tuple[list[str], list[str]]:
    """The names that are counters, and those that may be. Each name has its readings in each of its streams.

    In a short sample a tank that fills only rises too. So a counter must also count in whole numbers, be so named,
    or be `declared` by its messages.
    """
    sure: list[str] = []
    possible: list[str] = []
    for name, streams in sensors.items():
        series = [each.values[~np.isnan(each.values)] for each in streams]
        moving = [values for values in series if len(values) > _LEAST_STEPS and values.min() < values.max()]
        if moving and all(map(_only_rises, moving)):
            is_whole = all(len(values) > 3 * _LEAST_STEPS and (values == values.round()).all() for values in moving)
            (sure if is_whole or name in _COUNTING or name in declared else possible).append(name)
    return sure, possible


def _only_rises(values: Floats) -> bool:
    """But for rare resets, which fall most of the way to 0."""
    changes = np.diff(values)
    falls = changes < 0
    are_resets = falls.sum() <= 0.03 * len(changes) and (values[1:][falls] < values[:-1][falls] / 2).all()
    return bool(values.min() >= 0 and (changes > 0).sum() >= _LEAST_STEPS and are_resets)


def count_rows(sensors: Sequence[SensorSample], interval: int, hold: int) -> int:
    """How many rows the readings make on a grid: the intervals in which any sensor is read or held."""
    starts, stops = [], []
    for each in sensors:
        cells, is_good = each.times // interval, ~np.isnan(each.values)
        # A hold lasts to the sensor's next reading. A bad one also undoes a good one in its own interval.
        ends = np.minimum(cells + hold // interval + 1, np.append(cells[1:], np.iinfo(np.int64).max))
        starts.append(cells[is_good])
        stops.append(ends[is_good])
    first, stop = np.concatenate(starts), np.concatenate(stops)
    if not len(first):
        return 0
    order = np.argsort(first)
    latest = max(int(each.times[-1]) for each in sensors if len(each.times)) // interval
    first, reach = first[order], np.minimum(np.maximum.accumulate(stop[order]), latest + 1)
    return int(np.maximum(reach - np.maximum(first, np.append(first[0], reach[:-1])), 0).sum())

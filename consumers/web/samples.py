"""The values of Prometheus's series at evenly spaced times.

A sample is the mean of the rows in the step that ends at its time. If that step has none, the value before it stands
for five minutes, as in Prometheus.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...errors import EmptyRangeError
from ...monitoring.model import SMOOTHED_ROWS
from ...protocol.operations import StreamQueries
from ...queries.trend import Trend
from ...types import Floats, Ints

LOOKBACK = 5 * 60 * 10**9
CHECK_FIELDS = {"zoomsvd_t2": "t2", "zoomsvd_spe": "spe", "zoomsvd_alarm": "alarm"}
_BUCKETS_A_STEP = 4  # a trend's bucket may last four times as long as asked
_LEAST_CHECKED_ROWS = 2 * SMOOTHED_ROWS  # a window needs SMOOTHED_ROWS to be in alarm


class SampleTimes(NamedTuple):
    """The times of samples, in nanoseconds."""

    first: int
    length: int
    n_samples: int

    @property
    def last(self) -> int:
        return self.first + self.length * (self.n_samples - 1)

    def times(self) -> Ints:
        return self.first + self.length * np.arange(self.n_samples)


class _Stretches(NamedTuple):
    """Buckets or windows of rows, in order of time. `values` has a column for each series."""

    first: Ints
    last: Ints
    n_rows: Ints
    values: Floats


def sensor_samples(stream: StreamQueries, sensors: list[str], steps: SampleTimes) -> Floats:
    """A row for each step, and a column for each sensor. NaN stands for no sample."""
    start, found = steps.first - steps.length, []
    if steps.length < LOOKBACK:
        found += _latest(stream, sensors, steps.first - LOOKBACK, start)
    with suppress(EmptyRangeError):
        points = _BUCKETS_A_STEP * steps.n_samples
        found.append(_of_trend(stream.trend(*_after(start, steps.last), points, sensors)))
    return _sample(found, steps, len(sensors))


def latest_values(stream: StreamQueries, sensors: list[str], time: int) -> Floats:
    """One row: each sensor's last value in the five minutes up to `time`."""
    values = np.full((1, len(sensors)), np.nan)
    for stretches in _latest(stream, sensors, time - LOOKBACK, time):
        for row in stretches.values:
            np.copyto(values[0], row, where=~np.isnan(row))
    return values


def check_samples(stream: StreamQueries, baseline: str, steps: SampleTimes) -> Floats:
    """A row for each step, and a column for each of CHECK_FIELDS."""
    n_earlier = min(LOOKBACK // steps.length, steps.n_samples + 10)  # steps whose value may still stand at the first
    found, bounds = [], _after(steps.first - (1 + n_earlier) * steps.length, steps.last)
    with suppress(EmptyRangeError):
        rows = _of_trend(stream.trend(*bounds, points=1))
        pace = int(rows.last[-1] - rows.first[0]) / max(int(rows.n_rows.sum()) - 1, 1)
        window = steps.length * min(max(math.ceil(_LEAST_CHECKED_ROWS * pace / steps.length), 1), steps.n_samples)
        check = stream.check(baseline, *bounds, window=f"{window}ns")
        first = np.maximum(check.start.view(np.int64), rows.first[0])
        last = np.minimum(check.end.view(np.int64) - 1, rows.last[-1])
        values = np.column_stack([getattr(check, field) for field in CHECK_FIELDS.values()])
        # A last window that has only just begun cannot be in alarm yet, so the one before it stands.
        kept = slice(-1 if len(first) > 1 and check.n_rows[-1] < SMOOTHED_ROWS else None)
        found.append(_Stretches(first[kept], last[kept], check.n_rows[kept], values[kept]))
    return _sample(found, steps, len(CHECK_FIELDS))


def latest_check(stream: StreamQueries, baseline: str, time: int) -> Floats:
    """One row: the check of the last minute that has rows, among the five up to `time`."""
    return check_samples(stream, baseline, SampleTimes(time - LOOKBACK * 4 // 5, LOOKBACK // 5, 5))[-1:]


def _after(start: int, last: int) -> tuple[np.datetime64, np.datetime64]:
    """Prometheus's ranges have their end and lack their start. Ours are the other way round."""
    return np.datetime64(start + 1, "ns"), np.datetime64(last + 1, "ns")


def _of_trend(trend: Trend) -> _Stretches:
    return _Stretches(trend.times.view(np.int64), trend.last_times.view(np.int64), trend.n_rows, trend.mean)


def _latest(stream: StreamQueries, sensors: list[str], start: int, last: int) -> list[_Stretches]:
    """The range in buckets, of which the last is a single row."""
    with suppress(EmptyRangeError):
        buckets = _of_trend(stream.trend(*_after(start, last), 300, sensors))
        if buckets.n_rows[-1] == 1:
            return [buckets]
        newest = min(int(buckets.last[-1]), last)
        return [buckets, _of_trend(stream.trend(*_after(newest - 1, newest), 1, sensors))]
    return []


def _sample(found: list[_Stretches], steps: SampleTimes, width: int) -> Floats:
    samples, times = np.full((steps.n_samples, width), np.nan), steps.times()
    if not found:
        return samples
    stretches = _Stretches(*map(np.concatenate, zip(*found, strict=True)))
    for column in range(width):
        has_value = ~np.isnan(stretches.values[:, column])
        if not has_value.any():
            continue
        first, last, n_rows = (part[has_value] for part in stretches[:3])
        values = stretches.values[has_value, column]
        latest = np.maximum.accumulate(first).searchsorted(times, "right") - 1
        stands = (latest >= 0) & (last[latest] > times - LOOKBACK)
        samples[stands, column] = values[latest[stands]]
        own = (last > steps.first - steps.length) & (last <= steps.last)
        places = times.searchsorted(last[own])
        weights = np.bincount(places, n_rows[own], len(times))
        totals = np.bincount(places, (n_rows * values)[own], len(times))
        np.divide(totals, weights, out=samples[:, column], where=weights > 0)
    return samples

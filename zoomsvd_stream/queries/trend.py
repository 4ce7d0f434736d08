"""The `trend` query: a range of any length, in few enough points to draw."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..budget import Cost
from ..errors import PrunedError, TooLargeError
from ..settings import whole_number
from ..storage.ranges import Span
from ..times import TimeLike, Times
from ..types import Floats, Ints
from .blurring import blurred_rows
from .caveats import Warned, caveats
from .context import QueryContext
from .costs import size_of
from .operation import query
from .reconstruct import reconstruct
from .results import Drawable, frame
from .trend_buckets import Buckets, Reach, even_edges, fill_buckets, reach, snapped

if TYPE_CHECKING:
    from pandas import DataFrame

DEFAULT_POINTS = 1000
MAX_POINTS = 1_000_000
_PAUSE_STEPS = 10  # a time without rows is a pause if it is so many times the mean step between rows


@dataclass(frozen=True, eq=False, repr=False)
class Trend(Warned, Drawable):
    """Each sensor's minimum, mean and maximum in each bucket of time. They are NaN where nothing was observed."""

    times: Times  # of each bucket's first row; a bucket in a pause has its own start
    last_times: Times  # of its last row
    n_rows: Ints
    sensors: list[str]
    min: Floats  # a row for each bucket, and a column for each sensor
    mean: Floats
    max: Floats
    error: Floats  # for each sensor, a bound on the error of any of its values here
    widened: bool  # the range cut pruned blocks, which were taken whole

    def to_frame(self) -> "DataFrame":
        """A row for each bucket. The columns have two levels: `frame["mean"]["flow"]`."""
        columns: dict[Any, Floats] = {
            (statistic, sensor): values
            for statistic in ("min", "mean", "max")
            for sensor, values in zip(self.sensors, getattr(self, statistic).T, strict=True)
        }
        return frame(columns, self.times, "time")

    def __repr__(self) -> str:
        size = f"{self.n_rows.sum():,} rows x {len(self.sensors)} sensors"
        return f"<Trend of {size} in {len(self.times):,} buckets{self._codes()}>"


def checked_points(points: object) -> int:
    if (count := whole_number("points", points, 1)) > MAX_POINTS:
        raise TooLargeError(f"points may be at most {MAX_POINTS:,}; for all the rows, ask for reconstruct")
    return count


def bucket_cost(count: float, width: int) -> Cost:
    """Of so many buckets, apart from reading what goes in them."""
    return Cost(2e-6 + 50e-9 * width, 0, 24 * (width + 1)) * count + Cost(memory=100 * width * count)


def _cost(context: QueryContext, start: Any, end: Any, points: Any, sensors: Any) -> Cost:
    """At worst it reads two summaries for each point, or a block for every four."""
    size = size_of(context, start, end, sensors)
    count, n_blocks = min(checked_points(points), size.n_rows), size.n_rows / size.block_size
    if n_blocks < count / 4:
        reading = size.reading_rows() + Cost(100e-6) * n_blocks
    else:
        reading = Cost(8e-6 + 1e-7 * size.width) * min(n_blocks, 2 * count)
    return reading + bucket_cost(count, size.n_columns)


def _trend(
    context: QueryContext,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    points: int = DEFAULT_POINTS,
    sensors: Iterable[str] | None = None,
) -> Trend:
    """Each sensor's minimum, mean and maximum from `start` up to `end`, in at most `points` buckets of time.

    No spike is lost, and pruned history still shows. A range with no more rows than `points` gives its rows.

    >>> t = pump.trend(points=2, sensors=["flow"])
    >>> t.times.tolist(), t.min.tolist(), t.max.tolist()
    ([0, 1], [[9.0], [3.0]], [[9.0], [12.0]])
    """
    span, columns, points = context.span(start, end), context.columns(sensors), checked_points(points)
    names = [context.definition.sensors[column] for column in columns]
    if (rows := reach(context, span)) is None:
        raise context.empty(span)
    if rows.n_rows <= points:
        with suppress(PrunedError):
            return _of_each_row(context, start, end, names)
    edges = snapped(context, span, even_edges(rows.first, rows.last, min(points, rows.n_rows)), rows.last)
    buckets = fill_buckets(context, span, edges, columns)
    return trend_of(buckets, edges, points, names, span, rows, context.row_clock)


trend = query(_trend, _cost)


def _of_each_row(context: QueryContext, start: TimeLike | None, end: TimeLike | None, sensors: list[str]) -> Trend:
    rows = reconstruct.operation.compute(context, start, end, sensors=sensors)
    return Trend(
        times=rows.times,
        last_times=rows.times.copy(),
        n_rows=np.ones(len(rows.times), np.int64),
        sensors=sensors,
        min=rows.rows.copy(),
        mean=rows.rows,
        max=rows.rows.copy(),
        error=rows.error,
        widened=False,
        warnings=rows.warnings,
    )


def trend_of(
    buckets: Buckets, edges: list[int], points: int, sensors: list[str], span: Span, rows: Reach, row_clock: bool
) -> Trend:
    """The result, from the totals of the buckets that start at `edges`."""
    kept, has_rows = _worth_keeping(buckets, points, rows), buckets.n_rows > 0
    first, last = (np.where(has_rows, times, edges)[kept] for times in (buckets.first, buckets.last))
    low, high, observed = buckets.low[kept], buckets.high[kept], buckets.observed[kept]
    mean = (buckets.total[kept] / np.where(observed > 0, observed, np.nan)).clip(low, high)
    blurred = blurred_rows(np.vstack([low, high]), buckets.error)
    return Trend(
        times=first if row_clock else first.view("datetime64[ns]"),
        last_times=last if row_clock else last.view("datetime64[ns]"),
        n_rows=buckets.n_rows[kept],
        sensors=sensors,
        min=low,
        mean=mean,
        max=high,
        error=buckets.error,
        widened=rows.first < span.start or rows.last >= span.end,
        warnings=caveats(blurred=[sensors[column] for column in blurred]),
    )


def _worth_keeping(buckets: Buckets, points: int, rows: Reach) -> Ints:
    """The buckets that have rows or lie in a pause. Any other empty one would break a line that has no gap."""
    before = np.maximum.accumulate(buckets.last).astype(float)
    after = np.minimum.accumulate(buckets.first[::-1])[::-1].astype(float)
    pause = after - before
    is_kept = (buckets.n_rows > 0) | (pause > _PAUSE_STEPS * (rows.last - rows.first) / rows.n_rows)
    if 4 * is_kept.sum() < points:  # the rows come in bursts, so the times between those are pauses too
        is_kept |= pause > (rows.last - rows.first) / len(pause)
    return np.flatnonzero(is_kept)

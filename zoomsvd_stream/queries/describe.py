"""The `describe` query."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..budget import Cost
from ..storage.ranges import Span
from ..times import TimeLike
from ..types import NEGLIGIBLE, Floats
from .context import QueryContext
from .costs import size_of, triangularising
from .operation import query
from .overview import overview
from .results import Drawable, RangeResult, frame

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Description(RangeResult, Drawable):
    """Statistics of the rows with their gaps filled. A constant sensor's correlations are NaN."""

    count: int
    mean: Floats
    std: Floats
    min: Floats
    max: Floats
    covariance: Floats
    correlation: Floats
    error_bound: float  # on the 2-norm of the error of `std`, and so of `mean`

    def to_frame(self) -> "DataFrame":
        """A row for each sensor."""
        names = ("count", "mean", "std", "min", "max", "coverage")
        return frame({name: getattr(self, name) for name in names}, self.sensors, "sensor")

    def __repr__(self) -> str:
        return f"<Description of {self.n_rows:,} rows x {len(self.sensors)} sensors{self._codes()}>\n{self.to_frame()}"


def _cost(context: QueryContext, start: Any, end: Any, sensors: Any) -> Cost:
    size = size_of(context, start, end, sensors)
    pairs = Cost(20e-9, 0, 16) * size.n_columns**2
    return size.merging() + triangularising(min(size.n_rows, size.width), size.n_columns) + pairs


def _describe(
    context: QueryContext,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    *,
    sensors: Iterable[str] | None = None,
) -> Description:
    """Each sensor's statistics from `start` up to `end`, and each pair's, from the summaries.

    >>> d = pump.describe()
    >>> d.count, d.mean.round(2).tolist(), d.max.tolist(), d.correlation.round(6).tolist()
    (3, [8.0, 10.67], [12.0, 16.0], [[1.0, 1.0], [1.0, 1.0]])
    """
    span, columns = context.span(start, end), context.columns(sensors)
    seen = overview(context, span, columns)
    n_rows = seen.summary.n_rows
    varies = seen.summary.varies & (seen.spread > NEGLIGIBLE)
    unit = seen.summary.factor * varies / np.where(varies, seen.spread, 1)
    correlation = np.clip(unit.T @ unit, -1, 1)
    np.fill_diagonal(correlation, 1)
    std = seen.spread * varies / math.sqrt(n_rows - 1) if n_rows > 1 else np.full(len(varies), np.nan)
    low, high = _extremes(context, span)[:, seen.columns]
    return Description(
        count=n_rows,
        mean=seen.summary.mean.copy(),
        std=std,
        min=low,
        max=high,
        covariance=correlation * np.outer(std, std),
        correlation=np.where(np.outer(varies, varies), correlation, np.nan),
        error_bound=seen.error_bound(seen.scale(False)) / math.sqrt(max(n_rows - 1, 1)),
        warnings=seen.warnings(),
        **seen.range_fields(),
    )


describe = query(_describe, _cost)


def _extremes(context: QueryContext, span: Span) -> Floats:
    """Each sensor's minimum and maximum. Where the range cuts a compressed block, its rows have to be read."""
    found = np.full((2, len(context.definition.sensors)), np.nan)

    def include(low: Floats, high: Floats) -> None:
        lows, highs = found[:, : len(low)]
        np.fmin(lows, low, out=lows)
        np.fmax(highs, high, out=highs)

    for summary, first, last, piece in context.parts(span):
        if not (piece and summary.n_rows < piece.block.n_rows and summary.loss.any()):
            include(summary.low, summary.high)
            continue
        for block, start, stop in context.pieces(Span(first, last + 1)):
            # The summary's limits are tighter where a sensor keeps one value in a block of format 1.
            rows, own = block.rows(start, stop, clip=True), block.summary(start, stop)
            include(rows.min(axis=0).clip(own.low, own.high), rows.max(axis=0).clip(own.low, own.high))
    return found

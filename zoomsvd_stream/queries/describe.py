"""The `describe` query."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..budget import Cost
from ..times import TimeLike
from ..types import Floats
from .condition import Where
from .context import QueryContext
from .correlations import correlations
from .costs import size_of, triangularising
from .narrowing import ChosenBlock, narrowed
from .operation import query
from .overview import Overview, overview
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


def _cost(context: QueryContext, start: Any, end: Any, sensors: Any, where: Any) -> Cost:
    size = size_of(context, start, end, sensors)
    pairs = Cost(20e-9, 0, 16) * size.n_columns**2
    return size.merging(where) + triangularising(min(size.n_rows, size.width), size.n_columns) + pairs


def _describe(
    context: QueryContext,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    *,
    sensors: Iterable[str] | None = None,
    where: Where | None = None,
) -> Description:
    """Each sensor's statistics from `start` up to `end`, and each pair's, from the summaries.

    `where` takes only some rows, as for `pca`.

    >>> d = pump.describe()
    >>> d.count, d.mean.round(2).tolist(), d.max.tolist(), d.correlation.round(6).tolist()
    (3, [8.0, 10.67], [12.0, 16.0], [[1.0, 1.0], [1.0, 1.0]])
    """
    span, columns = context.span(start, end), context.columns(sensors)
    seen = overview(narrowed(context, where), span, columns)
    n_rows = seen.summary.n_rows
    correlation, blurred = correlations(context, seen)
    std = seen.deviations() if n_rows > 1 else np.full(len(correlation), np.nan)
    low, high = _extremes(seen, len(context.definition.sensors))[:, seen.columns]
    return Description(
        count=n_rows,
        mean=seen.summary.mean.copy(),
        std=std,
        min=low,
        max=high,
        covariance=np.where(np.isnan(correlation), 0, correlation) * np.outer(std, std),
        correlation=correlation,
        error_bound=deviation_bound(seen),
        warnings=seen.warnings(blurred),
        **seen.range_fields(),
    )


describe = query(_describe, _cost)


def deviation_bound(seen: Overview) -> float:
    """A bound on the 2-norm of the error of the standard deviations, and so of the means."""
    bound, fewest = seen.error_bound(seen.scale(False)), seen.summary.n_rows
    if seen.doubts:  # the divisor is in doubt too
        fewest, most = fewest - seen.doubts.n_taken, fewest + seen.doubts.n_left
        bound += math.hypot(*seen.spread.tolist()) * (1 - math.sqrt(max(fewest - 1, 0) / max(most - 1, 1)))
    return bound / math.sqrt(max(fewest - 1, 1))


def _extremes(seen: Overview, width: int) -> Floats:
    """Each sensor's minimum and maximum. Where only part of a compressed block is taken, its rows have to be read."""
    found = np.full((2, width), np.nan)
    for summary, _, _, piece in seen.parts():
        low, high = summary.low, summary.high
        is_part_of_block = piece and (summary.n_rows < piece.block.n_rows or isinstance(piece.block, ChosenBlock))
        if piece and is_part_of_block and summary.loss.any():
            # The summary's limits are tighter where a sensor keeps one value in a block of format 1.
            rows = piece.block.rows(piece.start, piece.stop, clip=True)
            low, high = rows.min(axis=0).clip(low, high), rows.max(axis=0).clip(low, high)
        lows, highs = found[:, : len(low)]
        np.fmin(lows, low, out=lows)
        np.fmax(highs, high, out=highs)
    return found

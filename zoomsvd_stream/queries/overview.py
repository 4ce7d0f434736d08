"""A range summarised over the sensors asked for: what every query starts from."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import EmptyRangeError
from ..factors.summary import Summary, Total
from ..storage.ranges import Span
from ..times import EARLIEST, LATEST
from ..types import NEGLIGIBLE, Floats, Ints
from .context import QueryContext


@dataclass
class Overview:
    """The merged summary of a range, and what a result says about that range."""

    summary: Summary  # of the sensors that were asked for and observed
    columns: Ints  # where those are among the stream's sensors
    sensors: list[str]
    left_out: list[str]
    covers: dict[str, Any]  # first_time, last_time and widened

    @cached_property
    def spread(self) -> Floats:
        """The 2-norm of each sensor's centred values."""
        return self.summary.spread()

    def scale(self, wanted: bool) -> Floats:
        """What to divide each sensor by: its population standard deviation if `wanted` and it varies, or else 1."""
        if not wanted:
            return np.ones(len(self.sensors))
        deviation = self.spread / math.sqrt(self.summary.n_rows)
        return np.where(self.summary.varies & (deviation > NEGLIGIBLE), deviation, 1.0)

    def factor(self, center: bool, scale: Floats) -> Floats:
        """A small matrix with the singular values and right vectors of the rows, centred or not, over `scale`."""
        factor = self.summary.factor
        if not center:
            factor = np.vstack([factor, math.sqrt(self.summary.n_rows) * self.summary.mean])
        return np.divide(factor, scale, order="F")

    def error_bound(self, scale: Floats) -> float:
        """The most by which compression has moved the singular values: the Frobenius norm of the loss (Mirsky)."""
        return math.hypot(*(self.summary.loss / scale).tolist())

    def range_fields(self) -> dict[str, Any]:
        """The fields of `RangeResult`."""
        summary = self.summary
        blurred = (2 * summary.loss > self.spread).nonzero()[0]
        return {
            "n_rows": summary.n_rows,
            "sensors": self.sensors,
            "left_out": self.left_out,
            "coverage": summary.observed / summary.n_rows,
            "unresolved": [self.sensors[column] for column in blurred],
            **self.covers,
        }


def overview(context: QueryContext, span: Span, columns: Ints, stored: bool = False) -> Overview:
    """Merge the summaries that cover the range. Raises EmptyRangeError if it has no value of these sensors.

    Whole blocks give the summaries of their original rows, or with `stored` those of their stored rows.
    """
    names = context.definition.sensors
    total, first, last = Total(), LATEST, EARLIEST
    for part in context.parts(span, stored):
        total.add(part.summary)
        first, last = min(first, part.first_time), max(last, part.last_time)
    if first > last:
        raise context.empty(span)
    summary = total.summary(len(names))
    seen = summary.observed[columns] > 0
    used = columns[seen]
    if not len(used):
        raise EmptyRangeError(f"the range has {summary.n_rows:,} rows, but every value asked for is missing in them")
    return Overview(
        summary if used.tolist() == list(range(len(names))) else summary.select(used),
        used,
        [names[column] for column in used.tolist()],
        [names[column] for column in columns[~seen].tolist()],
        {
            "first_time": context.time_out(first),
            "last_time": context.time_out(last),
            "widened": first < span.start or last >= span.end,
        },
    )

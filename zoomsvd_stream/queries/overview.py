"""A range summarised over the sensors asked for: what every query starts from."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._ext.kernels import blur, outliers
from .._ext.kernels.linalg import divided
from ..errors import EmptyRangeError
from ..factors.spectrum import EPSILON, Spectrum
from ..factors.summary import Summary, Total
from ..limits import MAX_SENSORS
from ..storage.ranges import Span, SummaryPart
from ..times import EARLIEST, LATEST
from ..types import NEGLIGIBLE, Floats, Ints, Mask
from . import blurring
from .caveats import Caveat, caveats
from .context import Doubt, QueryContext
from .doubts import Doubts
from .misfits import misfits

_PARTS_KEPT = 64  # a range with more is read again if a warning needs its parts, so that memory stays bounded
_ONES = np.ones(MAX_SENSORS)  # copying some is quicker than making them
_ROUNDING = 4 * EPSILON  # as a share of a value: what a few steps of arithmetic may change it by


def differ(first: Floats, second: Floats) -> Mask:
    """Whether the values differ by more than rounding.

    >>> differ(np.array([0.3, 0.3]), np.array([0.1 + 0.2, 0.30001])).tolist()
    [False, True]
    """
    return np.abs(first - second) > _ROUNDING * np.abs(first)


@dataclass
class Overview:
    """The merged summary of a range, and what a result says about that range."""

    summary: Summary  # of the sensors that were asked for and observed
    columns: Ints  # where those are among the stream's sensors
    sensors: list[str]
    left_out: list[str]
    covers: dict[str, Any]  # first_time, last_time and widened
    parts: Callable[[], Iterable[SummaryPart]]  # what `summary` was merged from, over all the stream's sensors
    doubts: Doubts | None = field(default=None, kw_only=True)  # the rows that may or may not meet a condition
    misfits: Callable[[], list[Caveat]] = field(default=list, kw_only=True)  # the warnings about the stream's settings
    spread: Floats = field(init=False)  # the 2-norm of each sensor's centred values

    def __post_init__(self) -> None:
        self.spread = self.summary.spread()

    @cached_property
    def varies(self) -> Mask:
        """Which sensors move by more than rounding."""
        return differ(self.summary.low, self.summary.high) & (self.spread > NEGLIGIBLE)

    def deviations(self) -> Floats:
        """Each sensor's standard deviation, with the divisor n - 1. A single row has 0."""
        return self.spread * self.varies / math.sqrt(max(self.summary.n_rows - 1, 1))

    def scale(self, wanted: bool) -> Floats:
        """What to divide each sensor by: its population standard deviation if `wanted` and it varies, or else 1."""
        if not wanted:
            return _ONES[: len(self.sensors)].copy()
        deviation = self.spread / math.sqrt(self.summary.n_rows)
        return np.where(self.varies & (deviation > NEGLIGIBLE), deviation, 1.0)

    def factor(self, center: bool, scale: Floats) -> Floats:
        """A small matrix with the singular values and right vectors of the rows, centred or not, over `scale`."""
        factor = self.summary.factor
        if not center:
            factor = np.asfortranarray(np.vstack([factor, math.sqrt(self.summary.n_rows) * self.summary.mean]))
        return divided(factor, scale)

    def error_bound(self, scale: Floats, center: bool = True) -> float:
        """The most by which compression has moved the singular values: the Frobenius norm of the loss (Mirsky).

        Under a condition, it also allows for the rows that may have been taken, or left, in error.
        """
        bound = math.hypot(*(self.summary.loss / scale).tolist())
        if self.doubts:
            bound += math.hypot(*(self.doubts.norms(self.summary, self.columns, center) / scale).tolist())
        return bound

    def warnings(self, blurred: list[int] | None = None) -> list[Caveat]:
        """The warnings of any answer about this range. One that has a rule of its own says which sensors it blurs."""
        found = caveats(outlier=self.wild(), blurred=self.names(self.blurred() if blurred is None else blurred))
        found = self.misfits() + found
        return self.doubts.added_to(found) if self.doubts else found

    def suspects(self) -> list[int]:
        """The sensors that have a limit far enough out to be a wild reading."""
        return outliers.suspects(self.summary.n_rows, self.summary.table, self.spread)

    def wild(self) -> list[str]:
        """The sensors of which a few wild readings hold most of the variance."""
        if not (suspects := self.suspects()):
            return []
        return self.names(outliers.confirm(self.summary, suspects, self.columns.tolist(), self.parts()))

    def blurred(self, spectrum: Spectrum | None = None, scale: Floats | None = None) -> list[int]:
        """See `blur.blurred`. The bound on the loss is at hand and clears most answers, so it is tried first."""
        by_bound = blur.blurred(self.summary.loss, self.spread, spectrum, scale)
        return by_bound and blur.blurred(self.likely_loss(), self.spread, spectrum, scale)

    def likely_loss(self) -> Floats:
        return blurring.likely_loss(self.parts(), self.columns)

    def names(self, positions: list[int]) -> list[str]:
        return [self.sensors[position] for position in positions]

    def range_fields(self) -> dict[str, Any]:
        """The fields of `RangeResult`, but for `warnings`."""
        summary = self.summary
        return {
            "n_rows": summary.n_rows,
            "sensors": self.sensors,
            "left_out": self.left_out,
            "coverage": summary.observed / summary.n_rows,
            "unresolved": self.names(blur.blurred(summary.loss, self.spread)),
            **self.covers,
        }


def overview(context: QueryContext, span: Span, columns: Ints, stored: bool = False) -> Overview:
    """Merge the summaries that cover the range. Raises EmptyRangeError if it has no value of these sensors.

    Whole blocks give the summaries of their original rows, or with `stored` those of their stored rows.
    """
    names = context.definition.sensors
    total, first, last = Total(), LATEST, EARLIEST
    kept: list[SummaryPart] = []
    doubts = None
    for part in context.parts_and_doubts(span, stored):
        if isinstance(part, Doubt):
            doubts = doubts or Doubts(len(names))
            doubts.add(part)
            continue
        if len(kept) < _PARTS_KEPT:
            kept.append(part)
        total.add(part.summary)
        if part.first_time < first:
            first = part.first_time
        if part.last_time > last:
            last = part.last_time
    if first > last:
        raise context.empty(span)
    summary = total.summary(len(names))
    asked, observed = columns.tolist(), summary.observed.tolist()
    used = asked if all(observed) else [column for column in asked if observed[column] > 0]
    if not used:
        raise EmptyRangeError(f"the range has {summary.n_rows:,} rows, but every value asked for is missing in them")
    is_whole = used == list(range(len(names)))
    if len(used) < len(asked):
        columns = np.array(used)
    parts = kept.copy if len(kept) < _PARTS_KEPT else partial(context.parts, span, stored)
    return Overview(
        summary if is_whole else summary.select(columns),
        columns,
        list(names) if is_whole else [names[column] for column in used],
        [] if is_whole else [names[column] for column in asked if not observed[column] > 0],
        {
            "first_time": context.time_out(first),
            "last_time": context.time_out(last),
            "widened": first < span.start or last >= span.end,
        },
        parts,
        doubts=doubts,
        misfits=partial(misfits, context, summary, columns, parts),
    )

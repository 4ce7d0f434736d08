"""The `compare` query: how does this range differ from another?"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..budget import Cost
from ..errors import BadRequestError, EmptyRangeError
from ..storage.ranges import Span
from ..times import EARLIEST, LATEST, Time, TimeLike
from ..types import Floats
from .caveats import Caveat, Warned, merged
from .condition import Where
from .context import QueryContext
from .correlations import correlations
from .costs import size_of
from .describe import deviation_bound
from .narrowing import narrowed
from .operation import query
from .overview import Overview, differ, overview
from .results import Drawable, frame

if TYPE_CHECKING:
    from pandas import DataFrame

_REFERENCE_LENGTHS = 4
_PAIRS = 10


@dataclass(frozen=True)
class PairShift:
    """Two sensors, and their correlation in the range and in the reference."""

    sensors: list[str]
    correlation: float
    reference_correlation: float


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Warned, Drawable):
    """Each array has an entry for each of `sensors`. A shift is the range's figure less the reference's."""

    sensors: list[str]  # most changed first
    size: Floats  # the two shifts in deviations, as one distance
    level_shift: Floats  # of the mean, in the sensor's own units
    level_deviations: Floats  # the same, in the reference's standard deviations
    spread_shift: Floats  # of the standard deviation
    spread_deviations: Floats
    mean: Floats
    reference_mean: Floats
    std: Floats
    reference_std: Floats
    pairs: list[PairShift]  # those whose correlation changed most
    n_rows: int
    first_time: Time
    last_time: Time
    reference_n_rows: int
    reference_first_time: Time
    reference_last_time: Time
    left_out: list[str]  # sensors that have no value in one of the two
    widened: bool
    error_bound: float  # on the 2-norm of the error of `level_shift`, and of `spread_shift`

    def to_frame(self) -> "DataFrame":
        """A row for each sensor, most changed first."""
        level = "reference_mean", "mean", "level_shift", "level_deviations"
        spread = "reference_std", "std", "spread_shift", "spread_deviations"
        return frame({name: getattr(self, name) for name in (*level, *spread)}, self.sensors, "sensor")

    def __repr__(self) -> str:
        return f"<Comparison of {self.n_rows:,} rows with {self.reference_n_rows:,}{self._codes()}>\n{self.to_frame()}"


def _cost(context: QueryContext, start: Any, end: Any, sensors: Any, where: Any, **_: Any) -> Cost:
    """Merging grows with the logarithm of the rows, so the reference is taken to be of the default length."""
    size = size_of(context, start, end, sensors)
    reference = size.window(_REFERENCE_LENGTHS * size.n_rows)
    return size.merging(where) + reference.merging(where) + Cost(60e-9, 48) * size.n_columns**2


def _compare(
    context: QueryContext,
    start: TimeLike | None,
    end: TimeLike | None = None,
    reference_start: TimeLike | None = None,
    reference_end: TimeLike | None = None,
    *,
    sensors: Iterable[str] | None = None,
    where: Where | None = None,
) -> Comparison:
    """How the rows from `start` up to `end` differ from a reference, by default the four lengths before them.

    >>> pump.append([[9, 32], [12, 36], [3, 24]])
    >>> c = pump.compare(3, 6)
    >>> c.sensors, c.level_shift.round(6).tolist(), c.level_deviations.round(1).tolist()
    (['pressure', 'flow'], [20.0, 0.0], [3.3, 0.0])
    """
    span, columns, chosen = context.span(start, end), context.columns(sensors), narrowed(context, where)
    now = overview(chosen, span, columns)
    if start is None and reference_end is None:
        raise EmptyRangeError("there is nothing to compare with; give a start, as the reference lies before it")
    try:
        then = overview(chosen, _reference(context, span, reference_start, reference_end), columns)
    except EmptyRangeError as error:
        raise EmptyRangeError(f"there is nothing to compare with, so give another reference: {error}") from None
    asked = [context.definition.sensors[column] for column in columns.tolist()]
    if now.sensors != then.sensors:
        now, then = _common(now, then), _common(then, now)
    (after, blurred), (before, were_blurred) = correlations(context, now), correlations(context, then)

    std, reference_std = now.deviations(), then.deviations()
    level, spread = now.summary.mean - then.summary.mean, std - reference_std
    # A sensor that was constant has no deviation to measure in, so it gets that of both ranges together.
    share = now.summary.n_rows / (now.summary.n_rows + then.summary.n_rows)
    together = np.hypot(std * math.sqrt(share), level * math.sqrt(share * (1 - share)))
    unit = np.where(reference_std > 0, reference_std, together)
    unit[~(now.varies | then.varies | differ(now.summary.mean, then.summary.mean))] = np.inf
    size = np.hypot(level / unit, spread / unit)
    order = np.argsort(-size, kind="stable")
    shared = set(now.sensors)
    return Comparison(
        sensors=now.names(order.tolist()),
        size=size[order],
        level_shift=level[order],
        level_deviations=(level / unit)[order],
        spread_shift=spread[order],
        spread_deviations=(spread / unit)[order],
        mean=now.summary.mean[order],
        reference_mean=then.summary.mean[order],
        std=std[order],
        reference_std=reference_std[order],
        pairs=_pairs(now, after, before),
        n_rows=now.summary.n_rows,
        first_time=now.covers["first_time"],
        last_time=now.covers["last_time"],
        reference_n_rows=then.summary.n_rows,
        reference_first_time=then.covers["first_time"],
        reference_last_time=then.covers["last_time"],
        left_out=[name for name in asked if name not in shared],
        widened=now.covers["widened"] or then.covers["widened"],
        error_bound=deviation_bound(now) + deviation_bound(then),
        warnings=_joined(now.warnings(blurred), then.warnings(were_blurred)),
    )


compare = query(_compare, _cost)


def both_ranges(context: QueryContext, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """A `start` and an `end` that take in the range and its reference: what a cluster must gather of the stream."""
    span = context.span(arguments.get("start"), arguments.get("end"))
    reference = _reference(context, span, arguments.get("reference_start"), arguments.get("reference_end"))
    start, end = max(min(span.start, reference.start), context.state.first_time), max(span.end, reference.end)
    return {"start": context.time_out(min(start, end - 1)), "end": None if end > LATEST else context.time_out(end)}


def _reference(context: QueryContext, span: Span, start: object, end: object) -> Span:
    """Without an end it reaches up to the range. Without a start it is four times as long as the range."""
    state = context.state
    first = state.first_time if span.start == EARLIEST else span.start
    until = first if end is None else context.moment("reference_end", end)
    if start is None:
        step = max((state.last_time - state.first_time) // max(state.n_rows - 1, 1), 1)
        length = (state.last_time + step if span.end > LATEST else span.end) - first
        return Span(max(until - _REFERENCE_LENGTHS * length, EARLIEST), until)
    since = context.moment("reference_start", start)
    if since >= until:
        limit = "the range's start, so give reference_end too" if end is None else "reference_end"
        raise BadRequestError(f"reference_start ({context.show(since)}) is not before {limit}")
    return Span(since, until)


def _joined(first: list[Caveat], second: list[Caveat]) -> list[Caveat]:
    """The warnings of both ranges. Where only one has any, it keeps their wording."""
    return merged(first, second) if first and second else first or second


def _common(seen: Overview, other: Overview) -> Overview:
    """The overview of only those sensors that the other has too."""
    kept = np.flatnonzero(np.isin(seen.columns, other.columns))
    if not len(kept):
        raise EmptyRangeError("no sensor has a value both in the range and in the reference")
    return replace(
        seen, summary=seen.summary.select(kept), columns=seen.columns[kept], sensors=seen.names(kept.tolist())
    )


def _pairs(now: Overview, after: Floats, before: Floats) -> list[PairShift]:
    """A sensor that is constant in either range has no correlation, and is in no pair."""
    width = len(now.sensors)
    above, moved = np.arange(width)[:, None] < np.arange(width), np.abs(after - before)
    places = np.flatnonzero(above & ~np.isnan(moved))
    largest = places[np.argsort(-moved.take(places), kind="stable")[:_PAIRS]]
    pairs = [divmod(place, width) for place in largest.tolist()]
    return [PairShift(now.names(list(pair)), float(after[pair]), float(before[pair])) for pair in pairs]

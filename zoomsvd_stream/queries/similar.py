"""The `similar` query: when did the stream behave as in this range?"""

import bisect
import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..budget import Cost
from ..errors import BadRequestError, EmptyRangeError, PrunedError
from ..factors.summary import Summary, merge
from ..settings import one_of, whole_number
from ..storage.ranges import Span, SummaryPart
from ..times import EARLIEST, LATEST, Time, TimeLike
from ..types import Floats
from .caveats import WarnedList, caveats, merged
from .context import QueryContext, flag
from .costs import decomposing, size_of
from .operation import listing_query
from .overview import Overview, overview
from .results import EntryList, SVDResult
from .standardising import tame_deviations
from .svd import svd
from .windows import MAX_WINDOWS, Length, extent, length_of, slide

METRICS = ("distribution", "shape")
# Added to each variance, as a share of the stream's: it keeps the logarithm finite, and blind to rounding noise.
_RIDGE = 1e-3

# The distance from the query of a window with these parts; None if it cannot have one.
Measure: TypeAlias = Callable[[Span, list[SummaryPart]], float | None]


@dataclass(frozen=True)
class Match:
    """A range that resembles the one asked about. A smaller distance means more alike."""

    start: Time
    end: Time
    distance: float
    n_rows: int


class Matches(EntryList[Match]):
    """A list, best first."""

    _entry_type = Match


def _cost(context: QueryContext, start: Any, end: Any, step: Any, sensors: Any, **given: Any) -> Cost:
    history = size_of(context, given["search_start"], given["search_end"], sensors)
    asked = size_of(context, start, end, sensors).window(context.count(context.span(start, end)))
    steps_per_window = 4.0
    with suppress(BadRequestError):
        steps_per_window = asked.duration / length_of(context, "step", step, (start, end))
    # A window with under half the rows is skipped, so pauses in the history cost next to nothing.
    n_windows = steps_per_window * min(history.duration / asked.duration, 2 * history.n_rows / asked.n_rows)
    if given["metric"] == "shape":
        each = asked.merging() * 2 + asked.decomposing() + asked.reading_rows()
    else:
        each = asked.merging() + decomposing(asked.n_columns, asked.n_columns)
    return history.merging() + each * (1 + n_windows if n_windows <= MAX_WINDOWS else 1)  # `slide` refuses more


def _similar(
    context: QueryContext,
    start: TimeLike | None,
    end: TimeLike | None,
    top: int = 5,
    step: Length | None = None,
    metric: str = "distribution",
    *,
    search_start: TimeLike | None = None,
    search_end: TimeLike | None = None,
    raw: bool = False,
    sensors: Iterable[str] | None = None,
) -> WarnedList[Match]:
    """The `top` ranges most like the one from `start` up to `end`, which overlap neither it nor each other.

    A window of its length moves by `step`, a quarter of that by default, from `search_start` up to `search_end`.
    "distribution" compares means and covariances. "shape" compares the first left singular vectors, of centred and
    scaled rows unless `raw`.

    >>> pump.append([[1, 9], [2, 7], [1, 8], [9, 12], [12, 16], [3, 4]])
    >>> [(match.start, match.end) for match in pump.similar(0, 3, top=1)]
    [(6, 9)]
    """
    top, metric, raw = whole_number("top", top, 1), one_of("metric", metric, METRICS), flag("raw", raw)
    if raw and metric != "shape":
        raise BadRequestError('raw is only for metric="shape"')
    span, history = context.span(start, end), context.span(search_start, search_end)
    seen, rows = overview(context, span, context.columns(sensors)), extent(context, span)
    if rows.n_rows < 2:
        raise BadRequestError("the range has one row, and it takes at least two to compare it with others")
    asked = Span(rows.start if span.start == EARLIEST else span.start, rows.end if span.end > LATEST else span.end)
    length = asked.end - asked.start
    step = max(length // 4, 1) if step is None else length_of(context, "step", step, (start, end))
    warnings = seen.warnings()
    if metric == "shape":
        measure = _by_shape(context, asked, seen, raw)
    else:
        whole = overview(context, Span(EARLIEST, LATEST + 1), seen.columns)
        wild = whole.wild()
        measure = _by_distribution(context, seen, _tame_scale(context, whole, wild))
        # A window that has a wild reading is like no other, though it may be in all else.
        warnings = merged(warnings, caveats(outlier=wild))

    candidates, own = [], _with_pruned(asked, context.parts(asked))
    for window, n_rows in slide(context, history, length, step):
        # A window with under half the rows is mostly a pause.
        if 2 * n_rows >= max(rows.n_rows, 4):
            parts = list(context.parts(window))
            window = _with_pruned(window, parts)
            if not _overlap(window, own) and (distance := measure(window, parts)) is not None:
                candidates.append((distance, window, sum(part.summary.n_rows for part in parts)))
    taken: list[Span] = []
    matches = []
    for distance, window, n_rows in sorted(candidates):
        place = bisect.bisect(taken, window)
        if not any(_overlap(window, other) for other in taken[max(place - 1, 0) : place + 1]):
            taken.insert(place, window)
            matches.append(Match(context.time_out(window.start), context.time_out(window.end), distance, n_rows))
            if len(matches) == top:
                break
    return WarnedList(matches, warnings)


similar = listing_query(_similar, _cost, Matches)


def _with_pruned(window: Span, parts: Iterable[SummaryPart]) -> Span:
    """The window, widened to the pruned blocks that it cuts. Else two windows could match by sharing such a block."""
    for part in parts:
        window = Span(min(window.start, part.first_time), max(window.end, part.last_time + 1))
    return window


def _overlap(first: Span, second: Span) -> bool:
    return first.start < second.end and second.start < first.end


def _tame_scale(context: QueryContext, whole: Overview, wild: list[str]) -> Floats:
    """The stream's deviations without its wild readings, one of which would hide every move of its sensor."""
    divisors = whole.scale(True)
    if wild:
        places = np.flatnonzero(np.isin(whole.sensors, wild))
        tame = tame_deviations(context, Span(EARLIEST, LATEST + 1), whole.columns[places])
        # The floor keeps the squares of the wild readings themselves finite.
        divisors[places] = np.where(tame > 0, np.maximum(tame, 1e-100 * divisors[places]), divisors[places])
    return divisors


def _by_distribution(context: QueryContext, seen: Overview, divisors: Floats) -> Measure:
    """The distance of the means, and the log-Euclidean distance of the covariances, in the stream's deviations."""

    def features(summary: Summary) -> Floats:
        factor = summary.factor / divisors
        variances, vectors = np.linalg.eigh(factor.T @ factor)
        logarithms = np.log(np.maximum(variances, 0) / (summary.n_rows - 1) + _RIDGE)
        return np.append(np.nan_to_num(summary.mean - seen.summary.mean) / divisors, (vectors * logarithms) @ vectors.T)

    def measure(window: Span, parts: list[SummaryPart]) -> float | None:
        summary = merge([part.summary for part in parts], len(context.definition.sensors)).select(seen.columns)
        return float(np.linalg.norm(features(summary) - wanted)) if summary.observed.any() else None

    wanted = features(seen.summary)
    return measure


def _by_shape(context: QueryContext, asked: Span, seen: Overview, raw: bool) -> Measure:
    """One minus the absolute cosine between first left singular vectors, interpolated to the asked range's times."""

    def first_vector(window: Span) -> tuple[Floats, Floats] | None:
        """The rows' offsets from the window's start, and the first left singular vector; None if it has none."""
        bounds = map(context.time_out, window)
        try:
            result: SVDResult = svd.operation.compute(context, *bounds, 1, not raw, not raw, sensors=seen.sensors)
        except EmptyRangeError:
            return None
        except PrunedError:
            raise PrunedError(
                "a shape needs the rows, and some were pruned: start the search later, or compare by distribution"
            ) from None
        if result.U is None or result.times is None or not result.U.size:
            return None
        return (result.times.view(np.int64) - window.start).astype(np.float64), result.U[:, 0]

    def measure(window: Span, parts: list[SummaryPart]) -> float | None:
        if (found := first_vector(window)) is None:
            return None
        vector = found[1] if np.array_equal(found[0], offsets) else np.interp(offsets, *found)
        return max(1 - abs(float(vector @ wanted)) / size, 0) if (size := math.sqrt(vector @ vector)) else None

    if (own := first_vector(asked)) is None:
        raise BadRequestError("nothing varies in this range, so it has no shape; compare by distribution")
    offsets, wanted = own
    return measure

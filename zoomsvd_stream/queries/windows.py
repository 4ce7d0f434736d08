"""A range cut into windows, by time or by rows."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..errors import BadRequestError, TooLargeError
from ..factors.summary import Summary, merge
from ..lengths import TIME_UNITS, duration, length_as_text
from ..settings import is_number
from ..storage.ranges import Span
from ..times import EARLIEST, LATEST, to_nanoseconds
from ..types import Ints
from .context import QueryContext
from .costs import Size
from .overview import Overview

Length: TypeAlias = str | timedelta | np.timedelta64 | int | float | np.integer[Any] | np.floating[Any]
Bounds: TypeAlias = tuple[object, object]  # a query's start and end, as they were given

MAX_WINDOWS = 100_000
_USUAL_WINDOWS = 40
_LEAST_USUAL_ROWS = 50
_MOST_STRAYS = 1000
_YEAR = duration("365d")
_ROUND_TIMES = [duration(text) for text in "1s 5s 15s 1m 5m 15m 30m 1h 2h 6h 12h 1d 2d 1w 2w 30d 90d 365d".split()]  # noqa: SIM905
_ROUND_NUMBERS = [digit * 10**power for power in range(19) for digit in (1, 2, 5)]


class RowExtent(NamedTuple):
    """Where a range's rows are. The last row is taken to last as long as the average one."""

    start: int
    end: int
    n_rows: int


def length_of(context: QueryContext, name: str, value: object, bounds: Bounds) -> int:
    """In nanoseconds, or in rows if the stream counts rows. A number has the unit of the range's `bounds`."""
    if isinstance(value, timedelta | np.timedelta64):
        value = length_as_text(value)
    if context.row_clock:
        if is_number(value) and 1 <= value <= LATEST and value == int(value):
            return int(value)
        raise BadRequestError(f"{name}: this stream has no times, so give a number of rows, not {value!r:.60}")
    if is_number(value) and 0 < value <= LATEST:
        unit = context.definition.settings.time_unit or _unit_of(bounds)
        if (length := round(Fraction(np.asarray(value).item()) * TIME_UNITS[unit])) > LATEST:
            raise BadRequestError(f"{name}: {value} {unit} is centuries; give it with its unit, as 90s, 500ms or 15m")
        return max(length, 1)
    try:
        return min(duration(value if isinstance(value, str) else repr(value)), LATEST)
    except ValueError as error:
        raise BadRequestError(f"{name}: {error}") from None


def extent(context: QueryContext, span: Span) -> RowExtent:
    """Where the range's rows begin and end, and how many there are. Refuses an empty range."""
    parts = [(part.first_time, part.last_time, part.summary.n_rows) for part in context.parts(span)]
    if not parts:
        raise context.empty(span)
    firsts, lasts, counts = zip(*parts, strict=True)
    first, last, n_rows = min(firsts), max(lasts), sum(counts)
    end = last + max((last - first) // max(n_rows - 1, 1), 1)
    return RowExtent(max(first, span.start), min(end, span.end), n_rows)


def summary_of(context: QueryContext, span: Span, columns: Ints) -> Summary:
    """The summary of a window, which must have rows. It keeps absent sensors, so all windows have the same columns."""
    return merge([part.summary for part in context.parts(span)], len(context.definition.sensors)).select(columns)


def tiles(context: QueryContext, span: Span, window: object, bounds: Bounds) -> list[Span]:
    """Windows end to end from the range's start, or else from its first row. Those without rows are left out."""
    rows = extent(context, span)
    if window is None:
        most = _without_strays(context, rows)
        length = _usual_length(context, most)
    else:
        most, length = rows, length_of(context, "window", window, bounds)
        _check_count(min(-((rows.start - rows.end) // length), rows.n_rows), "window")
    start = rows.start - (rows.start - (most.start if span.start == EARLIEST else span.start)) % length
    return [tile for tile, _ in _windows(context, range(start, rows.end, length), length, span.end)]


def count_tiles(context: QueryContext, size: Size, window: object, bounds: Bounds) -> float:
    """For an estimate: about how many windows `tiles` gives. One, if it will refuse them."""
    if window is None:
        return min(_USUAL_WINDOWS, 1 + size.n_rows / _LEAST_USUAL_ROWS)
    with suppress(BadRequestError):
        count = min(size.duration / length_of(context, "window", window, bounds), size.n_rows)
        return max(count, 1) if count <= MAX_WINDOWS else 1
    return 1


def slide(context: QueryContext, span: Span, length: int, step: int) -> Iterator[tuple[Span, int]]:
    """Each whole window and its row count, a `step` apart from the range's first row. Empty ones are left out."""
    rows = extent(context, span)
    _check_count(min((rows.end - rows.start - length) // step, rows.n_rows * -(-length // step)), "step")
    yield from _windows(context, range(rows.start, rows.end - length + 1, step), length, span.end)


def equal_shares(context: QueryContext, rows: RowExtent, count: int) -> list[Span]:
    """Up to `count` spans that have about as many rows each, however unevenly the rows came."""
    cuts = [rows.start]
    for share in range(1, count):
        low, high, wanted = cuts[-1], rows.end, rows.n_rows * share // count
        cut = min(max(rows.start + (rows.end - rows.start) * share // count, low), high)
        while high - low > 1:
            excess = context.count(Span(rows.start, cut)) - wanted
            if abs(excess) <= rows.n_rows // (16 * count):
                break
            low, high = (low, cut) if excess > 0 else (cut, high)
            cut = (low + high + 1) // 2
        cuts.append(cut)
    spans = map(Span, cuts, [*cuts[1:], rows.end])
    return [span for span in spans if span.start < span.end and context.count(span)]


def were_widened(whole: Overview, counts: Ints) -> bool:
    """Whether the tiles of a range, which have these rows, cut pruned blocks."""
    return bool(whole.covers["widened"] or counts.sum() > whole.summary.n_rows)


def edges(context: QueryContext, windows: list[Span]) -> dict[str, Any]:
    """The windows' starts and ends, as the fields `start` and `end` of a result."""
    moments: Ints = np.array(windows, np.int64).T.copy()
    return {"start": context.times_out(moments[0]), "end": context.times_out(moments[1])}


def _unit_of(bounds: Bounds) -> str:
    """The unit in which the bounds were read if they are numbers, so that `end - start` is a length. Else seconds."""
    size = max([1, *(abs(int(bound)) for bound in bounds if is_number(bound))])
    return next(unit for unit, scale in TIME_UNITS.items() if scale * size == to_nanoseconds(size))


def _windows(context: QueryContext, starts: range, length: int, end: int) -> Iterator[tuple[Span, int]]:
    """Each window, cut off at `end`, that has rows, and their count. Pauses are skipped by bisection."""
    start, stop, step = starts.start, starts.stop, starts.step

    def reaching(steps: int) -> Span:
        return Span(start, min(start + steps * step + length, end))

    while start < stop:
        if n_rows := context.count(window := reaching(0)):
            yield window, n_rows
            start += step
            continue
        low, high = 0, -((start - stop) // step)  # a pause may be millions of steps long
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if context.count(reaching(middle)) else (middle, high)
        start += high * step


def _without_strays(context: QueryContext, rows: RowExtent) -> RowExtent:
    """Where nearly all the rows are. A few from before a logger's clock was set must not make a window years long."""
    least = rows.n_rows - min(max(rows.n_rows // 20, 1), _MOST_STRAYS)
    while rows.end - rows.start > _YEAR and least > 2:
        middle = (rows.start + rows.end) // 2
        n_early = context.count(Span(rows.start, middle))
        if not 0 < n_early < rows.n_rows or max(n_early, rows.n_rows - n_early) < least:
            break
        rows = extent(context, Span(rows.start, middle) if n_early >= least else Span(middle, rows.end))
    return rows


def _usual_length(context: QueryContext, rows: RowExtent) -> int:
    """The default window: a round length that gives up to 40 windows, of at least 50 rows on average."""
    least = (rows.end - rows.start) // min(_USUAL_WINDOWS, max(rows.n_rows // _LEAST_USUAL_ROWS, 1))
    lengths = _ROUND_NUMBERS if context.row_clock or least < _ROUND_TIMES[0] else _ROUND_TIMES
    return next((length for length in lengths if length >= least), least)


def _check_count(n_windows: int, name: str) -> None:
    if n_windows > MAX_WINDOWS:
        raise TooLargeError(
            f"that makes {n_windows:,} windows, and the limit is {MAX_WINDOWS:,}: "
            f"give a longer {name}, or a shorter range"
        )

"""The `changes` query: when did the machine start to behave differently?

The range is cut into cells along the tree's nodes, so that their summaries are exact and no block is opened.
`segmenting` finds between which cells the changes lie. Rows are read only there, to find each to the row, and in the
last cell.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ..budget import Cost
from ..errors import PrunedError
from ..settings import whole_number
from ..storage.ranges import Span
from ..times import Time, TimeLike
from ..types import Floats
from .caveats import WarnedList
from .columns import stored_rows
from .condition import Where
from .context import QueryContext
from .costs import decomposing, size_of
from .narrowing import narrowed
from .operation import listing_query
from .overview import overview
from .results import EntryList
from .segmenting import Gaussian, Segment, best_split, distance, segments, sensor_shares, sides, stepping_cells
from .standardising import Standard
from .tree_cells import Cell, cells_between, cells_of, halved, most_cells

# A change names at most so many sensors, and none that changed by under this share of the first one's change.
_NAMED, _LEAST_SHARE = 10, 0.1
_BLOCKS_READ = 4  # a change is narrowed down by summaries to this many blocks
_FINER_CELLS = 16
_LEAST_SIZE = 0.2  # with enough rows the slightest change stands out, but nobody would act on it
_LASTING_CELLS = 6  # a change to or from a shorter segment counts for less
_PEAK = 3  # a block's largest error is about this many times its usual one


@dataclass(frozen=True)
class Shift:
    """A change in how the sensors behave."""

    time: Time  # of the first row after it
    size: float  # 1 is about as much as one sensor's level moving by one standard deviation
    sensors: list[str]  # most changed first


class Changes(EntryList[Shift]):
    """A list, largest first."""

    _entry_type = Shift


def _cost(context: QueryContext, start: Any, end: Any, top: Any, sensors: Any, where: Any) -> Cost:
    size = size_of(context, start, end, sensors)
    n_cells = min(max(size.n_rows / size.block_size, 64), most_cells(size.n_columns), size.n_rows + 1)
    each = size.window(size.n_rows / n_cells).merging(where) + decomposing(size.n_columns, size.n_columns)
    placing = size.window(_BLOCKS_READ * size.block_size).reading_rows() * 4
    held = Cost(memory=32 * n_cells * (size.n_columns + 1) ** 2)
    return size.merging(where) + each * n_cells + placing * min(whole_number("top", top, 1), n_cells) + held


def _changes(
    context: QueryContext,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    top: int = 10,
    *,
    sensors: Iterable[str] | None = None,
    where: Where | None = None,
) -> WarnedList[Shift]:
    """The `top` largest changes from `start` up to `end`, in the sensors' levels, spreads or relations.

    >>> pump.append([[9, 12], [12, 16], [3, 4]] * 99 + [[9, 52], [12, 56], [3, 44]] * 100)
    >>> [(change.time, change.sensors[0]) for change in pump.changes()]
    [(300, 'pressure')]
    """
    top, span, context = whole_number("top", top, 1), context.span(start, end), narrowed(context, where)
    seen = overview(context, span, context.columns(sensors))
    columns, names = seen.columns[seen.varies], seen.names(np.flatnonzero(seen.varies).tolist())
    if not names or len(cells := cells_of(context, span, columns, most_cells(len(names)))) < 2:
        return WarnedList([], seen.warnings())
    standard = Standard(cells, columns)
    cells, moments = _with_recent_step(context, standard, standard.tame(cells))
    context.budget.check()
    found = segments(moments)
    models = [sides(*pair) for pair in pairwise(found)]
    lasting = [min((segment.stop - segment.start) / _LASTING_CELLS, 1) ** 0.5 for segment in found]
    sizes = [distance(*pair) * min(shares) for pair, shares in zip(models, pairwise(lasting), strict=True)]
    shifts: dict[int, Shift] = {}
    large = [number for number, size in enumerate(sizes) if size >= _LEAST_SIZE]
    for number in sorted(large, key=lambda number: -sizes[number])[:top]:
        before, after = models[number]
        window = _window(cells, moments, found[number], found[number + 1], after.surprise() - before.surprise())
        moment, shares = _place(context, standard, window, before, after), sensor_shares(before, after)
        order = np.argsort(-shares, kind="stable")[:_NAMED]
        named = [names[place] for place in order.tolist() if shares[place] >= _LEAST_SHARE * shares[order[0]]]
        shifts.setdefault(moment, Shift(context.time_out(moment), sizes[number], named))
    return WarnedList(shifts.values(), seen.warnings())


changes = listing_query(_changes, _cost, Changes)


def _with_recent_step(context: QueryContext, standard: Standard, cells: list[Cell]) -> tuple[list[Cell], Floats]:
    """The cells and their moments. If a sensor steps in the last one, the rows after the step become a cell too."""
    moments, last = standard.moments(cells), len(cells) - 1
    if finer := halved(context, cells[last], standard.columns):
        steps = stepping_cells(np.concatenate([moments[:last], standard.moments(finer)]))
        if steps and steps[-1] >= last:
            start, end = cells[last].span
            two = cells_between(context, [start, finer[steps[-1] - last + 1].span.start, end], standard.columns)
            return cells[:last] + two, np.concatenate([moments[:last], standard.moments(two)])
    return cells, moments


def _window(cells: list[Cell], moments: Floats, before: Segment, after: Segment, form: Floats) -> Span:
    """The cells on either side of the best place for a change. z'(form)z is how much a row prefers the side before."""
    if before.stop < after.start:  # the cells between them are the change
        return Span(cells[before.stop - 1].span.start, cells[after.start].span.end)
    split = before.start + best_split(np.tensordot(moments[before.start : after.stop], form))
    return Span(cells[split - 1].span.start, cells[split].span.end)


def _place(context: QueryContext, standard: Standard, window: Span, before: Gaussian, after: Gaussian) -> int:
    """The time of the first row after the change in the window. In pruned history, that of the nearest block."""
    most_rows = _BLOCKS_READ * context.definition.settings.block_size
    if context.count_roughly(window) <= most_rows:
        with suppress(PrunedError):
            return _place_by_rows(context, standard, window, before, after)
    cells = cells_of(context, window, standard.columns, _FINER_CELLS, may_cut=False)
    if len(cells) > 1:
        split = best_split(np.tensordot(standard.moments(cells), after.surprise() - before.surprise()))
        if len(cells) > 2:
            window = Span(cells[split - 1].span.start, cells[split].span.end)
            return _place(context, standard, window, before, after)
    with suppress(PrunedError):  # late rows can make the rough count too high, however short the window is
        return _place_by_rows(context, standard, window, before, after)
    return cells[-1].span.start


def _place_by_rows(context: QueryContext, standard: Standard, window: Span, before: Gaussian, after: Gaussian) -> int:
    times, preferences = [], []
    for piece in context.pieces(window):
        block, start, stop = piece
        errors = np.zeros(len(context.definition.sensors))
        errors[: block.width] = block.errors(start, stop)
        # Without this, the noise that compression adds would make every row look like the noisier side.
        noise = np.square(errors[standard.columns] / standard.unit / _PEAK)
        rows = standard.rows(stored_rows(piece, standard.columns, filled=True))
        preferences.append(((rows @ (after.surprise(noise) - before.surprise(noise))) * rows).sum(axis=1))
        times.append(block.times()[start:stop])
    moments, preferred = np.concatenate(times), np.concatenate(preferences)
    order = np.argsort(moments, kind="stable")
    limit = 10 * np.median(np.abs(preferred))  # so that one wild row cannot outweigh the others
    return int(moments[order[best_split(preferred[order].clip(-limit, limit))]])

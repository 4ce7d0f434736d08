"""The `health` query: which sensors are stuck, silent or spiking, and since when?

Each sensor is judged by its own habits, which are learnt from the range and from a sample of the other blocks.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from ..budget import Cost
from ..errors import PrunedError
from ..storage.open_windows import Windows
from ..storage.ranges import Span
from ..storage.window_marks import SealedWindow
from ..times import Time, TimeLike
from ..types import Ints
from .caveats import WarnedList
from .columns import stored_rows
from .context import QueryContext
from .costs import size_of
from .examining import SAMPLED_BLOCKS, examine
from .operation import listing_query
from .results import EntryList
from .spells import SHORTEST, Spell


@dataclass(frozen=True)
class SensorFault:
    """A sensor that was faulty from `start` up to `end`."""

    sensor: str
    kind: str  # "stuck", "silent" or "spike"
    start: Time
    end: Time
    n_rows: int
    value: float | None  # that it was stuck at, or the farthest of the spike


class SensorFaults(EntryList[SensorFault]):
    """A list, earliest first."""

    _entry_type = SensorFault


def _cost(context: QueryContext, start: Any, end: Any, sensors: Any) -> Cost:
    """A block is decoded only if it must be, but in a lossless stream that is every one."""
    size = size_of(context, start, end, sensors)
    sample = size.window(min(SAMPLED_BLOCKS * size.block_size, context.state.n_rows))
    held = Cost(memory=24 * size.n_columns * min(sample.n_rows, 1000 * SAMPLED_BLOCKS))
    return size.merging() + size.reading_rows() * 2 + sample.reading_rows() * 12 + held


def _health(
    context: QueryContext,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    *,
    sensors: Iterable[str] | None = None,
) -> WarnedList[SensorFault]:
    """The sensors that were stuck, silent or spiking from `start` up to `end`, and when.

    >>> pump.append([[row % 11, row % 13 if row < 200 else 7.5] for row in range(3, 300)])
    >>> pump.health()
    [SensorFault(sensor='pressure', kind='stuck', start=200, end=300, n_rows=100, value=7.5)]
    """
    span, columns = context.span(start, end), context.columns(sensors)
    if not context.count(span):
        raise context.empty(span)
    tracks = examine(context, span, columns)
    found = [(kind, spell) for kind, spell in chain(*tracks) if spell.start < span.end and spell.end > span.start]
    if len(tracks) > 1:
        found = _joined((kind, part) for kind, spell in found for part in _uncontradicted(context, kind, spell))
    faults = [
        _entry(context, kind, spell, span, len(tracks))
        for kind, spell in sorted(found, key=lambda fault: (fault[1].start, fault[1].sensor))
        if spell.start < span.end and spell.end > span.start and not (kind == "stuck" and _is_held(context, spell))
    ]
    return WarnedList(faults)


health = listing_query(_health, _cost, SensorFaults)


def _entry(context: QueryContext, kind: str, spell: Spell, span: Span, n_tracks: int) -> SensorFault:
    """The fault, cut to the range."""
    within = Span(max(spell.start, span.start), min(spell.end, span.end))
    is_whole = within == (spell.start, spell.end) and n_tracks == 1
    return SensorFault(
        context.definition.sensors[spell.sensor],
        kind,
        context.time_out(within.start),
        context.time_out(within.end),
        spell.n_rows if is_whole or kind == "spike" else context.count(within),
        None if kind == "silent" else spell.value,
    )


def _is_held(context: QueryContext, spell: Spell) -> bool:
    """Whether it is the stream's grid that repeats the value, and not the sensor, which may be sent on change."""
    snapshot, definition = context.snapshot, context.definition
    if not (interval := definition.settings.interval):
        return False
    windows, size, n_read = Windows(snapshot, definition), definition.settings.block_size, 0
    first, last = spell.start // interval, (spell.end - 1) // interval
    for number in range(first // size, last // size + 1):
        context.budget.check()
        if number in windows.open:
            marks = windows.paint(windows.open[number]).marks
        elif (sealed := SealedWindow.load(snapshot, definition, number)) and sealed.width:
            marks = sealed.marks(definition)
        else:  # the rows are older than the grid, or pruned
            return spell.n_rows <= definition.settings.held_intervals + 1
        is_read = marks.cells[spell.sensor, 1:]
        n_read += int(np.count_nonzero(is_read[max(first - number * size, 0) : last + 1 - number * size]))
        if n_read >= SHORTEST:
            return False
    return True


def _uncontradicted(context: QueryContext, kind: str, spell: Spell) -> Iterator[Spell]:
    """The parts of one track's spell in which no other track has a reading that ends it, if they are long enough."""
    if kind == "spike":
        yield spell
        return
    others: list[Ints] = [np.array([spell.start - 1, spell.end])]
    with suppress(PrunedError):
        for piece in context.pieces(Span(spell.start, spell.end)):
            block, start, stop = piece
            if spell.sensor < block.width:
                values = stored_rows(piece, np.array([spell.sensor]), filled=False)[:, 0]
                error = block.errors(start, stop)[spell.sensor]
                ends_it = ~np.isnan(values) if kind == "silent" else np.abs(values - spell.value) > error
                others.append(block.times()[start:stop][ends_it])
    edges = np.unique(np.concatenate(others))
    step = max((spell.end - spell.start) // max(context.count(Span(spell.start, spell.end)), 1), 1)
    # Other tracks may have all of a sensor's readings. So a part must also be long beside the other parts.
    lengths = np.diff(edges)
    usual = float(np.quantile(lengths, 0.9)) if len(lengths) > SHORTEST else 0
    for place in np.flatnonzero(lengths >= max((SHORTEST - 1) * step, 10 * usual)).tolist():
        yield spell._replace(start=int(edges[place]) + (step if place else 1), end=int(edges[place + 1]))


def _joined(faults: Iterable[tuple[str, Spell]]) -> list[tuple[str, Spell]]:
    """One fault for those that several tracks show at the same time."""
    alike: dict[tuple[str, int], list[Spell]] = defaultdict(list)
    for kind, spell in sorted(faults, key=lambda fault: fault[1].start):
        earlier = alike[kind, spell.sensor]
        if earlier and spell.start <= earlier[-1].end:
            earlier[-1] = earlier[-1]._replace(end=max(earlier[-1].end, spell.end))
        else:
            earlier.append(spell)
    return [(kind, spell) for (kind, _), spells in alike.items() for spell in spells]

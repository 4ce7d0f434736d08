"""Goes through one lane's blocks for `health`.

A block lists its factored sensors' long runs, and has its gaps apart from its values. So it is decoded only if it
holds a moving sensor in another way, or if its summary's limits leave room for a spike.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..factors.block import Block
from ..factors.summary import Summary
from ..storage.lane import Lane, TreeNode
from ..storage.ranges import Piece, Span
from ..types import Floats, Ints, Mask
from .columns import stored_rows
from .context import QueryContext
from .spells import SHORTEST, Spell, Spells, most_faults, true_runs

SAMPLED_BLOCKS = 32
_SAMPLED_ROWS = 1000  # of each
_NOTED = 6  # a shorter spell is passed over, unless it may go on in the next block
_MOST_STATES, _LEAST_TURNS, _LONGEST_USUAL_RUN = 8, 12, 16
_RESTS = 4  # a sensor that has been at zero this often rests there
# A spike is at most so many rows. It lies so many bands outside the band that has all but the outer readings.
_SPIKE_ROWS, _SPIKE_BANDS, _OUTER = 10, 1.5, 0.02
_WILD_BANDS = 100  # beyond this it is a spike even in a sensor that often has bursts


class Habits(NamedTuple):
    """What a sample of a lane says of each of the stream's sensors."""

    moves: Mask  # it is no state, set point or counter
    band: Floats  # the usual width of the band that has a block's readings, but for the outer ones


def examine(context: QueryContext, lane: Lane, span: Span, columns: Ints) -> Iterator[tuple[str, Spell]]:
    """The kind and the spell of each fault in the lane. Some may lie outside the range."""
    n_blocks, width = lane.state.n_blocks, len(context.definition.sensors)
    asked = np.isin(np.arange(width), columns)
    sampled = np.unique(np.linspace(0, max(n_blocks - 1, 0), SAMPLED_BLOCKS).astype(np.int64))
    sample = [lane.block(node) for node in _numbered(lane, lane.roots(), sampled) if node.factor_size]
    last = [lane.open_block()] if lane.state.n_open else []
    exam = _Exam(_habits(sample + last, asked), asked)

    # The blocks beside the range show how long a spell at its edge is.
    inside = list(_touched(lane, lane.roots(), span, exam.habits))
    first, final = (inside[0][0].number, inside[-1][0].number) if inside else (n_blocks, n_blocks)
    reach = 1 + 4 * SHORTEST // context.definition.settings.block_size
    others = np.union1d(sampled, np.r_[first - reach : first, final + 1 : final + reach + 1])
    nodes = {(0, node.number): (node, True) for node in _numbered(lane, lane.roots(), others) if node.factor_size}
    nodes |= {(node.level, node.number): (node, may_spike) for node, may_spike in inside}
    for node, may_spike in sorted(nodes.values(), key=lambda each: each[0].number * _blocks_under(lane, each[0])):
        context.budget.check()
        if node.factor_size and not node.level:
            exam.add(lane.block(node), may_spike)
        elif (summary := lane.exact_summary(node)) is not None:
            exam.add_pruned(node, summary)
    for block in last:
        exam.add(block, True)
    return exam.faults(context.definition.settings.held_intervals)


def _blocks_under(lane: Lane, node: TreeNode) -> int:
    return int(lane.definition.fan_out**node.level)


def _numbered(lane: Lane, nodes: list[TreeNode], numbers: Ints) -> Iterator[TreeNode]:
    """The blocks that have these numbers, which ascend."""
    for node in nodes:
        size = _blocks_under(lane, node)
        first, stop = numbers.searchsorted([node.number * size, (node.number + 1) * size]).tolist()
        if node.n_rows and first < stop and not node.indivisible:
            yield from _numbered(lane, lane.children(node), numbers[first:stop]) if node.level else [node]


def _touched(
    lane: Lane, nodes: list[TreeNode], span: Span, habits: Habits, may_spike: bool = True
) -> Iterator[tuple[TreeNode, bool]]:
    """The range's blocks, or pruned nodes, and whether their limits leave room for a spike."""
    for node in nodes:
        if node.first_time < span.end and node.last_time >= span.start:
            has_room = may_spike
            if may_spike and (summary := lane.exact_summary(node)) is not None:
                has_room = bool(_has_room(summary, habits, node.level > 0).any())
            if node.level and not node.indivisible:
                yield from _touched(lane, lane.children(node), span, habits, has_room)
            else:
                yield node, has_room


def _has_room(summary: Summary, habits: Habits, is_merged: bool) -> Mask:
    room: Mask = summary.high - summary.low > (_SPIKE_BANDS + 0.75) * habits.band[: len(summary.table)]
    if room.any() and not is_merged:  # a step or a drift widens the deviation too, and a spike hardly does
        farthest = np.maximum(summary.high - summary.mean, summary.mean - summary.low)
        room &= farthest * np.sqrt(2 * _SPIKE_ROWS + 4 * summary.n_rows * _OUTER) > summary.spread() * 2
    return room


def _habits(sample: list[Block], asked: Mask) -> Habits:
    columns, moves, band = np.flatnonzero(asked), np.zeros(len(asked), bool), np.full(len(asked), np.inf)
    if not sample:
        return Habits(moves, band)
    parts = [stored_rows(Piece(block, 0, min(block.n_rows, _SAMPLED_ROWS)), columns, False) for block in sample]
    for block in sample:
        moves[: block.width] |= block.factored()  # its stored values may move less than its readings did
    for column, values in zip(columns.tolist(), np.concatenate(parts).T, strict=True):
        values = values[values == values]
        steps = np.diff(values)
        changed = np.flatnonzero(steps)
        n_turns = np.count_nonzero(np.diff(steps[changed] > 0))
        if n_turns >= _LEAST_TURNS or (n_turns and 2 * len(changed) > len(values)):
            is_quick = np.median(np.diff(changed)) <= _LONGEST_USUAL_RUN
            moves[column] |= is_quick and len(np.unique(values[changed[:2000]])) > _MOST_STATES
        if len(values) >= SHORTEST:
            stretches = values[: len(values) - len(values) % min(len(values), 500)].reshape(-1, min(len(values), 500))
            low, high = _band(stretches.T)
            widths = (high - low)[high > low]
            # One that hardly ever moves has no band, so only a reading far beyond its size is a spike.
            band[column] = np.median(widths) if len(widths) else max(abs(np.median(values)), 1) * _WILD_BANDS / 10
    return Habits(moves & asked, np.where(moves, band, band * _WILD_BANDS / _SPIKE_BANDS))


def _band(values: Floats) -> tuple[Floats, Floats]:
    """The limits of each column, without its outer readings."""
    n_outer = min(max(int(_OUTER * len(values)), 2), (len(values) - 1) // 2)
    ordered = np.sort(values, axis=0)
    return ordered[n_outer], ordered[-1 - n_outer]


class _Exam:
    """What has been found in a lane's blocks so far. They are added in order."""

    def __init__(self, habits: Habits, asked: Mask) -> None:
        self.habits, self._asked = habits, asked
        self._runs, self._gaps = Spells(), Spells()
        self._spikes: list[tuple[float, Spell]] = []  # each with how many bands out it is
        self._has_begun = np.zeros(len(asked), bool)  # before its first reading a sensor is not silent
        self._n_rows, self._step = 0, 1
        self._previous: Block | None = None

    def add(self, block: Block, may_spike: bool) -> None:
        gaps = block.gaps()
        self._add_gaps(block, gaps)
        self._add_runs(block, gaps)
        if may_spike:
            self._add_spikes(block)
        self._n_rows += block.n_rows
        self._previous = block

    def add_pruned(self, node: TreeNode, summary: Summary) -> None:
        """Only what lasts all through the node shows in its summary, and a wild reading, though not its time."""
        end = node.last_time + max((node.last_time - node.first_time) // max(node.n_rows - 1, 1), 1)
        deviation = summary.spread() / np.sqrt(node.n_rows)
        for sensor in np.flatnonzero(self._asked[: len(summary.table)]).tolist():
            mean, low, high, n_read = summary.table[sensor, :4].tolist()
            if not n_read and self._has_begun[sensor]:
                self._gaps.add(Spell(sensor, node.first_time, end, node.n_rows, 0), True, True)
            elif low == high and self.habits.moves[sensor]:
                self._runs.add(Spell(sensor, node.first_time, end, int(n_read), low), True, True)
            elif (far := max(high - mean, mean - low)) > max(10 * deviation[sensor], 3 * self.habits.band[sensor]):
                spike = Spell(sensor, node.first_time, end, 1, high if high - mean == far else low)
                self._spikes.append((far / self.habits.band[sensor], spike))
            self._has_begun[sensor] |= n_read > 0
        self._runs.end_block()
        self._gaps.end_block()
        self._n_rows += node.n_rows
        self._previous = None

    def faults(self, held_rows: int) -> Iterator[tuple[str, Spell]]:
        """`held_rows` is how long the stream's grid holds a reading."""
        self._runs.end_block()
        self._gaps.end_block()
        for sensor in list(self._gaps.long):
            for spell in self._gaps.too_long(sensor, self._gaps.longest_ordinary(sensor, self._n_rows)):
                yield "silent", spell
        for sensor in list(self._runs.long):
            n_zeros = sum(not spell.value for spell in self._runs.long[sensor])
            n_zeros += sum(n for (length, at_0), n in self._runs.short[sensor].items() if at_0 and length >= _NOTED)
            rests = n_zeros >= _RESTS
            for spell in self._runs.too_long(sensor, self._runs.longest_ordinary(sensor, self._n_rows, rests)):
                may_be_held = spell.n_rows <= held_rows + 1
                if (spell.value or not rests) and not may_be_held:
                    yield "stuck", spell
        by_sensor: dict[int, list[tuple[float, Spell]]] = {}
        for size, spike in sorted(self._spikes, reverse=True):
            by_sensor.setdefault(spike.sensor, []).append((size, spike))
        for spikes in by_sensor.values():
            lesser = [size for size, _ in spikes if size < _WILD_BANDS]
            is_bursty = len(lesser) > most_faults(self._n_rows)
            yield from (("spike", spike) for size, spike in spikes if size >= _WILD_BANDS or not is_bursty)

    def _spell(self, block: Block, sensor: int, start: int, stop: int, n_rows: int, value: float) -> Spell:
        """The block's last row is taken to last as long as its average one."""
        times = block.times()
        if block.n_rows > 1:
            self._step = max(int(times[-1] - times[0]) // (block.n_rows - 1), 1)
        last = int(times[stop - 1])
        end = max(int(times[stop]), last + 1) if stop < block.n_rows else last + self._step
        return Spell(sensor, int(times[start]), end, n_rows, value)

    def _add_gaps(self, block: Block, gaps: Mask | None) -> None:
        if gaps is None:
            self._has_begun[: block.width] = True
        else:
            for sensor, start, stop in _noted(*true_runs(gaps & self._asked[: block.width, None]), block.n_rows):
                if start or self._has_begun[sensor]:
                    spell = self._spell(block, sensor, start, stop, stop - start, 0)
                    self._gaps.add(spell, start == 0, stop == block.n_rows)
            self._has_begun[: block.width] |= ~gaps.all(axis=1)
        self._gaps.end_block()

    def _add_runs(self, block: Block, gaps: Mask | None) -> None:
        moves, n_rows = self.habits.moves, block.n_rows
        runs = [run[:4] for run in block.runs() if moves[run.sensor]]
        if len(decoded := np.flatnonzero(moves[: block.width] & ~block.factored())):
            values = block.rows(0, n_rows).T[decoded]
            places, starts, stops = true_runs(values[:, 1:] == values[:, :-1])
            for place, start, stop in _noted(places, starts, stops + 1, n_rows):
                runs.append((int(decoded[place]), start, stop, float(values[place, start])))
        # A run may have only one row on one side of a block's edge. A block holds its first and last row exactly.
        firsts = {sensor for sensor, start, _, _ in runs if start == 0}
        if lacking := [sensor for sensor in self._runs.going_on if sensor not in firsts and sensor < block.width]:
            row = block.rows(0, 1)[0].tolist()
            runs += [(sensor, 0, 1, row[sensor]) for sensor in lacking]
        if self._previous and (lacking := [sensor for sensor in firsts if sensor not in self._runs.going_on]):
            previous, last = self._previous, self._previous.n_rows - 1
            row, earlier_gaps = previous.rows(last, last + 1)[0].tolist(), previous.gaps()
            for sensor in lacking:
                if sensor < previous.width:
                    spell = self._readings(previous, earlier_gaps, sensor, last, last + 1, row[sensor])
                    self._runs.going_on[sensor] = spell
        for sensor, start, stop, value in runs:
            self._runs.add(self._readings(block, gaps, sensor, start, stop, value), start == 0, stop == n_rows)
        self._runs.end_block()

    def _readings(self, block: Block, gaps: Mask | None, sensor: int, start: int, stop: int, value: float) -> Spell:
        """A run without its gaps, which repeat the value that fills them."""
        if gaps is None:
            return self._spell(block, sensor, start, stop, stop - start, value)
        read = (start + np.flatnonzero(~gaps[sensor, start:stop])).tolist()
        start, stop = (read[0], read[-1] + 1) if read else (start, stop)
        return self._spell(block, sensor, start, stop, len(read), value)

    def _add_spikes(self, block: Block) -> None:
        rows, usual = block.rows(0, block.n_rows, clip=True), self.habits.band[: block.width]
        sensors = np.flatnonzero(rows.max(axis=0) - rows.min(axis=0) > _SPIKE_BANDS * usual)
        for sensor in sensors.tolist():
            values, gaps = rows[:, sensor], block.gaps()
            read = np.arange(block.n_rows) if gaps is None else np.flatnonzero(~gaps[sensor])
            if len(values := values[read]) < 5:
                continue
            low, high = _band(values)
            outside = np.maximum(values - high, low - values) / max(float(high - low), usual[sensor])
            # A burst rises and falls. A spike is far out in all its rows, and the readings beside it are not.
            _, starts, stops = true_runs(outside[None] > _SPIKE_BANDS / 3)
            for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
                sizes = outside[start:stop]
                if stop - start <= _SPIKE_ROWS and sizes.max() > _SPIKE_BANDS:
                    value = float(values[start + sizes.argmax()])
                    spike = self._spell(block, sensor, read[start], read[stop - 1] + 1, stop - start, value)
                    self._spikes.append((float(sizes.max()), spike))


def _noted(sensors: Ints, starts: Ints, stops: Ints, n_rows: int) -> list[list[int]]:
    """The sensor, start and stop of the runs that are long enough to matter, or may go on in another block."""
    kept = (stops - starts >= _NOTED) | (starts == 0) | (stops == n_rows)
    runs: list[list[int]] = np.column_stack([sensors, starts, stops])[kept].tolist()
    return runs

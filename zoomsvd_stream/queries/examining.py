"""Goes through a stream's blocks for `health`.

A block lists its factored sensors' long runs, and has its gaps apart from its values. So it is decoded only if it
holds a moving sensor in another way, or if its summary's limits leave room for a spike.
"""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from ..factors.block import Block, ExactBlock
from ..factors.summary import Summary
from ..storage.lane import Lane, TreeNode
from ..storage.ranges import Piece, Span
from ..times import EARLIEST
from ..types import Floats, Ints, Mask
from .columns import stored_rows
from .context import QueryContext
from .spells import NOTED, SHORTEST, Spell, Spells, true_runs
from .spikes import SPIKE_BANDS, SPIKE_ROWS, find_spikes, joined_spikes, may_have_spike, usual_band

SAMPLED_BLOCKS = 32
_SAMPLED_ROWS = 1000  # of each
_MOST_STATES, _LEAST_TURNS, _LONGEST_USUAL_RUN = 8, 12, 16
_BAND_ROWS = 200  # the fewest that a band should be made from


class Habits(NamedTuple):
    """What a sample of the blocks says of each of the stream's sensors."""

    moves: Mask  # it is no state, set point or counter
    band: Floats  # the usual width of the band that has a block's readings, but for the outer ones


class _Visit(NamedTuple):
    """A block, or a pruned node, that is to be looked at. Without a node it is the lane's open rows."""

    first_time: int
    last_time: int
    lane: Lane
    node: TreeNode | None
    may_spike: bool = True

    @classmethod
    def at(cls, lane: Lane, node: TreeNode, may_spike: bool = True) -> "_Visit":
        return cls(node.first_time, node.last_time, lane, node, may_spike)

    def block(self) -> Block:
        return self.lane.open_block() if self.node is None else self.lane.block(self.node)


def examine(context: QueryContext, span: Span, columns: Ints) -> list[list[tuple[str, Spell]]]:
    """The kind and the spell of each fault, for each track. Some may lie outside the range.

    A track is blocks that follow one another in time. There is one, unless lanes have rows of the same times.
    """
    asked = np.isin(np.arange(len(context.definition.sensors)), columns)
    samples = [_sample(lane) for lane in context.lanes]
    sample = sorted(chain(*samples), key=lambda visit: visit.first_time)
    habits = _habits([visit.block() for visit in sample[:: len(sample) // (2 * SAMPLED_BLOCKS) + 1]], asked)
    visits = chain.from_iterable(
        _visits(lane, span, habits, own) for lane, own in zip(context.lanes, samples, strict=True)
    )
    exams: list[_Exam] = []
    for visit in sorted(visits, key=lambda visit: visit.first_time):
        context.budget.check()
        exam = next((exam for exam in exams if exam.last_time <= visit.first_time), None)
        if exam is None:
            exams.append(exam := _Exam(habits, asked))
        exam.last_time = visit.last_time
        if visit.node is None or (visit.node.factor_size and not visit.node.level):
            exam.add(visit.block(), visit.may_spike)
        elif (summary := visit.lane.exact_summary(visit.node)) is not None:
            exam.add_pruned(visit.node, summary)
    return [list(exam.faults()) for exam in exams]


def ordinary_runs(stretches: list[Floats]) -> Floats:
    """`Spells.ordinary_runs` of each sensor in these rows, as two rows. It is infinite for one that never sticks."""
    parts = [rows[start : start + _SAMPLED_ROWS] for rows in stretches for start in range(0, len(rows), _SAMPLED_ROWS)]
    blocks: list[Block] = [ExactBlock(np.arange(len(rows)), np.asfortranarray(rows), None) for rows in parts]
    asked = np.ones(blocks[0].width, bool)
    exam = _Exam(_habits(blocks[:: len(blocks) // SAMPLED_BLOCKS + 1], asked), asked)
    for block in blocks:
        exam.add(block, may_spike=False)
    return np.where(exam.habits.moves, exam.ordinary_runs(), np.inf)


def _sample(lane: Lane) -> list[_Visit]:
    """Blocks from all of the lane's history, and its open rows."""
    numbers = np.unique(np.linspace(0, max(lane.state.n_blocks - 1, 0), SAMPLED_BLOCKS).astype(np.int64))
    visits = [_Visit.at(lane, node) for node in _numbered(lane, lane.roots(), numbers)]
    if lane.state.n_open:
        visits.append(_Visit(lane.state.open_first, lane.state.open_last, lane, None))
    return visits


def _visits(lane: Lane, span: Span, habits: Habits, sample: list[_Visit]) -> Iterable[_Visit]:
    """The lane's blocks in the range and in the sample, and those beside the range, into which a spell may go on."""
    inside = [_Visit.at(lane, *found) for found in _touched(lane, lane.roots(), span, habits)]
    numbers = [visit.node.number for visit in inside if visit.node and not visit.node.level] or [lane.state.n_blocks]
    reach = 1 + 4 * SHORTEST // lane.definition.settings.block_size
    beside = np.r_[numbers[0] - reach : numbers[0], numbers[-1] + 1 : numbers[-1] + reach + 1]
    others = [_Visit.at(lane, node) for node in _numbered(lane, lane.roots(), beside)]
    by_node = {visit.node: visit._replace(may_spike=visit.node is None) for visit in sample + others}
    return (by_node | {visit.node: visit for visit in inside}).values()


def _numbered(lane: Lane, nodes: list[TreeNode], numbers: Ints) -> Iterator[TreeNode]:
    """The blocks that have these numbers, which ascend, and still have their rows."""
    for node in nodes:
        size = lane.definition.fan_out**node.level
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
                has_room = bool(may_have_spike(summary, habits.band, node.level > 0).any())
            if node.level and not node.indivisible:
                yield from _touched(lane, lane.children(node), span, habits, has_room)
            else:
                yield node, has_room


def _habits(sample: list[Block], asked: Mask) -> Habits:
    columns, moves, band = np.flatnonzero(asked), np.zeros(len(asked), bool), np.full(len(asked), np.inf)
    if not sample:
        return Habits(moves, band)
    parts = [stored_rows(Piece(block, 0, min(block.n_rows, _SAMPLED_ROWS)), columns, False) for block in sample]
    for block in sample:
        moves[: block.width] |= block.factored()  # its stored values may move less than its readings did
    for column, values in zip(columns.tolist(), np.concatenate(parts).T, strict=True):
        values = values[~np.isnan(values)]
        steps = np.diff(values)
        changed = np.flatnonzero(steps)
        n_turns = np.count_nonzero(np.diff(steps[changed] > 0))
        if n_turns >= _LEAST_TURNS or (n_turns and 2 * len(changed) > len(values)):
            most_states = 2 if 3 * len(changed) > len(values) else _MOST_STATES  # a coarse sensor has few values too
            is_quick = np.median(np.diff(changed)) <= _LONGEST_USUAL_RUN
            moves[column] |= is_quick and len(np.unique(values[changed[:2000]])) > most_states
        if len(values) >= SHORTEST:
            band[column] = usual_band(values, bool(moves[column]))
    return Habits(moves & asked, band)


class _Exam:
    """What has been found in a track's blocks so far. They are added in order."""

    def __init__(self, habits: Habits, asked: Mask) -> None:
        self.habits, self._asked = habits, asked
        self._runs, self._gaps = Spells(), Spells()
        self._spikes: list[Spell] = []
        self._has_begun = np.zeros(len(asked), bool)  # before its first reading a sensor is not silent
        self._is_compressed = np.zeros(len(asked), bool)  # in any block
        self._n_rows, self._step, self.last_time = 0, 1, EARLIEST
        self._previous: Block | None = None

    def add(self, block: Block, may_spike: bool) -> None:
        gaps = block.gaps()
        self._is_compressed[: block.width] |= block.factored()
        self._add_gaps(block, gaps)
        self._add_runs(block, gaps)
        if may_spike:
            self._add_spikes(block)
        self._n_rows += block.n_rows
        self._previous = block

    def add_pruned(self, node: TreeNode, summary: Summary) -> None:
        """Only what lasts all through the node shows in its summary, and a wild reading, though not its time."""
        end = node.last_time + max((node.last_time - node.first_time) // max(node.n_rows - 1, 1), 1)
        least = np.maximum(summary.spread() / np.sqrt(SPIKE_ROWS), 3 * self.habits.band[: len(summary.table)])
        for sensor in np.flatnonzero(self._asked[: len(summary.table)]).tolist():
            mean, low, high, n_read = summary.table[sensor, :4].tolist()
            if not n_read and self._has_begun[sensor]:
                self._gaps.add(Spell(sensor, node.first_time, end, node.n_rows, 0), True, True)
            elif low == high and self.habits.moves[sensor]:
                self._runs.add(Spell(sensor, node.first_time, end, int(n_read), low), True, True)
            elif (far := max(high - mean, mean - low)) > least[sensor]:
                spike = Spell(sensor, node.first_time, end, 1, high if high - mean == far else low)
                self._spikes.append(spike)
            self._has_begun[sensor] |= n_read > 0
        self._runs.end_block()
        self._gaps.end_block()
        self._n_rows += node.n_rows
        self._previous = None

    def faults(self) -> Iterator[tuple[str, Spell]]:
        self._runs.end_block()
        self._gaps.end_block()
        for sensor in list(self._gaps.long):
            yield from (("silent", spell) for spell in self._gaps.silences(sensor, self._n_rows))
        for sensor in list(self._runs.long):
            freezes = self._runs.freezes(sensor, self._n_rows, bool(self._is_compressed[sensor]))
            yield from (("stuck", spell) for spell in freezes)
        yield from (("spike", spike) for spike in joined_spikes(self._spikes))

    def ordinary_runs(self) -> Floats:
        self._runs.end_block()
        return np.array([self._runs.ordinary_runs(sensor, self._n_rows) for sensor in range(len(self._asked))], float).T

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
        """A block of few rows, as the open ones often are, takes its band from the block before it too."""
        rows, usual, gaps = block.rows(0, block.n_rows, clip=True), self.habits.band[: block.width], block.gaps()
        earlier = np.full((0, block.width), np.nan)
        if self._previous and block.n_rows < _BAND_ROWS:
            last = self._previous.n_rows
            earlier = stored_rows(Piece(self._previous, max(last - _BAND_ROWS, 0), last), np.arange(block.width), False)
        both = np.vstack([earlier, rows])
        for sensor in np.flatnonzero(np.fmax.reduce(both) - np.fmin.reduce(both) > SPIKE_BANDS * usual).tolist():
            read = np.arange(block.n_rows) if gaps is None else np.flatnonzero(~gaps[sensor])
            values, before = rows[read, sensor], earlier[:, sensor]
            for start, stop, value in find_spikes(values, before[~np.isnan(before)], usual[sensor]):
                self._spikes.append(self._spell(block, sensor, read[start], read[stop - 1] + 1, stop - start, value))


def _noted(sensors: Ints, starts: Ints, stops: Ints, n_rows: int) -> list[list[int]]:
    """The sensor, start and stop of the runs that are long enough to matter, or may go on in another block."""
    kept = (stops - starts >= NOTED) | (starts == 0) | (stops == n_rows)
    runs: list[list[int]] = np.column_stack([sensors, starts, stops])[kept].tolist()
    return runs

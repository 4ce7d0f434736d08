"""Finding the stored rows that a rebuild would lose.

The plan looks in Kafka for the time of every stored row: a row whose time is not found cannot come back. Nor can one
that was put into an erased range, as the rebuild erases that again.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ....factors.block import Block
from ....maintenance.removing import Stores, share_rows
from ....storage import catalog
from ....storage.catalog import Definition, State
from ....storage.database import Transactional
from ....storage.erasures import Erasure
from ....storage.lane import Lane, TreeNode
from ....storage.open_windows import window_lanes
from ....storage.schema import LATE, LIVE
from ....times import LATEST
from ....types import Ints, Mask
from .erased_rows import erasures_of, parse_erasures

_PAGE_ROWS = 2**18


class TimesPage(NamedTuple):
    """The times of some of a lane's rows."""

    times: Ints
    is_corrected: Mask  # for each time, whether its row has a reading where one was erased
    pruned: list[list[int]]  # for each block that has no times left: its first time, last time and number of rows
    next_block: int | None


def stored_times(database: Transactional, stream: str, which: int, first_block: int) -> TimesPage:
    """The times in a lane's blocks from `first_block` on, as many as suit a reply. The last page has the open rows."""
    with database.read() as snapshot:
        definition = catalog.require(snapshot, stream)
        state = State.load(snapshot, definition)
        lane = Lane(snapshot, definition, which, state.lanes[which])
        erasures = parse_erasures(erasures_of(snapshot, stream), definition)
        times, corrected, n_rows = [np.zeros(0, np.int64)], [np.zeros(0, bool)], 0
        pruned: list[list[int]] = []
        for node in _blocks_from(lane, lane.roots(), first_block):
            if n_rows >= _PAGE_ROWS:
                return TimesPage(np.concatenate(times), np.concatenate(corrected), pruned, node.number)
            n_rows += node.n_rows
            if node.factor_size:
                times.append((block := lane.block(node)).times())
                corrected.append(_corrected(block, erasures, definition))
            elif node.n_rows:
                pruned.append([node.first_time, node.last_time, node.n_rows])
        for each in [lane, *(window_lanes(snapshot, definition, state) if which == LIVE else ())]:
            if each.state.n_open:
                times.append((block := each.open_block()).times())
                corrected.append(_corrected(block, erasures, definition))
        return TimesPage(np.concatenate(times), np.concatenate(corrected), pruned, None)


def _corrected(block: Block, erasures: list[Erasure], definition: Definition) -> Mask:
    """Which of the block's rows have a reading that one of these erasures would take."""
    times, found = block.times(), np.zeros(block.n_rows, bool)
    for erasure in erasures:
        if (hit := erasure.covers(times)).any():
            is_read = ~np.isnan(block.rows(0, block.n_rows))
            if (gaps := block.gaps()) is not None:
                is_read &= ~gaps.T
            sensors = definition.sensors[: block.width]
            found |= hit & is_read[:, np.isin(sensors, erasure.sensors or sensors)].any(axis=1)
    return found


def _blocks_from(lane: Lane, nodes: list[TreeNode], first: int) -> Iterator[TreeNode]:
    for node in nodes:
        if node.n_rows and (node.number + 1) * lane.definition.fan_out**node.level > first:
            yield from _blocks_from(lane, lane.children(node), first) if node.level else [node]


def _pages(stores: Stores, store: int, stream: str) -> Iterator[TimesPage]:
    for which in (LIVE, LATE):
        block: int | None = 0
        while block is not None:
            page = stores.run(store, stored_times, stream=stream, which=which, first_block=block)
            yield page
            block = page.next_block


class UnmatchedRows:
    """The stored rows whose times have not been found in Kafka so far."""

    def __init__(self, stores: Stores, stream: str, parts: Mapping[int, Definition]) -> None:
        times, corrected = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        pruned: list[list[int]] = []
        is_shared = share_rows(parts.values())
        for store in parts:
            for page in _pages(stores, store, stream):
                times.append(page.times[~page.is_corrected])
                corrected.append(page.times[page.is_corrected])
                pruned += [[*block, store if is_shared else 0] for block in page.pruned]
        self.corrected, plain = np.concatenate(corrected), np.concatenate(times)  # corrected rows never match
        if is_shared:
            self.corrected = np.unique(self.corrected)
            plain = np.setdiff1d(plain, self.corrected)
        self._times, self._counts = np.unique(plain, return_counts=True)
        # Pruned rows have no times left, so they are counted by block. A time counts for the last that starts by then.
        self._firsts, self._lasts, self._pruned, self._stores = np.array(sorted(pruned), np.int64).reshape(-1, 4).T
        self._lasts = np.maximum.accumulate(self._lasts)

    def count(self) -> int:
        """Pruned rows that several stores share count by the store that has most."""
        n_pruned = np.bincount(self._stores, self._pruned).max(initial=0)
        return int(self._counts.sum() + n_pruned) + len(self.corrected)

    def extent(self) -> tuple[int, int] | None:
        pruned = (self._pruned > 0) & (self._pruned.sum() > 0)
        ends = np.concatenate(
            [self._times[self._counts > 0], self.corrected, self._firsts[pruned], self._lasts[pruned]]
        )
        return (int(ends.min()), int(ends.max())) if len(ends) else None

    def match(self, found: Ints) -> None:
        times, counts = np.unique(found, return_counts=True)
        if len(self._times):
            places = self._times.searchsorted(times).clip(max=len(self._times) - 1)
            matched = np.minimum(counts, self._counts[places]) * (self._times[places] == times)
            np.subtract.at(self._counts, places, matched)
            counts = counts - matched
        if len(self._firsts):
            blocks = self._firsts.searchsorted(times, "right") - 1
            np.subtract.at(self._pruned, blocks, counts * ((blocks >= 0) & (times <= self._lasts[blocks])))

    def match_held(self, found: Ints, interval: int, held_intervals: int) -> None:
        """For a stream with an interval, whose rows lie in the intervals of its readings and in those that follow."""
        if not len(starts := np.unique(found // interval) * interval):
            return
        first = self._times.searchsorted(starts[0])
        end = self._times.searchsorted(min(int(starts[-1]) + (held_intervals + 1) * interval, LATEST))
        times = self._times[first:end]
        is_held = (times - starts[starts.searchsorted(times, "right") - 1]) // interval <= held_intervals
        self._counts[first:end][is_held] = 0
        # Of pruned rows only the count is known, so a block counts as found if it has a reading.
        self._pruned[starts.searchsorted(self._lasts, "right") > starts.searchsorted(self._firsts)] = 0

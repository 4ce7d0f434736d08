"""A stream that is on several partitions, as one: a stream is a set of lanes, and this has the lanes of them all."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ....budget import Budget
from ....errors import BadRequestError
from ....factors.block import Block, Projection
from ....factors.summary import Summary
from ....queries.context import QueryContext
from ....queries.pooling import spread_out
from ....storage.catalog import State
from ....storage.lane import Lane, TreeNode
from ....types import Floats, Ints, Mask


class Joined(QueryContext):
    """Has the settings of the first part. Sensors are matched by name."""

    def __init__(self, parts: Sequence[QueryContext], budget: Budget) -> None:
        first = parts[0].definition
        filled = [part for part in parts if part.state.n_rows] or parts[:1]
        if len({part.definition.clock for part in filled}) > 1:
            raise BadRequestError(f"the stream {first.name!r:.200} has times on one partition and none on another")
        sensors = tuple(dict.fromkeys(sensor for part in parts for sensor in part.definition.sensors))
        definition = replace(first, sensors=sensors, clock=filled[0].definition.clock)
        super().__init__(parts[0].snapshot, definition, budget)
        states = [part.state for part in filled]
        self.state = State(
            sum(state.n_rows for state in states),
            min(state.first_time for state in states),
            max(state.last_time for state in states),
        )
        self.lanes = []
        for part in filled:
            own = part.definition.sensors
            places = np.array([self.definition.columns[sensor] for sensor in own])
            is_in_place = own == sensors[: len(own)]
            self.lanes += [lane if is_in_place else _MovedLane(lane, places, len(sensors)) for lane in part.lanes]


class _MovedLane(Lane):
    """A lane whose sensors are at `places` among `width`."""

    def __init__(self, lane: Lane, places: Ints, width: int) -> None:
        vars(self).update(vars(lane))
        self._lane, self._places, self._width = lane, places, width

    def exact_summary(self, node: TreeNode) -> Summary | None:
        return self._moved(self._lane.exact_summary(node))

    def stored_summary(self, node: TreeNode) -> Summary | None:
        return self._moved(self._lane.stored_summary(node))

    def block(self, node: TreeNode) -> Block:
        return _MovedBlock(self._lane.block(node), self._places, self._width)

    def open_block(self) -> Block:  # type: ignore[override]
        return _MovedBlock(self._lane.open_block(), self._places, self._width)

    def _moved(self, summary: Summary | None) -> Summary | None:
        return None if summary is None else spread_out(summary, self._places[: len(summary.table)], self._width)


class _MovedBlock(Block):
    def __init__(self, block: Block, places: Ints, width: int) -> None:
        self._block, self._places = block, places[: block.width]
        self.n_rows, self.width = block.n_rows, width

    def times(self) -> Ints:
        return self._block.times()

    def gaps(self) -> Mask | None:
        gaps, own = np.ones((self.width, self.n_rows), bool), self._block.gaps()
        gaps[self._places] = False if own is None else own
        return gaps

    def rows(self, start: int, stop: int, clip: bool = False) -> Floats:
        rows = np.full((stop - start, self.width), np.nan, order="F")
        rows[:, self._places] = self._block.rows(start, stop, clip)
        return rows

    def summary(self, start: int, stop: int) -> Summary:
        return spread_out(self._block.summary(start, stop), self._places, self.width)

    def project(self, start: int, stop: int, projection: Projection, out: Floats) -> None:
        order = np.concatenate([self._places, np.setdiff1d(np.arange(self.width), self._places)])
        self._block.project(start, stop, Projection(*(np.asfortranarray(part[order]) for part in projection)), out)

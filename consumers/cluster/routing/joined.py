"""A stream that is on several partitions, as one: a stream is a set of lanes, and this has the lanes of them all."""

from collections.abc import Iterable
from dataclasses import replace
from typing import cast

import numpy as np

from ....budget import Budget
from ....errors import BadRequestError
from ....factors.block import Block, ExactRun, Projection
from ....factors.summary import Summary
from ....queries.context import QueryContext
from ....queries.pooling import spread_out
from ....storage import catalog, monitors
from ....storage.catalog import State
from ....storage.lane import Lane, TreeNode
from ....types import Floats, Ints, Mask
from .excerpt import Replay


def join(stream: str, replays: Iterable[Replay], budget: Budget) -> QueryContext:
    """The stream as a query sees it, with its sensors matched by name.

    Its snapshot, with the settings and baselines, is that of the part with most baselines, or else of the oldest.
    """
    parts = [QueryContext(replay, catalog.require(replay, stream)) for replay in replays]
    parts.sort(key=lambda part: (-len(list(monitors.baselines(part.snapshot, part.definition))), part.state.first_time))
    filled = [part for part in parts if part.state.n_rows] or parts[:1]
    if len({part.definition.clock for part in filled}) > 1:
        raise BadRequestError(f"the stream {stream!r:.200} has times on one partition and none on another")
    sensors = tuple(dict.fromkeys(sensor for part in parts for sensor in part.definition.sensors))
    definition = replace(parts[0].definition, sensors=sensors, clock=filled[0].definition.clock)
    joined = QueryContext(parts[0].snapshot, definition, budget)
    joined.state = State(
        sum(part.state.n_rows for part in filled),
        min(part.state.first_time for part in filled),
        max(part.state.last_time for part in filled),
    )
    joined.lanes = []
    for part in filled:
        own = part.definition.sensors
        places = np.array([definition.columns[sensor] for sensor in own])
        is_in_place = own == sensors[: len(own)]
        for lane in part.lanes:
            joined.lanes.append(lane if is_in_place else cast(Lane, _MovedLane(lane, places, len(sensors))))
    return joined


class _MovedLane:
    """Shows a lane with its sensors at `places` among `width` columns. It has all that a range walk reads of a Lane."""

    def __init__(self, lane: Lane, places: Ints, width: int) -> None:
        self._lane, self._places, self._width = lane, places, width
        self.definition, self.state, self.roots, self.children = lane.definition, lane.state, lane.roots, lane.children

    def exact_summary(self, node: TreeNode) -> Summary | None:
        return self._moved(self._lane.exact_summary(node))

    def stored_summary(self, node: TreeNode) -> Summary | None:
        return self._moved(self._lane.stored_summary(node))

    def block(self, node: TreeNode) -> Block:
        return _MovedBlock(self._lane.block(node), self._places, self._width)

    def open_block(self) -> Block:
        return _MovedBlock(self._lane.open_block(), self._places, self._width)

    def _moved(self, summary: Summary | None) -> Summary | None:
        return None if summary is None else spread_out(summary, self._places[: len(summary.table)], self._width)


class _MovedBlock(Block):
    """The same for a block."""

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

    def errors(self, start: int, stop: int) -> Floats:
        errors = np.zeros(self.width)
        errors[self._places] = self._block.errors(start, stop)
        return errors

    def factored(self) -> Mask:
        factored = np.zeros(self.width, bool)
        factored[self._places] = self._block.factored()
        return factored

    def runs(self) -> list[ExactRun]:
        return sorted(run._replace(sensor=int(self._places[run.sensor])) for run in self._block.runs())

    def project(self, start: int, stop: int, projection: Projection, out: Floats) -> None:
        order = np.concatenate([self._places, np.setdiff1d(np.arange(self.width), self._places)])
        self._block.project(start, stop, Projection(*(np.asfortranarray(part[order]) for part in projection)), out)

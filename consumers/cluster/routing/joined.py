"""A stream that is on several partitions, as one: a stream is a set of lanes, and this has the lanes of them all.

A stream with an interval has one lane instead, which `aligned.py` makes from the partitions' rows.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import cast

import numpy as np

from ...._ext.grid.layouts import LATEST
from ...._ext.grid.tallies import tallied
from ....budget import Budget
from ....errors import BadRequestError
from ....factors.block import Block, ExactRun, Projection
from ....factors.summary import Summary
from ....queries.context import QueryContext
from ....queries.pooling import spread_out
from ....storage import catalog, monitors, schema
from ....storage.catalog import Definition, State
from ....storage.lane import Lane, TreeNode
from ....types import Floats, Ints, Mask
from .aligned import AlignedLane, GridPart
from .excerpt import Replay
from .row_times import GridExtent

_TALLY_BYTES = len(tallied(b"", np.zeros((2, 1), order="F")))  # of one sensor


def join(stream: str, replays: Iterable[Replay], budget: Budget) -> QueryContext:
    """The stream as a query sees it, with its sensors matched by name.

    Its snapshot, with the settings and baselines, is that of the part with most baselines, or else of the oldest.
    """
    parts = [QueryContext(replay, catalog.require(replay, stream)) for replay in replays]
    parts.sort(key=lambda part: (-len(list(monitors.baselines(part.snapshot, part.definition))), _age(part)))
    filled = [part for part in parts if part.state.n_rows] or parts[:1]
    if len({part.definition.clock for part in filled}) > 1:
        raise BadRequestError(f"the stream {stream!r:.200} has times on one partition and none on another")
    sensors = tuple(dict.fromkeys(sensor for part in parts for sensor in part.definition.sensors))
    notices = tuple(dict.fromkeys(notice for part in parts for notice in part.definition.notices))
    definition = replace(parts[0].definition, sensors=sensors, clock=filled[0].definition.clock, notices=notices)
    joined = QueryContext(parts[0].snapshot, definition, budget)
    if any(part.definition.settings.interval for part in parts):
        return _align(joined, parts)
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


def _age(part: QueryContext) -> tuple[bool, int]:
    return not part.state.n_rows, part.state.first_time


def _align(joined: QueryContext, parts: list[QueryContext]) -> QueryContext:
    """With an interval, the partitions have the same rows' different sensors, and not different rows."""
    definition = joined.definition
    if len({(part.definition.settings.interval, part.definition.settings.held_intervals) for part in parts}) > 1:
        raise BadRequestError(
            f"the stream {definition.name!r:.200} has a different interval or hold on each of its partitions; give "
            "every node the same flags, and the stream one --interval and --hold with `zoomsvd cluster configure`"
        )
    grid_parts = []
    for part in parts:
        extent = cast(GridExtent, cast(Replay, part.snapshot).extent)
        places = np.array([definition.columns[sensor] for sensor in part.definition.sensors], np.int64)
        grid_parts.append(GridPart(part, extent, extent.times(), places))
    lane = AlignedLane(definition, grid_parts)
    roots = lane.roots()
    joined.lanes = [cast(Lane, lane)]
    joined.state = (
        State(sum(root.n_rows for root in roots), roots[0].first_time, roots[-1].last_time) if roots else State()
    )
    joined.snapshot = cast(Replay, joined.snapshot).with_records(_counts_by_sensor(definition, grid_parts))
    return joined


def _counts_by_sensor(definition: Definition, grid_parts: list[GridPart]) -> dict[bytes, bytes | None]:
    """The records that the warnings `superseded` and `counter` read, with an entry for each sensor of any partition."""
    records: dict[bytes, bytes | None] = {}
    for kind, head_size, entry_size in (
        (schema.GRID, schema.GRID_VALUE.size, LATEST.itemsize),
        (schema.RISING, 0, _TALLY_BYTES),
    ):
        head, entries = None, np.zeros((len(definition.sensors), entry_size), np.uint8)
        for reader, *_, places in reversed(grid_parts):
            if record := reader.snapshot.get(reader.definition.prefix + kind):
                head = bytes(record[:head_size])
                own = np.frombuffer(record[head_size:], np.uint8).reshape(-1, entry_size)
                entries[places[: len(own)]] = own
        if head is not None:
            records[definition.prefix + kind] = head + entries.tobytes()
    return records


class _MovedLane:
    """Shows a lane with its sensors at `places` among `width` columns. It has all that a range walk reads of a Lane."""

    def __init__(self, lane: Lane, places: Ints, width: int) -> None:
        self._lane, self._places, self._width = lane, places, width
        self.definition, self.state, self.roots, self.children = lane.definition, lane.state, lane.roots, lane.children

    def exact_summary(self, node: TreeNode) -> Summary | None:
        return self._moved(self._lane.exact_summary(node))

    def exact_table(self, node: TreeNode) -> Floats | None:
        return None if (summary := self.exact_summary(node)) is None else summary.table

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

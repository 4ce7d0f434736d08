"""`trend` of a stream that is on several partitions. Each fills the same buckets, so only those are sent."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ....budget import Budget, Cost
from ....queries.context import QueryContext
from ....queries.operation import Arguments, Operation, Scope, declare
from ....queries.trend import DEFAULT_POINTS, Trend, bucket_cost, checked_points, trend_of
from ....queries.trend_buckets import Buckets, Reach, even_edges, fill_buckets, joint_reach, reach
from ....storage import catalog
from ....storage.ranges import Span
from ....storage.transaction import Snapshot

# With an interval, a partition's own rows lack what is held past its latest reading. So the rows are fetched and
# joined if they have up to so many values, which takes under half a second.
_MOST_JOINED_VALUES = 8_000_000


class PartTotals(NamedTuple):
    """One partition's buckets, for those of the sensors that it has."""

    sensors: list[str]
    buckets: Buckets


def _reach_of_part(snapshot: Snapshot, budget: Budget, stream: str, start: int, end: int) -> Reach | None:
    definition = catalog.find(snapshot, stream)
    return None if definition is None else reach(QueryContext(snapshot, definition, budget), Span(start, end))


def _buckets_of_part(
    snapshot: Snapshot, budget: Budget, stream: str, span: list[int], grid: list[int], sensors: list[str]
) -> PartTotals:
    """`grid` has the arguments of `even_edges`. The edges cannot snap to several trees, so blocks are cut."""
    context = QueryContext(snapshot, catalog.require(snapshot, stream), budget)
    budget.admit(bucket_cost(grid[-1], len(sensors)) + Cost(500e-6) * grid[-1])
    # Rows count even if the partition has none of the sensors.
    own = [name for name in sensors if name in context.definition.columns] or [context.definition.sensors[0]]
    return PartTotals(own, fill_buckets(context, Span(*span), even_edges(*grid), context.columns(own)))


REACH_OF_PART = declare(Scope.STORE, _reach_of_part)
BUCKETS_OF_PART = declare(Scope.STORE, _buckets_of_part)


def spread_trend(
    joined: QueryContext, ask_each: Callable[[Operation, Arguments], list[Any]], given: Arguments
) -> Trend | None:
    """None if the rows should be fetched instead. Of `joined`, only the definition is read."""
    span = joined.span(given.get("start"), given.get("end"))
    points = checked_points(given.get("points", DEFAULT_POINTS))
    names = [joined.definition.sensors[column] for column in joined.columns(given.get("sensors"))]
    stream = {"stream": joined.definition.name}
    reaches = [part for part in ask_each(REACH_OF_PART, stream | span._asdict()) if part]
    if (rows := joint_reach(reaches)) is None or rows.n_rows <= points:
        return None
    if share_rows := bool(joined.definition.settings.interval):  # each partition has some sensors of the same rows
        rows = rows._replace(n_rows=max(part.n_rows for part in reaches))
        if rows.n_rows * len(joined.definition.sensors) <= _MOST_JOINED_VALUES and not rows.may_be_pruned:
            return None
    joined.budget.admit(bucket_cost(points, len(names)))
    grid = [rows.first, rows.last, points]
    edges = even_edges(*grid)
    total = Buckets.empty(len(edges), len(names))
    parts = ask_each(BUCKETS_OF_PART, {**stream, "span": list(span), "grid": grid, "sensors": names})
    for part in parts:
        total.add(np.arange(len(edges)), _with_sensors(part, names))
    if share_rows:
        total.n_rows = np.max([part.buckets.n_rows for part in parts], axis=0)
    return trend_of(total, edges, points, names, span, rows, joined.row_clock)


def _with_sensors(part: PartTotals, names: list[str]) -> Buckets:
    """The part's buckets with a column for each of `names`."""
    own, places = part.buckets, {name: place for place, name in enumerate(part.sensors)}
    lacking = Buckets.empty(len(own.n_rows), 1)
    order = [places.get(name, -1) for name in names]
    columns = {
        field: np.concatenate([getattr(own, field), getattr(lacking, field)], axis=-1)[..., order]
        for field in ("low", "high", "total", "observed", "error")
    }
    return replace(own, **columns)

"""The `streams` and `partitions` queries: what a store holds, and where it came from."""

from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from ..budget import UNLIMITED, Budget, Cost
from ..storage import catalog, offsets
from ..storage.offsets import PartitionInfo
from ..storage.transaction import Snapshot
from ..times import Time
from .context import QueryContext

__all__ = ["LISTINGS", "PartitionInfo", "StreamInfo", "catalog_cost", "list_partitions", "list_streams"]


@dataclass(frozen=True)
class StreamInfo:
    """A stream at a glance. Its times are None until it has rows.

    `lag`, `rejected` and `lost` are the totals of the topics that have fed it: nothing says whose a lost message was.
    """

    name: str
    n_rows: int
    sensors: list[str]
    first_time: Time | None
    last_time: Time | None
    n_bytes: int  # of summaries, factors and open rows
    topics: list[str]
    lag: int
    rejected: int
    lost: int


class _Topic(NamedTuple):
    name: str
    fed: offsets.Intervals
    lag: int
    rejected: int
    lost: int


def catalog_cost(snapshot: Snapshot) -> Cost:
    """That of going through every stream's definition."""
    n_streams = catalog.count(snapshot)
    return Cost(40e-6 * n_streams, 2000 * n_streams)


def list_partitions(snapshot: Snapshot, budget: Budget = UNLIMITED) -> list[PartitionInfo]:
    budget.check()  # there is one small record a partition, so it needs no estimate
    return offsets.partitions(snapshot)


def list_streams(snapshot: Snapshot, budget: Budget = UNLIMITED) -> list[StreamInfo]:
    budget.admit(catalog_cost(snapshot))
    topics = []
    for name, group in groupby(list_partitions(snapshot), lambda each: each.topic):
        counts = zip(*((each.lag, each.rejected, each.lost) for each in group), strict=True)
        topics.append(_Topic(name, offsets.streams_fed(snapshot, name), *map(sum, counts)))
    found = [
        _info(QueryContext(snapshot, definition, budget), [topic for topic in topics if definition.number in topic.fed])
        for definition in catalog.definitions(snapshot)
    ]
    return sorted(found, key=lambda info: info.name)


LISTINGS = {"streams": list_streams, "partitions": list_partitions}


def _info(source: QueryContext, topics: list[_Topic]) -> StreamInfo:
    source.budget.check()
    definition, state = source.definition, source.state
    row_bytes = 8 * (1 + len(definition.sensors))
    return StreamInfo(
        name=definition.name,
        n_rows=state.n_rows,
        sensors=list(definition.sensors),
        first_time=source.time_out(state.first_time) if state.n_rows else None,
        last_time=source.time_out(state.last_time) if state.n_rows else None,
        n_bytes=sum(
            lane.summary_bytes + lane.factor_bytes - lane.pruned_bytes + lane.n_open * row_bytes for lane in state.lanes
        ),
        topics=[topic.name for topic in topics],
        lag=sum(topic.lag for topic in topics),
        rejected=sum(topic.rejected for topic in topics),
        lost=sum(topic.lost for topic in topics),
    )

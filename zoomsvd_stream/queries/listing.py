"""The `streams`, `stream_info` and `partitions` queries: what a store holds, and where it came from."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import chain, groupby
from typing import Any, NamedTuple

import numpy as np

from ..budget import Budget, Cost
from ..errors import BadRequestError
from ..storage import catalog, offsets
from ..storage.catalog import Definition
from ..storage.offsets import PartitionInfo
from ..storage.transaction import Snapshot
from ..times import Time
from .caveats import WarnedList, merged
from .context import QueryContext
from .operation import Scope, declare

_ADDITIVE = ("n_rows", "n_bytes", "lag", "rejected", "lost")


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
    """A topic's totals over its partitions."""

    name: str
    fed: offsets.Intervals  # the numbers of the streams that it has fed
    lag: int
    rejected: int
    lost: int


def catalog_cost(snapshot: Snapshot, name: object = None) -> Cost:
    """The cost of going through the definitions that `listed` gives."""
    n_streams = catalog.count(snapshot) if name is None else 1
    return Cost(40e-6 * n_streams, 2000 * n_streams)


def listed(snapshot: Snapshot, name: str | None) -> Iterable[Definition]:
    """All streams, or the one of that name. To lack it is no error, as it may be on another partition of a cluster."""
    if name is None:
        return catalog.definitions(snapshot)
    if not isinstance(name, str):
        raise BadRequestError(f"a stream's name is text, not {name!r:.60}")
    return filter(None, [catalog.find(snapshot, name)])


def partitions(snapshot: Snapshot, budget: Budget) -> WarnedList[PartitionInfo]:
    budget.check()  # there is one small record a partition, so it needs no estimate
    return WarnedList(offsets.partitions(snapshot))


def streams(snapshot: Snapshot, budget: Budget) -> WarnedList[StreamInfo]:
    return stream_info(snapshot, budget)


def stream_info(snapshot: Snapshot, budget: Budget, name: str | None = None) -> WarnedList[StreamInfo]:
    """What `streams` lists, but with a `name` only that stream, or none. It reads no other."""
    topics = []
    for topic, group in groupby(offsets.partitions(snapshot), lambda each: each.topic):
        counts = zip(*((each.lag, each.rejected, each.lost) for each in group), strict=True)
        topics.append(_Topic(topic, offsets.streams_fed(snapshot, topic), *map(sum, counts)))
    found = [
        _info(QueryContext(snapshot, definition, budget), [topic for topic in topics if definition.number in topic.fed])
        for definition in listed(snapshot, name)
    ]
    return WarnedList(sorted(found, key=lambda info: info.name))


def _combine_partitions(lists: list[WarnedList[PartitionInfo]]) -> WarnedList[PartitionInfo]:
    found = sorted(chain(*lists), key=lambda info: (info.topic, info.partition))
    return WarnedList(found, merged(*(each.warnings for each in lists)))


def _combine_streams(lists: list[WarnedList[StreamInfo]]) -> WarnedList[StreamInfo]:
    by_name: dict[str, list[StreamInfo]] = {}
    for info in chain(*lists):
        by_name.setdefault(info.name, []).append(info)
    found = [parts[0] if len(parts) == 1 else _together(parts) for _, parts in sorted(by_name.items())]
    return WarnedList(found, merged(*(each.warnings for each in lists)))


def _together(parts: list[StreamInfo]) -> StreamInfo:
    """One stream, from what each of its partitions says of it. The sensors of the oldest part come first."""
    timed: list[Any] = [part for part in parts if isinstance(part.first_time, np.datetime64)]
    timed.sort(key=lambda part: part.first_time)
    first: StreamInfo = (timed or parts)[0]
    totals: dict[str, Any] = {name: sum(getattr(part, name) for part in parts) for name in _ADDITIVE}
    return replace(
        first,
        sensors=list(dict.fromkeys(sensor for part in [*timed, *parts] for sensor in part.sensors)),
        last_time=max((part.last_time for part in timed), default=first.last_time),
        topics=sorted({topic for part in parts for topic in part.topics}),
        **totals,
    )


STREAMS = declare(Scope.STORE, streams, catalog_cost, combine=_combine_streams)
STREAM_INFO = declare(Scope.STORE, stream_info, catalog_cost, combine=_combine_streams)
PARTITIONS = declare(Scope.STORE, partitions, combine=_combine_partitions)


def _info(context: QueryContext, topics: list[_Topic]) -> StreamInfo:
    context.budget.check()
    definition, state = context.definition, context.state
    row_bytes = 8 * (1 + len(definition.sensors))
    return StreamInfo(
        name=definition.name,
        n_rows=state.n_rows,
        sensors=list(definition.sensors),
        first_time=context.time_out(state.first_time) if state.n_rows else None,
        last_time=context.time_out(state.last_time) if state.n_rows else None,
        n_bytes=sum(
            lane.summary_bytes + lane.factor_bytes - lane.freed_bytes + lane.n_open * row_bytes for lane in state.lanes
        ),
        topics=[topic.name for topic in topics],
        lag=sum(topic.lag for topic in topics),
        rejected=sum(topic.rejected for topic in topics),
        lost=sum(topic.lost for topic in topics),
    )

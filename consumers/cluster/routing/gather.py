"""The whole cluster as one store, for requests that no single partition can answer."""

import logging
from collections import ChainMap
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from threading import Event, Lock
from typing import Any

import numpy as np

from ....budget import UNLIMITED, Budget, Cost
from ....errors import NotReadyError, ZoomSVDError
from ....queries.context import QueryContext
from ....queries.listing import PartitionInfo, StreamInfo
from ....queries.operation import Query
from ....queries.pooling import SHARE, Share, pool
from ....queries.results import PCAResult
from ....storage import catalog, schema
from ..directory import Directory
from .baseline_copies import Draft, Saved, saved
from .excerpt import Depth, Excerpt, Replay, TooShallowError
from .joined import Joined
from .peers import Peers, side_by_side

_ADDITIVE = ("n_rows", "n_bytes", "lag", "rejected", "lost")
_ROUND_TRIP_SECONDS = 0.002  # to another node, when several are under way

log = logging.getLogger("zoomsvd")


class Gatherer:
    """Has the methods of a Store that the Responder calls. Each answers from all the rows, or raises NotReadyError."""

    def __init__(self, directory: Directory, peers: Peers, refresh: Callable[[], None]) -> None:
        """`refresh` brings the directory up to date before each answer."""
        self._directory, self._peers, self._refresh = directory, peers, refresh
        self._installing = Lock()
        self._shared: dict[str, list[int]] = {}

    def streams(self, budget: Budget = UNLIMITED) -> list[StreamInfo]:
        found: dict[str, list[StreamInfo]] = {}
        for info in self._ask_all("streams", StreamInfo, budget):
            found.setdefault(info.name, []).append(info)
        return [parts[0] if len(parts) == 1 else _together(parts) for _, parts in sorted(found.items())]

    def share_baselines(self, stop: Event) -> None:
        """Copies the baselines of the streams that have spread since the last call to their new partitions."""
        for stream, holders in self._directory.spread_streams().items():
            if self._shared.get(stream) != holders and not stop.is_set():
                try:
                    if not self._share(stream, holders):
                        continue
                except NotReadyError:
                    return
                except ZoomSVDError as error:
                    log.error("the baselines of %.200r cannot follow it to another partition: %s", stream, error)
                self._shared[stream] = holders

    def _answer(self, query: Query, stream: str, arguments: dict[str, Any], budget: Budget) -> Any:
        self._refresh()
        return self._ask_holders(query, stream, arguments, budget)

    def _answer_pool(self, arguments: dict[str, Any], budget: Budget) -> PCAResult:
        def shares(names: list[str], span: dict[str, Any]) -> Iterator[Share]:
            budget.admit(Cost(_ROUND_TRIP_SECONDS) * len(names))
            # A budget counts the time of one thread, so each of these gets a copy.
            return side_by_side(lambda name: self._ask_holders(SHARE, name, span, replace(budget)), names)

        self._refresh()
        return pool(shares, budget, **arguments)

    def _answer_listing(self, op: str, budget: Budget) -> Any:
        if op == "streams":
            return self.streams(budget)
        return sorted(self._ask_all(op, PartitionInfo, budget), key=lambda info: (info.topic, info.partition))

    def _ask_all(self, op: str, item_type: Any, budget: Budget) -> list[Any]:
        self._refresh()
        numbers = self._directory.claimed()
        lists = side_by_side(lambda number: self._peers.tell(number, op, list[item_type], budget), numbers)
        return list(chain.from_iterable(lists))

    def _ask_holders(self, query: Query, stream: str, arguments: dict[str, Any], budget: Budget) -> Any:
        holders = self._directory.holders(stream)
        if len(holders) == 1:
            entries = {"op": query.name, "stream": stream, **arguments}
            return self._peers.ask(holders[0], entries, query.result_type, budget=budget)
        for depth in Depth:
            parts = self._fetch(holders, stream, depth, arguments, budget)
            if not parts:
                raise self._directory.unknown(stream)
            try:
                return self._compute(query, parts, arguments, budget)
            except TooShallowError:
                continue
        raise AssertionError(f"{query.name} reads more than its stream")

    def _fetch(
        self, holders: list[int], stream: str, depth: Depth, arguments: dict[str, Any], budget: Budget
    ) -> dict[int, QueryContext]:
        """Each partition's part of the stream, the oldest first, unless another has more baselines."""
        span = {name: arguments.get(name) for name in ("start", "end")}

        def fetch(number: int) -> Excerpt | None:
            room = int(budget.limit.answer) // len(holders)
            found: Excerpt | None = self._peers.tell(
                number, "excerpt", Excerpt, budget, stream=stream, depth=int(depth), max_bytes=room, **span
            )
            return found

        excerpts = zip(holders, side_by_side(fetch, holders), strict=True)
        replays = {number: Replay(found) for number, found in excerpts if found is not None}
        parts = {number: QueryContext(replay, catalog.require(replay, stream)) for number, replay in replays.items()}
        return dict(sorted(parts.items(), key=lambda item: (-_n_baselines(item[1]), item[1].state.first_time)))

    def _compute(self, query: Query, parts: dict[int, QueryContext], arguments: dict[str, Any], budget: Budget) -> Any:
        source = Joined(list(parts.values()), budget)
        outcome = query.run(source, arguments)
        if not query.writes:
            return outcome
        draft = Draft(source)
        result = outcome(draft)
        baseline = saved(draft, source.definition, arguments["name"])  # all that a query can write
        with self._installing:  # with no budget: a write that has begun must reach every partition
            for number in parts:
                self._peers.tell(number, "install", None, stream=source.definition.name, **baseline._asdict())
        return result

    def _share(self, stream: str, holders: list[int]) -> bool:
        """False if a partition has entered the stream, and not committed it yet."""
        with self._installing:
            lists = {number: self._peers.tell(number, "baselines", list[Saved], stream=stream) for number in holders}
            found = {number: {each.name: each for each in own} for number, own in lists.items() if own is not None}
            union = ChainMap(*found.values())
            for number, own in found.items():
                for name in union.keys() - own.keys():
                    self._peers.tell(number, "install", None, stream=stream, **union[name]._asdict())
        return len(found) == len(holders)


def _n_baselines(part: QueryContext) -> int:
    return sum(1 for _ in part.snapshot.scan(part.definition.prefix + schema.BASELINE))


def _together(parts: list[StreamInfo]) -> StreamInfo:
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

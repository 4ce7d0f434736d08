"""The whole cluster as one backend, for requests that no single partition can answer."""

import logging
from collections import ChainMap, defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain
from threading import Event, Lock
from typing import Any

import numpy as np

from ....budget import UNLIMITED, Budget, Cost
from ....errors import BadRequestError, NotReadyError, ZoomSVDError
from ....maintenance.amending import from_text
from ....monitoring import history, rolling
from ....queries.compare import both_ranges, compare
from ....queries.listing import STREAM_INFO, STREAMS, StreamInfo
from ....queries.operation import Arguments, Operation, Scope
from ....queries.trend import trend
from ....storage.catalog import Definition
from ..directory import Directory
from .aligned import unwatchable
from .baseline_copies import BASELINES, DEFINITION, FOLLOW, INSTALL, BaselineCopy, copy_of
from .excerpt import EXCERPT, Depth, Replay, TooShallowError
from .joined import join
from .peers import Peers, side_by_side
from .row_times import GRID_EXTENTS, GridExtent, count_unusable, joined_times
from .spread_trend import spread_trend

_ROUND_TRIP_SECONDS = 0.002  # to another node, when several are under way

log = logging.getLogger("zoomsvd")


class ClusterBackend:
    """Asks the partitions' owners. It answers from all the rows, or raises NotReadyError."""

    def __init__(self, directory: Directory, peers: Peers, refresh: Callable[[], None]) -> None:
        """`refresh` brings the directory up to date before each answer."""
        self._directory, self._peers, self._refresh = directory, peers, refresh
        self._installing = Lock()
        self._shared: dict[str, list[int]] = {}  # by stream: the partitions that have all its baselines

    def run(self, operation: Operation, arguments: Arguments, budget: Budget = UNLIMITED) -> Any:
        self._refresh()
        if operation.scope is Scope.STREAM:
            return self._run_on_stream(operation, arguments, budget)
        if operation.scope is Scope.STREAMS:
            return operation.run(self._for_each, arguments, budget)
        return self.combine(self._directory.claimed(), operation, arguments, budget)

    def combine(
        self, numbers: list[int], operation: Operation, arguments: Arguments, budget: Budget = UNLIMITED
    ) -> Any:
        """The result of an operation on whole stores, put together from these partitions."""
        result = operation.combine(self._ask_each(numbers, operation, arguments, budget))
        if operation in (STREAMS, STREAM_INFO):
            self._count_joined_rows(result, budget)
        return result

    def share_baselines(self, stop: Event) -> None:
        """Copy the baselines of the streams that have spread since the last call to their new partitions."""
        for stream, holders in self._directory.spread_streams().items():
            if self._shared.get(stream) != holders and not stop.is_set():
                try:
                    if not self._share(stream, holders):
                        continue
                except NotReadyError:
                    return
                except ZoomSVDError as error:
                    log.error(
                        "the baselines or settings of %.200r cannot follow it to another partition: %s", stream, error
                    )
                self._shared[stream] = holders

    def _count_joined_rows(self, infos: list[StreamInfo], budget: Budget) -> None:
        """Mend the listing of each stream with an interval, whose partitions have parts of the same rows."""
        names_on: defaultdict[int, list[str]] = defaultdict(list)
        for info in infos:
            if len(holders := self._directory.holders(info.name)) > 1:
                for number in holders:
                    names_on[number].append(info.name)

        def ask(number: int) -> Any:
            return self._peers.ask(number, GRID_EXTENTS, {"streams": names_on[number]}, budget)

        extents: defaultdict[str, list[GridExtent]] = defaultdict(list)
        for names, found in zip(names_on.values(), side_by_side(ask, list(names_on)), strict=True):
            for name, extent in zip(names, found, strict=True):
                if extent:
                    extents[name].append(extent)
        for position, info in enumerate(infos):
            if len({extent.interval for extent in extents[info.name]}) == 1:
                times = joined_times(extents[info.name])
                last = np.datetime64((times.runs[-1][1] - 1) * times.interval, "ns") if times.runs else info.last_time
                infos[position] = replace(
                    info, n_rows=times.n_rows + count_unusable(extents[info.name]), last_time=last
                )

    def _ask_each(self, numbers: list[int], operation: Operation, arguments: Arguments, budget: Budget) -> list[Any]:
        return list(side_by_side(lambda number: self._peers.ask(number, operation, arguments, budget), numbers))

    def _for_each(self, operation: Operation, streams: list[str], given: Arguments, budget: Budget) -> Iterator[Any]:
        budget.admit(Cost(_ROUND_TRIP_SECONDS) * len(streams))

        def run(stream: str) -> Any:
            # A budget counts the time of one thread, so each of these gets a copy.
            return self._run_on_stream(operation, {"stream": stream, **given}, replace(budget))

        return side_by_side(run, streams)

    def _run_on_stream(self, operation: Operation, arguments: Arguments, budget: Budget) -> Any:
        """On the stream's owner. If it is on several partitions, then here, on an excerpt from each."""
        own = dict(arguments)
        stream = own.pop("stream")
        holders = self._directory.holders(stream)
        if len(holders) == 1:
            return self._peers.ask(holders[0], operation, arguments, budget)
        if holders and operation is history.alerts.operation:  # each partition keeps what its own watches sent
            return history.in_order(chain(*self._ask_each(holders, history.ALERTS_OF_PART, arguments, budget)))
        reach: Arguments = own
        for depth in Depth:
            parts = self._fetch(holders, stream, depth, reach, budget)
            if operation is trend.operation and depth is Depth.SUMMARIES:
                ask_each = partial(self._ask_each, list(parts), budget=budget)
                if buckets := spread_trend(join(stream, parts.values(), budget), ask_each, own):
                    return buckets
            with suppress(TooShallowError):
                return self._compute(operation, stream, parts, own, budget)
            joined = join(stream, parts.values(), budget)
            is_compare = operation is compare.operation
            reach = both_ranges(joined, own) if is_compare else rolling.reach(joined, operation.name, own)
        raise AssertionError(f"{operation.name} reads more than its stream")

    def _fetch(
        self, holders: list[int], stream: str, depth: Depth, arguments: Arguments, budget: Budget
    ) -> dict[int, Replay]:
        """The excerpts of the partitions that have the stream, by partition."""
        room = int(budget.limit.answer) // max(len(holders), 1)
        span = {name: arguments.get(name) for name in ("start", "end")}
        excerpts = self._ask_each(
            holders, EXCERPT, {"stream": stream, "depth": int(depth), "max_bytes": room, **span}, budget
        )
        if not any(excerpts):
            raise self._directory.unknown(stream)
        return {number: Replay(found) for number, found in zip(holders, excerpts, strict=True) if found is not None}

    def _compute(
        self, operation: Operation, stream: str, parts: dict[int, Replay], arguments: Arguments, budget: Budget
    ) -> Any:
        context = join(stream, parts.values(), budget)
        outcome = operation.run(context, arguments, budget)
        if not operation.writes:
            return outcome
        # The change is made to the excerpt, and the baseline that comes of it is copied to every partition.
        result = outcome(context.snapshot)
        baseline = copy_of(context.snapshot, context.definition, arguments["name"])
        if baseline.is_watching and context.definition.settings.interval:
            raise BadRequestError(unwatchable(stream))
        with self._installing:
            for number in parts:
                self._install(number, stream, baseline)
        return result

    def _share(self, stream: str, holders: list[int]) -> bool:
        """Give each partition the baselines that it lacks. False if one has not committed the stream yet."""
        with self._installing:
            lists = {number: self._peers.ask(number, BASELINES, {"stream": stream}) for number in holders}
            found = {number: {each.name: each for each in own} for number, own in lists.items() if own is not None}
            union = ChainMap(*found.values())
            latest = self._share_definition(stream, list(found))
            # Each partition would score rows that lack the others' sensors, so its alerts would mean nothing.
            stopped = [name for name in union if union[name].is_watching and latest and latest.settings.interval]
            for name in stopped:
                log.error("stopped watching with the baseline %.200r: %s", name, unwatchable(stream))
            for number, own in found.items():
                for name in (union.keys() - own.keys()).union(stopped):
                    self._install(number, stream, union[name], is_unwatchable=name in stopped)
        return len(found) == len(holders)

    def _share_definition(self, stream: str, holders: list[int]) -> Definition | None:
        """Give the stream's latest renames and settings to each partition that lacks them. Returns that definition."""
        texts = {number: self._peers.ask(number, DEFINITION, {"stream": stream}) for number in holders}
        found = {number: from_text(text) for number, text in texts.items() if text}
        if not found:
            return None
        latest = max(found, key=lambda number: found[number].revision)
        for number, definition in found.items():
            if definition.revision < found[latest].revision:
                self._peers.ask(number, FOLLOW, {"latest": texts[latest]})
        return found[latest]

    def _install(self, number: int, stream: str, baseline: BaselineCopy, is_unwatchable: bool = False) -> None:
        """Without a budget, which could cancel it: a write that has begun must reach every partition."""
        stopping = {"is_watching": False, "is_unwatchable": True} if is_unwatchable else {}
        self._peers.ask(number, INSTALL, {"stream": stream, **baseline._asdict(), **stopping})

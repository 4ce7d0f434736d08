"""The whole cluster as one backend, for requests that no single partition can answer."""

import logging
from collections import ChainMap
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from threading import Event, Lock
from typing import Any

from ....budget import UNLIMITED, Budget, Cost
from ....errors import NotReadyError, ZoomSVDError
from ....maintenance.amending import from_text
from ....monitoring import history, rolling
from ....queries.operation import Arguments, Operation, Scope
from ..directory import Directory
from .baseline_copies import BASELINES, DEFINITION, FOLLOW, INSTALL, BaselineCopy, copy_of
from .excerpt import EXCERPT, Depth, Replay, TooShallowError
from .joined import join
from .peers import Peers, side_by_side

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
        return operation.combine(self._ask_each(self._directory.claimed(), operation, arguments, budget))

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
            with suppress(TooShallowError):
                return self._compute(operation, stream, parts, own, budget)
            reach = rolling.reach(join(stream, parts.values(), budget), operation.name, own)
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
            for number, own in found.items():
                for name in union.keys() - own.keys():
                    self._install(number, stream, union[name])
            self._share_definition(stream, list(found))
        return len(found) == len(holders)

    def _share_definition(self, stream: str, holders: list[int]) -> None:
        """Give the stream's latest renames and settings to each partition that lacks them."""
        texts = {number: self._peers.ask(number, DEFINITION, {"stream": stream}) for number in holders}
        revisions = {number: from_text(text).revision for number, text in texts.items() if text}
        for number in revisions:
            latest = max(revisions, key=revisions.__getitem__)
            if revisions[number] < revisions[latest]:
                self._peers.ask(number, FOLLOW, {"latest": texts[latest]})

    def _install(self, number: int, stream: str, baseline: BaselineCopy) -> None:
        """Without a budget, which could cancel it: a write that has begun must reach every partition."""
        self._peers.ask(number, INSTALL, {"stream": stream, **baseline._asdict()})

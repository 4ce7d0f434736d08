"""The whole cluster as one store, for requests that no single partition can answer."""

import base64
from collections.abc import Callable
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from ...analysis.listing import PartitionInfo, StreamInfo
from ...analysis.pooling import SHARE, pool
from ...analysis.query import Query
from ...analysis.results import PCAResult
from ...analysis.source import Source
from ...limits import MAX_REPLY_BYTES
from ...storage import catalog
from ...storage.records import Transaction
from .directory import Directory
from .excerpt import Depth, Excerpt, Replay, TooShallowError
from .joined import Joined
from .peers import Peers, side_by_side

_ADDITIVE = ("n_rows", "n_bytes", "lag", "rejected", "lost")


class Gatherer:
    """Has the methods of a Store that the Responder calls. Each answers from all the rows, or raises NotReadyError."""

    def __init__(self, directory: Directory, peers: Peers) -> None:
        self._directory, self._peers = directory, peers

    def streams(self) -> list[StreamInfo]:
        found: dict[str, list[StreamInfo]] = {}
        for info in self._ask_all("streams", StreamInfo):
            found.setdefault(info.name, []).append(info)
        return [parts[0] if len(parts) == 1 else _together(parts) for _, parts in sorted(found.items())]

    def partitions(self) -> list[PartitionInfo]:
        return sorted(self._ask_all("partitions", PartitionInfo), key=lambda info: (info.topic, info.partition))

    def _answer(self, query: Query, stream: str, arguments: dict[str, Any], max_bytes: int | None = None) -> Any:
        self._directory.refresh_all()
        return self._ask_holders(query, stream, arguments, max_bytes)

    def _answer_pool(self, arguments: dict[str, Any]) -> PCAResult:
        self._directory.refresh_all()
        return pool(
            lambda names, span: side_by_side(lambda name: self._ask_holders(SHARE, name, span, None), names),
            **arguments,
        )

    def _ask_all(self, op: str, item_type: Any) -> list[Any]:
        self._directory.refresh_all()
        lists = side_by_side(lambda number: self._peers.tell(number, op, list[item_type]), self._directory.claims())
        return list(chain.from_iterable(lists))

    def _ask_holders(self, query: Query, stream: str, arguments: dict[str, Any], max_bytes: int | None) -> Any:
        holders = self._directory.holders(stream)
        if len(holders) == 1:
            return self._peers.ask(holders[0], {"op": query.name, "stream": stream, **arguments}, query.result_type)
        for depth in Depth:
            parts = self._fetch(holders, stream, depth, arguments, max_bytes or MAX_REPLY_BYTES)
            if not parts:
                raise self._directory.unknown(stream)
            try:
                return self._compute(query, parts, arguments, max_bytes)
            except TooShallowError:
                continue
        raise AssertionError(f"{query.name} reads more than its stream")

    def _fetch(
        self, holders: list[int], stream: str, depth: Depth, arguments: dict[str, Any], max_bytes: int
    ) -> dict[int, Source]:
        """Each partition's part of the stream, the one with the earliest rows first."""
        span = {name: arguments.get(name) for name in ("start", "end")}

        def fetch(number: int) -> Excerpt | None:
            room = max_bytes // len(holders)
            found: Excerpt | None = self._peers.tell(
                number, "excerpt", Excerpt, stream=stream, depth=int(depth), max_bytes=room, **span
            )
            return found

        excerpts = zip(holders, side_by_side(fetch, holders), strict=True)
        replays = {number: Replay(found) for number, found in excerpts if found is not None}
        parts = {number: Source(replay, catalog.require(replay, stream)) for number, replay in replays.items()}
        return dict(sorted(parts.items(), key=lambda item: item[1].state.first_time))

    def _compute(self, query: Query, parts: dict[int, Source], arguments: dict[str, Any], max_bytes: int | None) -> Any:
        source = Joined(list(parts.values()), max_bytes)
        outcome = query.compute(source, **arguments)
        return self._save(outcome, source, list(parts)) if query.writes else outcome

    def _save(self, change: Callable[[Transaction], Any], source: Source, holders: list[int]) -> Any:
        """What a query saves is worked out once, and kept on every partition."""
        draft = _Draft(source)
        result = change(draft)
        for number in holders:
            self._peers.tell(number, "save", None, stream=source.definition.name, records=draft.records)
        return result


class _Draft(Transaction):
    """Reads a stream, and only notes what is written to it."""

    def __init__(self, source: Source) -> None:
        self.records: list[tuple[str, str | None]] = []
        self._snapshot, self._prefix = source.snapshot, source.definition.prefix

    def get(self, key: bytes) -> memoryview | None:
        return self._snapshot.get(key)

    def put(self, key: bytes, value: bytes) -> None:
        self.records.append((self._shortened(key), base64.b64encode(value).decode()))

    def delete(self, key: bytes) -> None:
        self.records.append((self._shortened(key), None))

    def _shortened(self, key: bytes) -> str:
        assert key.startswith(self._prefix)
        return base64.b64encode(key.removeprefix(self._prefix)).decode()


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

"""What the page shows beside the queries: each stream's state, and why messages were rejected."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from anyio import to_thread

from ...errors import UnknownStreamError
from ...kafka.connection import Connection
from ...monitoring.roster import ALL_BASELINES, BaselineState
from ...protocol.encoding import Pieces
from ...protocol.messages import pack_result
from ...queries.listing import STREAM_INFO, STREAMS, StreamInfo
from ...times import Time
from ..ingest.dead_letters.causes import by_cause
from ..ingest.dead_letters.resending import open_letters
from .answering import Answerer

T = TypeVar("T")

_LIVE = np.timedelta64(5, "m")  # a stream is live if its last row is younger
_LAGGING_MESSAGES = 1000
_LAGGING = np.timedelta64(10, "s")
_REUSE = 20  # an answer is reused for so many times the time that it took, so polling takes a twentieth of a core
_MOST_REUSE_SECONDS = 30.0
_MOST_LETTERS = 100_000
_MOST_CAUSES = 100
_KAFKA_SECONDS = 10.0


@dataclass(frozen=True)
class StreamStatus:
    """A stream in the page's list. `lag`, `rejected` and `lost` are those of its topics."""

    name: str
    state: str  # "alarm", "lagging", "live", "idle" or "empty"
    n_rows: int
    n_sensors: int
    first_time: Time | None
    last_time: Time | None
    topics: list[str]
    lag: int
    rejected: int
    lost: int
    alarms: list[str]  # the baselines that are in alarm
    sensors: list[str] | None  # only when one stream is asked for


@dataclass(frozen=True)
class ServerStatus:
    """The result of GET /api/status."""

    now: np.datetime64
    read_only: bool
    has_kafka: bool  # so GET /api/rejected has causes
    streams: list[StreamStatus]


class Rejections(NamedTuple):
    """The result of GET /api/rejected."""

    causes: list[dict[str, Any]]  # as `zoomsvd dead-letters --json` lists them
    complete: bool  # all dead letters were read, and all causes are listed


class SharedAnswer(Generic[T]):
    """An answer that all clients share. It is made again when it is stale, which is soon if it is quick to make."""

    def __init__(self, make: Callable[[], Awaitable[T]]) -> None:
        self._make, self._fresh_until = make, 0.0
        self._making: asyncio.Task[T] | None = None

    async def get(self) -> T:
        """Those who ask while it is being made share its outcome, also if that is an error."""
        if self._making is None or (self._making.done() and time.monotonic() >= self._fresh_until):
            self._fresh_until, self._making = 0.0, asyncio.create_task(self._make_anew())
        return await asyncio.shield(self._making)

    def forget(self) -> None:
        self._making = None

    async def _make_anew(self) -> T:
        began = time.monotonic()
        answer = await self._make()
        self._fresh_until = time.monotonic() + min(_REUSE * (time.monotonic() - began), _MOST_REUSE_SECONDS)
        return answer


class Inventory:
    """The streams and their baselines at one moment."""

    def __init__(self, streams: list[StreamInfo], baselines: list[BaselineState], **server: bool) -> None:
        self.streams = {info.name: info for info in streams}
        self.baselines: dict[str, list[BaselineState]] = {}
        for baseline in baselines:
            self.baselines.setdefault(baseline.stream, []).append(baseline)
        self._now, self._server = np.datetime64(time.time_ns(), "ns"), server

    @classmethod
    async def take(cls, answerer: Answerer, **server: bool) -> "Inventory":
        """`server` are the fields of `ServerStatus` that never change."""
        inventory = cls(await answerer.ask(STREAMS, {}), await answerer.ask(ALL_BASELINES, {}), **server)
        await to_thread.run_sync(lambda: inventory.reply)
        return inventory

    @classmethod
    async def reply_for(cls, answerer: Answerer, stream: str, **server: bool) -> Pieces:
        """One stream's status, as of now. That of thousands is reused for too long to follow live rows by."""
        if not (found := await answerer.ask(STREAM_INFO, {"name": stream})):
            raise UnknownStreamError(f"there is no stream {stream!r:.200}")
        inventory = cls(found, await answerer.ask(ALL_BASELINES, {"name": stream}), **server)
        return inventory._reply([inventory._status(info, info.sensors) for info in found])

    @cached_property
    def reply(self) -> Pieces:
        """The status of all streams."""
        return self._reply([self._status(info, None) for info in self.streams.values()])

    def _reply(self, streams: list[StreamStatus]) -> Pieces:
        return pack_result(ServerStatus(now=self._now, streams=streams, **self._server), as_json=True)

    def _status(self, info: StreamInfo, sensors: list[str] | None) -> StreamStatus:
        alarms = [each.name for each in self.baselines.get(info.name, ()) if each.alarm_since is not None]
        state = "alarm" if alarms else _state(info, self._now)
        return StreamStatus(
            name=info.name,
            state=state,
            n_rows=info.n_rows,
            n_sensors=len(info.sensors),
            first_time=info.first_time,
            last_time=info.last_time,
            topics=info.topics,
            lag=info.lag,
            rejected=info.rejected,
            lost=info.lost,
            alarms=alarms,
            sensors=sensors,
        )


def _state(info: StreamInfo, now: np.datetime64) -> str:
    if not isinstance(last := info.last_time, np.datetime64):
        return "idle" if info.n_rows else "empty"
    # A busy topic always has messages waiting, so those alone are no lag.
    if info.lag >= _LAGGING_MESSAGES and last < now - _LAGGING:
        return "lagging"
    return "live" if last > now - _LIVE else "idle"


def rejections(connection: Connection | None) -> Rejections:
    """The commonest causes among the dead letters. Without Kafka there are none to read."""
    if connection is None:
        return Rejections([], complete=False)
    causes = by_cause(islice(open_letters(connection, _KAFKA_SECONDS, lambda record, why: None), _MOST_LETTERS))
    is_complete = len(causes) <= _MOST_CAUSES and sum(cause["count"] for cause in causes) < _MOST_LETTERS
    return Rejections(causes[:_MOST_CAUSES], is_complete)

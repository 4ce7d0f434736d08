"""From a request's record to its reply, with no Kafka client in sight."""

import logging
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from threading import Event
from typing import Any, Protocol

from ...budget import Budget, Cost, OverBudgetError
from ...errors import BadRequestError, TooLargeError, ZoomSVDError
from ...kafka.envelope import MAX_WORK, TIMEOUT, ReturnAddress, seconds_in
from ...limits import MAX_QUERY_MEMORY_BYTES, MAX_QUERY_SECONDS, MAX_REPLY_BYTES
from ...protocol import operations  # noqa: F401  fills QUERIES
from ...protocol.encoding import Pieces
from ...protocol.messages import MAX_REQUEST_BYTES, is_json, pack_error, pack_result, unpack_request
from ...queries.listing import LISTINGS
from ...queries.operation import QUERIES, Query
from ...queries.pooling import POOL, SHARE
from ...queries.results import PCAResult
from ..runtime import metrics

LIGHT, MEDIUM, HEAVY = range(3)
# What a request may cost in each tier. A tier has threads of its own, so no request waits for a much larger one.
TIER_LIMITS = (
    Cost(work=0.1, memory=64 * 2**20, answer=4 * 2**20),
    Cost(work=5, memory=512 * 2**20, answer=64 * 2**20),
    Cost(MAX_QUERY_SECONDS, MAX_QUERY_MEMORY_BYTES, MAX_REPLY_BYTES),
)
LIGHT_REQUEST_BYTES = 64 * 2**10  # unpacking can take 70 times a request's size
_JSON_GROWTH = 3  # a float64 takes up to 24 characters
_STRAY_LOG_SECONDS = 10.0

log = logging.getLogger("zoomsvd")


@dataclass(frozen=True)
class Request:
    value: bytes
    headers: Mapping[str, bytes]
    read_at: float = field(default_factory=time.monotonic)

    def deadline(self) -> float:
        """When its asker stops waiting, at the latest, by `time.monotonic`. Infinity if it does not say."""
        return self.read_at + seconds_in(self.headers, TIMEOUT)


@dataclass(frozen=True)
class Reply:
    """`envelope.cut` makes records of the pieces."""

    address: ReturnAddress
    pieces: Pieces

    @property
    def size(self) -> int:
        return sum(map(len, self.pieces))


class Answers(Protocol):
    """A Store, or what stands for several."""

    def _answer(self, query: Query, stream: str, arguments: dict[str, Any], budget: Budget) -> Any: ...
    def _answer_pool(self, arguments: dict[str, Any], budget: Budget) -> PCAResult: ...
    def _answer_listing(self, op: str, budget: Budget) -> Any: ...


class Responder:
    """Answers from one store. Whatever a request holds, the outcome is a reply and not an exception."""

    def __init__(self, store: Answers, replies_topic: str, cpu_clock: Callable[[], float] = time.thread_time) -> None:
        self._store = store
        self._replies_topic = replies_topic
        self._cpu_clock = cpu_clock
        self._cancelled = Event()
        self._stray_log_due = -math.inf

    def respond(self, request: Request, tier: int = HEAVY) -> Reply | int:
        """The reply, or the higher tier that the request turns out to belong to."""
        try:
            return self._respond(request, tier)
        except OverBudgetError as error:
            limits = _limits(request)
            for higher in range(tier + 1, len(limits)):
                if error.cost.is_within(limits[higher]):
                    return higher
            return self.refuse(request, OverBudgetError(error.cost, limits[-1]))
        except ZoomSVDError as error:
            return self.refuse(request, error)
        except MemoryError:
            lack = TooLargeError("the worker has too little memory for this answer; ask for fewer rows")
            return self.refuse(request, lack)
        except Exception as error:
            log.exception("failed to answer the request %.200r", request.value[:200])
            return self.refuse(request, ZoomSVDError(f"the worker failed with {type(error).__name__}; see its log"))

    def cancel(self) -> None:
        """End the queries that are running, and any later ones, with `not_ready`."""
        self._cancelled.set()

    def refuse(self, request: Request, error: ZoomSVDError) -> Reply:
        """An error reply, to the request's own address if that is valid."""
        try:
            address = ReturnAddress.read(request.headers, self._replies_topic)
        except BadRequestError as fault:
            return self.refuse_address(request, fault)
        metrics.refused(error)
        return Reply(address, pack_error(error, is_json(request.value)))

    def refuse_address(self, request: Request, error: ZoomSVDError) -> Reply:
        """An error reply on the default topic."""
        metrics.refused(error)
        address = ReturnAddress.default(request.headers, self._replies_topic)
        return Reply(address, pack_error(error, is_json(request.value)))

    def _respond(self, request: Request, tier: int) -> Reply:
        began = time.perf_counter()
        address = ReturnAddress.read(request.headers, self._replies_topic)
        budget = Budget(_limits(request)[tier], request.deadline(), self._cancelled.is_set, self._cpu_clock)
        budget.check_wanted()
        if tier == LIGHT and LIGHT_REQUEST_BYTES < len(request.value) <= MAX_REQUEST_BYTES:
            raise OverBudgetError(Cost(), budget.limit)
        entries = self._unpack(request)
        op = entries.get("op", "")
        reply = Reply(address, pack_result(self._answer(entries, budget), is_json(request.value), budget.check_wanted))
        if reply.size > MAX_REPLY_BYTES:
            raise TooLargeError(f"the reply has {reply.size:,} bytes; the limit is {MAX_REPLY_BYTES:,}")
        metrics.answered(op, time.perf_counter() - began)
        return reply

    def _unpack(self, request: Request) -> dict[str, Any]:
        """Whoever wrote a record that is no request will hardly read its error reply, so it is logged too."""
        try:
            entries = unpack_request(request.value)
            if "op" not in entries:
                raise _unknown_op(None)
        except ZoomSVDError as error:
            if time.monotonic() >= self._stray_log_due:
                self._stray_log_due = time.monotonic() + _STRAY_LOG_SECONDS
                log.warning("skipped a record that is no request (%s): %r", error, request.value[:60])
            raise
        return entries

    def _answer(self, entries: dict[str, Any], budget: Budget) -> Any:
        op = entries.pop("op")
        if not isinstance(op, str):
            raise _unknown_op(op)
        if op in LISTINGS:
            if entries:
                raise BadRequestError(f"{op} takes no other entry, but found {next(iter(entries))!r:.60}")
            return self._store._answer_listing(op, budget)
        if op == POOL.name:
            POOL.check_names(entries)
            return self._store._answer_pool(entries, budget)
        if (query := SHARE if op == SHARE.name else QUERIES.get(op)) is None:
            raise _unknown_op(op)
        stream = entries.pop("stream", None)
        if not isinstance(stream, str):
            raise BadRequestError(f"{op} needs the entry stream, a stream's name, not {stream!r:.60}")
        query.check_names(entries)
        return self._store._answer(query, stream, entries, budget)


def _limits(request: Request) -> list[Cost]:
    """Those of the tiers that are open to a request."""
    most_work = max(seconds_in(request.headers, MAX_WORK), TIER_LIMITS[LIGHT].work)
    growth = _JSON_GROWTH if is_json(request.value) else 1
    return [replace(limit, answer=limit.answer // growth) for limit in TIER_LIMITS if limit.work <= most_work]


def _unknown_op(op: object) -> BadRequestError:
    return BadRequestError(f"op must be one of {', '.join([*LISTINGS, *QUERIES, POOL.name])}, not {op!r:.60}")

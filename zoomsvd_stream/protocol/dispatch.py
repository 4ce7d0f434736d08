"""From a request's bytes to its reply's, within a tier's limits. Any transport can use it."""

import logging
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from threading import Event
from types import UnionType
from typing import Any, NamedTuple, Union, get_args, get_origin

from ..budget import Budget, Cost, OverBudgetError
from ..errors import BadRequestError, TooLargeError, ZoomSVDError
from ..limits import MAX_REPLY_BYTES
from ..queries.operation import Arguments, Operation, Scope
from ..queries.pooling import SHARE
from ..times import anchor_times
from .backend import Backend
from .encoding import Pieces
from .messages import MAX_REQUEST_BYTES, is_json, pack_error, pack_result, unpack_request
from .operations import OPERATIONS
from .tiers import HEAVY, LIGHT, TIER_LIMITS

LIGHT_REQUEST_BYTES = 64 * 2**10  # unpacking can take 70 times a request's size
# In JSON an answer is three times as large, as a float64 takes up to 24 characters.
_JSON_LIMITS = tuple(replace(limit, answer=limit.answer // 3) for limit in TIER_LIMITS)

log = logging.getLogger("zoomsvd")


class Answer(NamedTuple):
    """An encoded reply, and what a transport needs for its status and its metrics."""

    pieces: Pieces
    op: str = ""  # of a request that succeeded
    error: ZoomSVDError | None = None
    is_stray: bool = False  # the bytes were no request at all


def refusal(request: bytes, error: ZoomSVDError, is_stray: bool = False) -> Answer:
    """An error reply, in the request's own format."""
    return Answer(pack_error(error, is_json(request)), error=error, is_stray=is_stray)


class Dispatcher:
    """Answers requests from one backend. Whatever a request holds, the outcome is a reply and not an exception.

    `peer_operations` is for the topic between a cluster's nodes. Without it, only the public table can be reached.
    """

    def __init__(
        self,
        backend: Backend,
        peer_operations: Mapping[str, Operation] | None = None,
        cpu_clock: Callable[[], float] = time.thread_time,
    ) -> None:
        self._backend, self._peer_operations, self._cpu_clock = backend, peer_operations, cpu_clock
        self._cancelled = Event()

    def answer(
        self, request: bytes, tier: int = HEAVY, deadline: float = math.inf, max_work: float = math.inf
    ) -> Answer | int:
        """The answer, or the higher tier that the request turns out to need.

        `deadline`, by `time.monotonic`, is when the caller stops waiting. Tiers that allow over `max_work` seconds
        are closed to the request.
        """
        limits = _limits(request, max_work)
        try:
            return self._answer(request, tier, Budget(limits[tier], deadline, self._cancelled.is_set, self._cpu_clock))
        except OverBudgetError as error:
            for higher in range(tier + 1, len(limits)):
                if error.cost.is_within(limits[higher]):
                    return higher
            return refusal(request, OverBudgetError(error.cost, limits[-1]))
        except ZoomSVDError as error:
            return refusal(request, error)
        except MemoryError:
            lack = TooLargeError("the worker has too little memory for this answer; ask for fewer rows")
            return refusal(request, lack)
        except Exception as error:
            log.exception("failed to answer the request %.200r", request[:200])
            return refusal(request, ZoomSVDError(f"the worker failed with {type(error).__name__}; see its log"))

    def cancel(self) -> None:
        """End the queries that are running, and any later ones, with `not_ready`."""
        self._cancelled.set()

    def _answer(self, request: bytes, tier: int, budget: Budget) -> Answer:
        """Decode, run and encode. Raises OverBudgetError if the request does not fit in this tier."""
        budget.check_wanted()
        if tier == LIGHT and LIGHT_REQUEST_BYTES < len(request) <= MAX_REQUEST_BYTES:
            raise OverBudgetError(Cost(), budget.limit)  # an empty cost fits the next tier, so it moves there
        try:
            entries = unpack_request(request)
        except ZoomSVDError as error:
            return refusal(request, error, is_stray=True)
        if "op" not in entries:
            return refusal(request, _unknown_op(None, OPERATIONS), is_stray=True)
        operation, arguments = resolve(entries, self._peer_operations)
        pieces = pack_result(self._backend.run(operation, arguments, budget), is_json(request), budget.check_wanted)
        if (size := sum(map(len, pieces))) > MAX_REPLY_BYTES:
            raise TooLargeError(f"the reply has {size:,} bytes; the limit is {MAX_REPLY_BYTES:,}")
        return Answer(pieces, operation.name)


def resolve(entries: Arguments, peer_operations: Mapping[str, Operation] | None = None) -> tuple[Operation, Arguments]:
    """A request's operation, and its other entries. Refuses an entry that is unknown or missing.

    A request with the entry `partition` is looked up in `peer_operations`, if there are any.
    """
    table = peer_operations if peer_operations and entries.get("partition") is not None else OPERATIONS
    arguments = dict(entries)
    op = arguments.pop("op", None)
    if not (isinstance(op, str) and op in table):
        raise _unknown_op(op, table)
    operation = table[op]
    arguments = anchor_times(_without_unset(operation, arguments))
    own = dict(arguments)
    if table is peer_operations:
        del own["partition"]
    elif operation.scope is Scope.STREAM and not isinstance(stream := own.pop("stream", None), str):
        raise BadRequestError(f"{op} needs the entry stream, a stream's name, not {stream!r:.60}")
    _check_names(operation, own)
    if table is peer_operations:  # a public operation checks its own arguments; these rely on their annotations
        for name, value in own.items():
            if not _has_type(value, operation.signature.parameters[name].annotation):
                raise BadRequestError(f"{op}: {name} cannot be {value!r:.60}")
    return operation, arguments


def _without_unset(operation: Operation, arguments: Arguments) -> Arguments:
    """A null counts as left out: Java sends one for each unset field, also for those of other operations.

    An argument that has no default keeps its null, which for `start` or `end` means an open side.
    """
    return {name: value for name, value in arguments.items() if value is not None or name in operation.required}


def _check_names(operation: Operation, arguments: Arguments) -> None:
    try:
        operation.check_names(arguments)
    except TypeError as error:
        takes = ", ".join(operation.signature.parameters) or "no other entry"
        raise BadRequestError(f"{operation.name}: {error!s:.200}; it takes {takes}") from None


def _has_type(value: Any, hint: Any) -> bool:
    """Whether a request's value fits a class, a list or dict of such, or a union."""
    kind, parts = get_origin(hint) or hint, get_args(hint)
    if kind in (Union, UnionType):
        return any(_has_type(value, part) for part in parts)
    if kind in (list, dict) and isinstance(value, kind):
        return all(_has_type(item, parts[-1]) for item in (value.values() if kind is dict else value))
    return isinstance(value, kind)


def _limits(request: bytes, max_work: float) -> list[Cost]:
    """The limits of the tiers that are open to a request."""
    max_work = max(max_work, TIER_LIMITS[LIGHT].work)
    return [limit for limit in (_JSON_LIMITS if is_json(request) else TIER_LIMITS) if limit.work <= max_work]


def _unknown_op(op: object, table: Mapping[str, Operation]) -> BadRequestError:
    names = [name for name in table if name != SHARE.name]  # which is only a step of `pool`
    return BadRequestError(f"op must be one of {', '.join(names)}, not {op!r:.60}")

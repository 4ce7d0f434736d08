"""From a request's record to its reply, with no Kafka client in sight."""

import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from ..analysis import queries  # noqa: F401  fills QUERIES
from ..analysis.listing import PartitionInfo, StreamInfo
from ..analysis.pooling import POOL, SHARE
from ..analysis.query import QUERIES, Query
from ..analysis.results import PCAResult
from ..errors import BadRequestError, TooLargeError, ZoomSVDError
from ..kafka.envelope import ReturnAddress
from ..kafka.messages import MAX_REQUEST_BYTES, is_json, pack_error, pack_result, unpack_request
from ..kafka.wire import Pieces
from ..limits import MAX_REPLY_BYTES
from . import metrics

LIGHT_REQUEST_BYTES = 64 * 2**10  # unpacking can take 70 times a request's size
LIGHT_REPLY_BYTES = 4 * 2**20
_JSON_GROWTH = 3  # a float64 takes up to 24 characters
_LISTINGS = ("streams", "partitions")

log = logging.getLogger("zoomsvd")


@dataclass(frozen=True)
class Request:
    value: bytes
    headers: Mapping[str, bytes]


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

    def streams(self) -> list[StreamInfo]: ...
    def partitions(self) -> list[PartitionInfo]: ...
    def _answer(self, query: Query, stream: str, arguments: dict[str, Any], max_bytes: int | None = None) -> Any: ...
    def _answer_pool(self, arguments: dict[str, Any]) -> PCAResult: ...


class Responder:
    """Answers from one store. Whatever a request holds, the outcome is a reply and not an exception."""

    def __init__(self, store: Answers, replies_topic: str) -> None:
        self._store = store
        self._replies_topic = replies_topic

    def respond(self, request: Request) -> Reply:
        try:
            return self._respond(request, MAX_REPLY_BYTES)
        except TooLargeError as error:
            return self.refuse(request, error)

    def respond_if_light(self, request: Request) -> Reply | None:
        """The reply, or at once None if it would take much memory."""
        if LIGHT_REQUEST_BYTES < len(request.value) <= MAX_REQUEST_BYTES:
            return None
        try:
            return self._respond(request, LIGHT_REPLY_BYTES)
        except TooLargeError as error:
            return self.refuse(request, error) if len(request.value) > MAX_REQUEST_BYTES else None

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

    def _respond(self, request: Request, max_bytes: int) -> Reply:
        as_json, began = is_json(request.value), time.perf_counter()
        try:
            address = ReturnAddress.read(request.headers, self._replies_topic)
            entries = unpack_request(request.value)
            op = entries.get("op", "")
            result = self._answer(entries, max_bytes // _JSON_GROWTH if as_json else max_bytes)
            reply = Reply(address, pack_result(result, as_json))
            if reply.size > MAX_REPLY_BYTES:
                raise TooLargeError(f"the reply has {reply.size:,} bytes; the limit is {MAX_REPLY_BYTES:,}")
            metrics.answered(op, time.perf_counter() - began)
            return reply
        except TooLargeError:
            raise
        except ZoomSVDError as error:
            return self.refuse(request, error)
        except MemoryError:
            raise TooLargeError("the worker has too little memory for this answer; ask for fewer rows") from None
        except Exception as error:
            log.exception("failed to answer the request %.200r", request.value[:200])
            return self.refuse(request, ZoomSVDError(f"the worker failed with {type(error).__name__}; see its log"))

    def _answer(self, entries: dict[str, Any], max_bytes: int) -> Any:
        op = entries.pop("op", None)
        if op in _LISTINGS:
            if entries:
                raise BadRequestError(f"{op} takes no other entry, but found {next(iter(entries))!r:.60}")
            return getattr(self._store, op)()
        if op == POOL.name:
            POOL.check_names(entries)
            return self._store._answer_pool(entries)
        if not isinstance(op, str) or (query := SHARE if op == SHARE.name else QUERIES.get(op)) is None:
            raise BadRequestError(f"op must be one of {', '.join([*_LISTINGS, *QUERIES, POOL.name])}, not {op!r:.60}")
        stream = entries.pop("stream", None)
        if not isinstance(stream, str):
            raise BadRequestError(f"{op} needs the entry stream, a stream's name, not {stream!r:.60}")
        query.check_names(entries)
        return self._store._answer(query, stream, entries, max_bytes)

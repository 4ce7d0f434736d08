"""Replies and errors as HTTP responses, and a request's body."""

from starlette.requests import Request
from starlette.responses import Response

from ...errors import BadRequestError, TooLargeError, ZoomSVDError
from ...protocol.encoding import Pieces
from ...protocol.messages import MAX_REQUEST_BYTES, pack_error

# By an error's code. Any other is the server's own fault: 500.
STATUSES = {
    "bad_request": 400,
    "bad_row": 400,
    "pruned": 400,
    "unauthorized": 401,
    "forbidden": 403,
    "unknown_stream": 404,
    "empty_range": 404,
    "too_large": 413,
    "not_ready": 503,
    "timeout": 503,
    "store_full": 503,
}
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "1"}}


class UnauthorizedError(BadRequestError):
    """The token is missing or wrong."""

    code = "unauthorized"


class ForbiddenError(BadRequestError):
    """The request comes from another site, or would change a store that is served read-only."""

    code = "forbidden"


def status_of(error: ZoomSVDError | None) -> int:
    return 200 if error is None else STATUSES.get(error.code, 500)


def json_response(pieces: Pieces, status: int = 200) -> Response:
    return Response(b"".join(pieces), status, _HEADERS.get(status), "application/json")


def error_response(error: ZoomSVDError, status: int | None = None) -> Response:
    """The request topic's error reply."""
    return json_response(pack_error(error, as_json=True), status or status_of(error))


async def read_body(request: Request) -> bytes:
    """Stops reading at the request topic's limit."""
    body, announced = bytearray(), int(request.headers.get("content-length", 0))
    if announced <= MAX_REQUEST_BYTES:
        async for chunk in request.stream():
            body += chunk
            if len(body) > MAX_REQUEST_BYTES:
                break
        else:
            return bytes(body)
    raise TooLargeError(f"a request may have at most {MAX_REQUEST_BYTES:,} bytes")

"""The bytes of a request and of its reply, whichever transport carries them."""

import json
import re
from collections.abc import Callable, Iterable, Mapping
from datetime import date
from numbers import Integral, Real
from typing import Any, get_origin

import msgpack
import numpy as np

from ..errors import BadRequestError, TooLargeError, ZoomSVDError, error_from_code
from ..queries.caveats import Caveat, WarnedList
from ..times import EARLIEST, LATEST, to_nanoseconds
from .encoding import Pieces, from_msgpack, to_json, to_msgpack

MAX_REQUEST_BYTES = 2**20
_MAX_DEPTH = 8
_TOO_DEEP = f"a request may be nested at most {_MAX_DEPTH} deep"
# No msgpack map starts with any of these bytes.
_JSON_START = re.compile(rb"(\xef\xbb\xbf)?\s{0,4096}[{\[]")
_REPLY_START = re.compile(rb"[\x82-\x8f]\xa2ok[\xc2\xc3]")


def is_json(request: bytes) -> bool:
    return _JSON_START.match(request) is not None


def pack_request(entries: Mapping[str, Any]) -> bytes:
    """Encode a request as msgpack. A value may come back as another type, but means the same to a query.

    >>> unpack_request(pack_request({"op": "pca", "start": date(2026, 3, 1), "k": np.int8(2)}))
    {'op': 'pca', 'start': np.datetime64('2026-03-01T00:00:00.000000000'), 'k': 2}
    """
    packer = msgpack.Packer(default=_simplify_argument)
    pieces = [packer.pack_map_header(len(entries))]
    for name, value in entries.items():
        try:
            pieces += packer.pack(name), packer.pack(value)
        except (TypeError, ValueError, OverflowError) as error:
            raise BadRequestError(f"{name}: {error}") from None
    request = b"".join(pieces)
    _check_size(request)
    return request


def unpack_request(request: bytes) -> dict[str, Any]:
    """Decode a request in msgpack or JSON. The bytes are not trusted: size, depth and text are checked."""
    _check_size(request)
    form = "JSON" if is_json(request) else "msgpack"
    try:
        if form == "JSON":
            entries = json.loads(request.decode("utf-8-sig"), object_pairs_hook=_as_map)
        else:
            entries = msgpack.unpackb(request, object_pairs_hook=_as_map)
        if not isinstance(entries, dict):
            raise BadRequestError('a request must be a map, such as {"op": "streams"}')
        return {name: _argument(value, 1) for name, value in entries.items()}
    except BadRequestError:
        raise
    except (RecursionError, msgpack.StackError):
        raise BadRequestError(_TOO_DEEP) from None
    except msgpack.ExtraData:
        raise BadRequestError("a request must be one msgpack or JSON map, with nothing after it") from None
    except ValueError as error:
        raise BadRequestError(f"the request is not valid {form}: {str(error) or 'unknown type byte':.200}") from None


def pack_result(result: Any, as_json: bool, check: Callable[[], None] = lambda: None) -> Pieces:
    """A successful reply. `check` is called while JSON is being written, and may raise to stop that."""
    reply = {"ok": True, "result": result}
    if isinstance(result, WarnedList):
        reply["warnings"] = result.warnings
    return to_json(reply, check) if as_json else to_msgpack(reply)


def pack_error(error: ZoomSVDError, as_json: bool) -> Pieces:
    message = str(error).encode(errors="backslashreplace").decode()
    return (to_json if as_json else to_msgpack)({"ok": False, "error": {"code": error.code, "message": message}})


def is_reply(start: bytes) -> bool:
    """Whether a value begins as every msgpack reply does: a map whose first entry is `ok`."""
    return _REPLY_START.match(start) is not None


def unpack_reply(reply: bytes, result_type: Any) -> Any:
    """Return a msgpack reply's result, or raise its error."""
    try:
        entries = msgpack.unpackb(reply)
        if entries["ok"]:
            result = from_msgpack(result_type, entries["result"])
            if get_origin(result_type) is WarnedList:
                return WarnedList(result, from_msgpack(list[Caveat], entries.get("warnings", [])))
            return result
        error = error_from_code(entries["error"]["code"], entries["error"]["message"])
    except (LookupError, TypeError, ValueError, OverflowError, RecursionError, SyntaxError) as fault:
        # numpy raises SyntaxError for some malformed dtypes
        raise ZoomSVDError(f"cannot read the reply ({fault!r:.200}); is the worker an older version?") from None
    raise error


def _check_size(request: bytes) -> None:
    if len(request) > MAX_REQUEST_BYTES:
        raise TooLargeError(f"the request has {len(request):,} bytes; the limit is {MAX_REQUEST_BYTES:,}")


def _simplify_argument(value: Any) -> Any:
    """An argument in a type that msgpack knows. A number or text stays as it is: only the stream knows its unit."""
    if isinstance(value, np.datetime64 | date):
        return msgpack.Timestamp.from_unix_nano(to_nanoseconds(value))
    if isinstance(value, np.bool_):
        return bool(value)
    if isinstance(value, Real) and not isinstance(value, np.timedelta64):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, Iterable):
        return list(value)
    raise TypeError(f"{value!r:.60} cannot be sent in a request")


def _as_map(pairs: Iterable[tuple[str | bytes, Any]]) -> dict[str, Any]:
    entries = {}
    for key, value in pairs:
        if (name := _text(key)) in entries:
            raise BadRequestError(f"the request has the entry {name!r:.60} twice")
        entries[name] = value
    return entries


def _text(value: str | bytes) -> str:
    """Valid text, or ValueError. Some encoders send text as bin, and JSON can spell half a surrogate pair."""
    return (value if isinstance(value, bytes) else value.encode()).decode()


def _argument(value: Any, depth: int) -> Any:
    """A request's value with its text decoded and its timestamps converted. Refuses deep nesting."""
    if depth > _MAX_DEPTH:
        raise BadRequestError(_TOO_DEEP)
    if isinstance(value, str | bytes):
        return _text(value)
    if isinstance(value, list):
        return [_argument(item, depth + 1) for item in value]
    if isinstance(value, dict):
        return {name: _argument(item, depth + 1) for name, item in value.items()}
    if isinstance(value, msgpack.Timestamp):
        if not EARLIEST <= value.to_unix_nano() <= LATEST:
            raise BadRequestError(f"the timestamp of {value.seconds} s is outside the years 1678 to 2261")
        return np.datetime64(value.to_unix_nano(), "ns")
    if isinstance(value, msgpack.ExtType):
        raise BadRequestError(f"msgpack's extension type {value.code} means nothing in a request")
    return value

"""What the readers of formats that are built on JSON have in common."""

import json
from typing import Any, TypeGuard

from ....errors import BadRowError

# [stream or None, nanoseconds since 1970 or None, {sensor: value}], as `Conversions.readings` describes them.
Readings = list[tuple[str | None, int | None, dict[str, Any]]]

_LATEST_SECONDS = 9e9  # int64 nanoseconds end a little later


def loaded(text: bytes) -> Any:
    """The JSON as Python objects. None if it is malformed: the compiled decoder then says where."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


def lone_integer(number: int) -> bytes:
    """As a whole message in msgpack. In its shortest form it may be one byte, which would be taken for text."""
    return b"\xd3" + number.to_bytes(8, signed=True)


def is_number(value: object) -> TypeGuard[int | float]:
    return type(value) in (int, float)


def are_maps(document: object) -> TypeGuard[list[dict[str, Any]]]:
    return isinstance(document, list) and bool(document) and all(isinstance(each, dict) for each in document)


def from_seconds(seconds: float, place: str) -> int:
    """Nanoseconds, rounded to the microsecond as any float time is."""
    if not abs(seconds) < _LATEST_SECONDS:
        raise BadRowError(f"{place}: need a time in seconds since 1970, found {seconds!r:.40}")
    whole, fraction = divmod(seconds, 1)
    return (int(whole) * 10**6 + round(fraction * 10**6)) * 1000

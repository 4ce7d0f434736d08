"""Results as msgpack and JSON, and back. A result is any nesting of dataclasses, NamedTuples, lists and dicts."""

import dataclasses
import json
import math
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from types import NoneType, UnionType
from typing import Any, TypeAlias, Union, get_args, get_origin, get_type_hints

import msgpack
import numpy as np
from numpy.typing import NDArray

from ..times import format_time

Pieces: TypeAlias = list[bytes | memoryview]  # an encoded value, to be read end to end

_BIN_32 = b"\xc6"
_LONG_ARRAY_BYTES = 2**16
_TIME = "datetime64[ns]"
_JSON_CHUNK_VALUES = 4096
_PLAIN_TYPES = (str, int, bool, NoneType)
_PACKED_WHOLE = frozenset({*_PLAIN_TYPES, float, list, np.datetime64})  # ruling out a Mapping takes longer
_compact_json = json.JSONEncoder(separators=(",", ":")).encode


def pack_array(array: NDArray[Any]) -> dict[str, Any]:
    """An array's map, for `msgpack.packb`. Its data is a view of the array where the layout allows.

    >>> packed = pack_array(np.array(["1970-01-01T00:00:01"], "datetime64[s]"))
    >>> {**packed, "data": packed["data"].hex()}
    {'dtype': '<i8', 'shape': [1], 'data': '00ca9a3b00000000', 'type': 'datetime64[ns]'}
    """
    if array.dtype.kind == "M":
        return {**pack_array(array.astype(_TIME, copy=False).view(np.int64)), "type": _TIME}
    flat = np.ascontiguousarray(array, array.dtype.newbyteorder("<")).reshape(-1)
    return {"dtype": flat.dtype.str, "shape": list(array.shape), "data": flat.data.cast("B")}


def to_msgpack(value: Any) -> Pieces:
    """A long array's piece is a view of it, so a reply takes no more memory than its result."""
    packer = msgpack.Packer(default=_simplify, strict_types=True, autoreset=False)
    pieces: Pieces = []
    _pack(value, packer, pieces)
    return [*pieces, packer.bytes()]


def _pack(value: Any, packer: msgpack.Packer, pieces: Pieces) -> None:
    """Adds to `pieces` all up to the end of the last long array, and leaves the rest in the packer."""
    if isinstance(value, np.ndarray):
        entries = pack_array(value)
        if value.nbytes < _LONG_ARRAY_BYTES:
            packer.pack(entries)
        else:
            _pack(entries, packer, pieces)
    elif isinstance(value, memoryview):
        pieces += packer.bytes() + _BIN_32 + len(value).to_bytes(4), value
        packer.reset()
    elif type(value) not in _PACKED_WHOLE and (fields := _fields(value)) is not None:
        packer.pack_map_header(len(fields))
        for name, field in fields.items():
            packer.pack(name)
            _pack(field, packer, pieces)
    else:
        packer.pack(value)


def from_msgpack(hint: Any, value: Any) -> Any:
    """Rebuild a result of the type `hint` from what `msgpack.unpackb` gave.

    Entries that the type has no field for are ignored, so that a newer worker may add some.
    """
    if not isinstance(value, (list, dict)):
        return np.datetime64(value.to_unix_nano(), "ns") if isinstance(value, msgpack.Timestamp) else value
    if isinstance(value, dict) and isinstance(value.get("data"), bytes):
        array = np.frombuffer(value["data"], value["dtype"]).reshape(value["shape"]).copy()
        return array.view(_TIME) if value.get("type") == _TIME else array
    kind, parts = _take_apart(hint)
    if isinstance(parts, dict):
        value = dict(value)
        return kind(**{name: from_msgpack(part, value[name]) for name, part in parts.items() if name in value})
    if isinstance(value, dict):
        return {name: from_msgpack(parts[-1], item) for name, item in value.items()}
    if kind is tuple:
        return tuple(from_msgpack(parts[index % len(parts)], item) for index, item in enumerate(value))
    return value if parts[0] is str else [from_msgpack(parts[0], item) for item in value]


def to_plain(value: Any) -> Any:
    """A result as JSON has it: nested lists, ISO 8601 times, and None for what is not finite.

    >>> to_plain({"s": np.array([2.0, np.nan]), "at": np.datetime64("2026-03-01T02:00")})
    {'s': [2.0, None], 'at': '2026-03-01T02:00:00Z'}
    """
    if type(value) in _PLAIN_TYPES:
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        finite = np.isfinite(value)
        return (value if finite.all() else np.where(finite, value.astype(object), np.array(None))).tolist()
    if isinstance(value, np.ndarray) and value.dtype.kind == "M" and value.ndim == 1:
        texts = np.datetime_as_string(value, "ns").tolist()  # `format_time`, for all at once
        return [None if text == "NaT" else text.rstrip("0").rstrip(".") + "Z" for text in texts]
    if (fields := _fields(value)) is not None:
        return {name: to_plain(field) for name, field in fields.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [to_plain(item) for item in value]
    if isinstance(value, np.datetime64):
        return None if np.isnat(value) else format_time(_nanoseconds(value))
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any, check: Callable[[], None] = lambda: None) -> Pieces:
    """`to_plain` as text, made piece by piece: a long array neither holds the GIL nor becomes one huge list.

    That can take seconds, so `check` is called for each piece, and may raise.
    """
    pieces: Pieces = []
    for piece in _json_pieces(value):
        check()
        pieces.append(piece.encode())
    return pieces


def _json_pieces(value: Any) -> Iterator[str]:
    if not _has_long_array(value):
        yield _dump(value)
    elif fields := _fields(value):
        for index, (name, field) in enumerate(fields.items()):
            yield ("," if index else "{") + json.dumps(name) + ":"
            yield from _json_pieces(field)
        yield "}"
    else:
        step = max(1, _JSON_CHUNK_VALUES * len(value) // value.size)
        for start in range(0, len(value), step):
            yield ("," if start else "[") + _dump(value[start : start + step])[1:-1]
        yield "]"


def _has_long_array(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.size > _JSON_CHUNK_VALUES
    fields = None if type(value) in _PLAIN_TYPES else _fields(value)
    return fields is not None and any(map(_has_long_array, fields.values()))


def _dump(value: Any) -> str:
    return _compact_json(to_plain(value))


def _fields(value: Any) -> Mapping[str, Any] | None:
    """The entries of whatever travels as a map."""
    kind: type = type(value)
    if (names := _field_names(kind)) is not None:
        return {name: getattr(value, name) for name in names}
    return value if isinstance(value, Mapping) else None


@cache
def _field_names(kind: type) -> tuple[str, ...] | None:
    if dataclasses.is_dataclass(kind):
        return tuple(field.name for field in dataclasses.fields(kind))
    return getattr(kind, "_fields", None) if issubclass(kind, tuple) else None


def _simplify(value: Any) -> Any:
    """One step towards the types that msgpack knows."""
    if isinstance(value, np.ndarray):
        return pack_array(value)
    if isinstance(value, np.datetime64):
        return msgpack.Timestamp.from_unix_nano(_nanoseconds(value))
    if isinstance(value, np.generic):
        return value.item()
    if (fields := _fields(value)) is not None:
        return dict(fields)
    if isinstance(value, tuple | list):
        return list(value)
    raise TypeError(f"a {type(value).__name__} has no form in a reply")


def _nanoseconds(time: np.datetime64) -> int:
    return int(np.array(time, _TIME).view(np.int64))


@cache
def _take_apart(hint: Any) -> tuple[Any, dict[str, Any] | tuple[Any, ...]]:
    """A container's class, and the hints of its fields by name or of its items."""
    parts = tuple(part for part in get_args(hint) if part not in (NoneType, ...))
    if get_origin(hint) in (Union, UnionType):
        return _take_apart(parts[0] if len(parts) == 1 else Any)
    if dataclasses.is_dataclass(hint) or hasattr(hint, "_fields"):
        return hint, get_type_hints(hint)
    return get_origin(hint) or hint, parts or (Any,)

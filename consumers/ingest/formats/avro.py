"""Avro, read by fastavro under a rewritten schema.

fastavro believes a message: five bytes can claim a billion nulls, and a recursive schema lets one nest until the stack
ends. Checking each value would be too slow. So the schema is rewritten once, and where it would allow too much it gets
a type that refuses to be read. The same hook, a logical type of our own, turns times and decimals into what the decoder
reads.

Most sensors' records are flat, and the compiled transcoder reads those several times as fast.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from io import BytesIO
from typing import Any, NamedTuple

from msgpack import Packer

from ...._ext.formats.flat_avro import FlatAvroTranscoder
from ...._ext.formats.wire_layout import AvroBranch, AvroField, AvroKind
from ....errors import BadRowError, NotReadyError, TooLargeError, ZoomSVDError
from .documents import lone_integer
from .logical_types import TIME_TYPES, VARIABLE_DECIMAL, Instant, decimal_value
from .registry import SchemaSource

_MAX_LEVELS = 32
_MAX_GROWTH = 4096  # bytes in memory for each byte of a message
_MAX_MEMORY_BYTES = 2**29  # for one message, if it grew as much as its schema allows
_VALUE_BYTES = 64  # about what a value takes as a Python object
_LEAST_BYTES = {"null": 0, "boolean": 1, "int": 1, "long": 1, "float": 4, "double": 8, "bytes": 1, "string": 1}
_NUMBERS = ("boolean", "int", "long", "float", "double")
_HOOK = "zoomsvd"
_FROM_A_FAULTY_SCHEMA = (AttributeError, LookupError, TypeError, ValueError, OverflowError, RecursionError)
_FLAT_KINDS = {
    "null": AvroKind.NULL,
    "boolean": AvroKind.BOOLEAN,
    "int": AvroKind.INTEGER,
    "long": AvroKind.INTEGER,
    "float": AvroKind.FLOAT,
    "double": AvroKind.DOUBLE,
    "string": AvroKind.STRING,
}

_TOO_DEEP = f"the Avro has more levels of nesting than the limit of {_MAX_LEVELS}"
_TOO_DENSE = "the Avro has values that take next to no bytes, so that a small message could claim any amount of memory"

AvroType = Any  # a name, a list or a map, as in a schema's JSON


class AvroSchema:
    def __init__(self, source: SchemaSource) -> None:
        try:
            import fastavro
            from fastavro.read import LOGICAL_READERS
            from fastavro.schema import SchemaParseException
        except ImportError:
            raise NotReadyError('Avro needs fastavro: in the clone, run pip install ".[avro]"') from None
        for kind in ("null", "int", "long", "bytes", "fixed", "record"):
            LOGICAL_READERS[f"{kind}-{_HOOK}"] = _apply_hook
        try:
            named: dict[str, AvroType] = {}
            for text in source.references.values():
                _resolved(json.loads(text), "", named)
            root = _resolved(json.loads(source.text), "", named)
            rewriter = _Rewriter(named)
            rewritten = rewriter.bounded(root, level=1, n_leading=1)
            self._schema = fastavro.parse_schema(rewritten)
            self._flat_fields = _flat_fields(rewritten)
        except (SchemaParseException, *_FROM_A_FAULTY_SCHEMA) as error:
            raise BadRowError(f"it is not valid Avro: {error!r:.200}") from None
        self._read, self._max_bytes = fastavro.schemaless_reader, int(_MAX_MEMORY_BYTES / rewriter.growth)

    def reader(self, indexes: bytes | None, value_name: str | None) -> Callable[[bytes], bytes]:
        """See `RegisteredSchema`."""
        if self._flat_fields is None:
            return self.library_reader()
        return FlatAvroTranscoder(self._flat_fields, self._max_bytes, fallback=self.library_reader())

    def library_reader(self) -> Callable[[bytes], bytes]:
        """The reader that uses only fastavro."""
        read, schema, max_bytes, pack = self._read, self._schema, self._max_bytes, Packer().pack

        def to_msgpack(body: bytes) -> bytes:
            if len(body) > max_bytes:
                raise TooLargeError(f"{len(body):,} bytes of Avro, over the limit of {max_bytes:,} for this schema")
            file = BytesIO(body)
            try:
                record = read(file, schema)
            except ZoomSVDError:
                raise
            except (EOFError, LookupError, ValueError, OverflowError):
                raise BadRowError("the Avro is cut short, or does not fit its schema") from None
            if file.tell() < len(body):
                raise BadRowError("the Avro does not fit its schema: more bytes follow its end")
            packed: bytes = lone_integer(record) if type(record) is int else pack(record)
            return packed

        return to_msgpack


def _flat_fields(rewritten: AvroType) -> list[AvroField] | None:
    """The fields of a record that the compiled transcoder can read. None for any other type."""
    if not isinstance(rewritten, dict) or rewritten["type"] != "record":
        return None
    hook = rewritten.get(_HOOK)
    dropped = set(hook.names if isinstance(hook, _DropNulls) else ())
    fields: dict[str, AvroField] = {}
    for field in rewritten["fields"]:
        name, is_union = field["name"], isinstance(field["type"], list)
        types = field["type"] if is_union else [field["type"]]
        branches = [branch for each in types if (branch := _flat_branch(each))]
        if len(branches) < len(types) or name in fields or not (isinstance(name, str) and name.isprintable()):
            return None
        fields[name] = AvroField(name, branches, is_union, drops_null=name in dropped)
    return list(fields.values())


def _flat_branch(node: AvroType) -> AvroBranch | None:
    if isinstance(node, str):
        return AvroBranch(_FLAT_KINDS[node]) if node in _FLAT_KINDS else None
    if isinstance(node, list):
        return None
    if isinstance(hook := node.get(_HOOK), Instant):
        return AvroBranch(AvroKind.TIMESTAMP, unit=hook.unit)
    return AvroBranch(AvroKind.ENUM, symbols=node["symbols"]) if node["type"] == "enum" and not hook else None


@dataclass(frozen=True)
class _DropNulls:
    """A record's hook, which leaves out these entries if they are null."""

    names: list[str]

    def __call__(self, entries: dict[str, Any]) -> dict[str, Any]:
        for name in self.names:
            if entries[name] is None:
                del entries[name]
        return entries


def _apply_hook(value: Any, schema: Any, reader_schema: Any) -> Any:
    return schema[_HOOK](value)


def _hooked(node: dict[str, Any], hook: Callable[[Any], Any]) -> dict[str, Any]:
    return {**node, "logicalType": _HOOK, _HOOK: hook}


def _resolved(node: AvroType, namespace: str, named: dict[str, AvroType]) -> AvroType:
    """The type with a full name for each named type in it. Their definitions go into `named`."""
    if isinstance(node, list):
        return [_resolved(branch, namespace, named) for branch in node]
    if isinstance(node, str):
        return node if node in _LEAST_BYTES else _full_name(node, namespace)
    kind = node["type"]
    if kind in ("array", "map"):
        inner = "items" if kind == "array" else "values"
        return {"type": kind, "of": _resolved(node[inner], namespace, named)}
    if kind in ("record", "error", "enum", "fixed"):
        name = _full_name(node["name"], node.get("namespace", namespace))
        fields = [
            (each["name"], _resolved(each["type"], name.rpartition(".")[0], named)) for each in node.get("fields", ())
        ]
        named[name] = {**node, "type": "record" if kind == "error" else kind, "name": name, "fields": fields}
        return name
    return node if isinstance(kind, str) and kind in _LEAST_BYTES else _resolved(kind, namespace, named)


def _full_name(name: str, namespace: str | None) -> str:
    return name.lstrip(".") if "." in name or not namespace else f"{namespace}.{name}"


class _Footprint(NamedTuple):
    """Of a value, without the items of its arrays and maps and without its unions' branches."""

    n_bytes: int  # in a message, at least
    memory: int


class _Rewriter:
    """Gives a record a copy for each level at which it occurs, so that the result is not recursive."""

    def __init__(self, named: dict[str, AvroType]) -> None:
        self._named = named
        self._footprints: dict[tuple[str, int], _Footprint] = {}
        self._copies: dict[tuple[str, int], str] = {}
        self._n_refusals = 0
        self.growth = 1.0  # the most memory that a byte of a message can become

    def bounded(self, node: AvroType, level: int, n_leading: int) -> AvroType:
        """Rewrite a type that a message may choose or repeat, each time at the cost of `n_leading` more bytes."""
        n_bytes, memory = self._footprint(node, level)
        if memory > _MAX_GROWTH * (n_bytes + n_leading):
            return self._refusing(_TOO_DENSE)
        self.growth = max(self.growth, memory / (n_bytes + n_leading))
        return self._rewritten(node, level)

    def _refusing(self, cause: str) -> AvroType:
        """A type that raises an error with this cause as soon as it is read."""

        def refuse(_: None) -> None:
            raise TooLargeError(cause)

        # The second field is never read. Without it the type would take no bytes, and fastavro, from 1.16 on, would
        # refuse a long array of it first, with an error that we could not tell from that of a damaged message.
        fields = [{"name": "refuse", "type": _hooked({"type": "null"}, refuse)}, {"name": "unread", "type": "boolean"}]
        self._n_refusals += 1
        return {"type": "record", "name": f"refusal{self._n_refusals}", "fields": fields}

    def _definition(self, node: str | dict[str, Any]) -> dict[str, Any]:
        if isinstance(node, dict):
            return node
        if node in _LEAST_BYTES:
            return {"type": node}
        # A name without a namespace may mean a type that has none.
        definition: dict[str, Any] = self._named.get(node) or self._named[node.rpartition(".")[2]]
        return definition

    def _footprint(self, node: AvroType, level: int) -> _Footprint:
        if isinstance(node, list):
            return _Footprint(1, _VALUE_BYTES)
        node = self._definition(node)
        if node["type"] == "fixed":
            return _Footprint(max(int(node["size"]), 0), _VALUE_BYTES)
        if node["type"] == "enum":
            return _Footprint(1, _VALUE_BYTES + max(map(len, node["symbols"]), default=0))
        if node["type"] != "record" or level > _MAX_LEVELS:
            return _Footprint(_LEAST_BYTES.get(node["type"], 1), _VALUE_BYTES)
        if (key := (node["name"], level)) not in self._footprints:
            parts = [self._footprint(field, level + 1) for _, field in node["fields"]]
            memory = _VALUE_BYTES + sum(len(name) for name, _ in node["fields"]) + sum(part.memory for part in parts)
            self._footprints[key] = _Footprint(sum(part.n_bytes for part in parts), memory)
        return self._footprints[key]

    def _rewritten(self, node: AvroType, level: int) -> AvroType:
        if isinstance(node, list):
            return [self.bounded(branch, level, 1) for branch in node]
        node = self._definition(node)
        kind = node["type"]
        if kind in ("array", "map", "record") and level > _MAX_LEVELS:
            return self._refusing(_TOO_DEEP)
        if kind == "array":
            return {"type": kind, "items": self.bounded(node["of"], level + 1, 0)}
        if kind == "map":
            return {"type": kind, "values": self.bounded(node["of"], level + 1, 1)}
        if kind in _LEAST_BYTES:
            hook = _logical_hook(node)
            return _hooked({"type": kind}, hook) if hook else kind
        if (key := (node["name"], level)) in self._copies:
            return self._copies[key]
        self._copies[key] = f"type{len(self._copies)}"
        copy = {"type": kind, "name": self._copies[key]}
        if kind == "record":
            copy["fields"] = [
                {"name": name, "type": self._rewritten(field, level + 1)} for name, field in node["fields"]
            ]
            hook = _logical_hook(node) or self._dropping_nulls(node)
        else:
            copy |= {"size": int(node["size"])} if kind == "fixed" else {"symbols": node["symbols"]}
            hook = _logical_hook(node)
        return _hooked(copy, hook) if hook else copy

    def _dropping_nulls(self, record: dict[str, Any]) -> Callable[[Any], Any] | None:
        """A null is left out unless it stands for a number. Otherwise an empty comment would become a sensor."""
        branches = {name: field if isinstance(field, list) else [field] for name, field in record["fields"]}
        names = [
            name
            for name, types in branches.items()
            if any(self._definition(each)["type"] == "null" for each in types) and not any(map(self._is_reading, types))
        ]
        return _DropNulls(names) if names else None

    def _is_reading(self, node: AvroType) -> bool:
        node = self._definition(node)
        if node["type"] in _NUMBERS:
            return _logical_hook(node) is None
        return _logical_hook(node) is not None  # a decimal


def _logical_hook(node: dict[str, Any]) -> Callable[[Any], Any] | None:
    """Kafka Connect's converter marks some types only by `connect.name`."""
    kind, logical = node["type"], node.get("logicalType")
    if kind in ("int", "long"):
        return TIME_TYPES.get(logical or node.get("connect.name", ""))
    if kind in ("bytes", "fixed") and logical == "decimal":
        scale = int(node.get("scale", 0))
        return lambda unscaled: decimal_value(unscaled, scale)
    if node.get("name") == VARIABLE_DECIMAL and sorted(node["fields"]) == [("scale", "int"), ("value", "bytes")]:
        return lambda parts: decimal_value(parts["value"], parts["scale"])
    return None

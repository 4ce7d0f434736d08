"""Protobuf from a registry. The protobuf library reads the schema, and the compiled transcoder the messages."""

from base64 import b64decode
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from importlib import import_module
from typing import Any

from ...._ext.formats.protobuf_wire import IndexedTranscoder, ProtobufTranscoder
from ...._ext.formats.wire_layout import FieldLayout, FieldType, MessageForm, MessageLayout, Presence
from ....errors import BadRowError, NotReadyError, TooLargeError
from ....limits import MAX_MESSAGE_BYTES
from .logical_types import decimal_value
from .registry import SchemaSource

_MAX_INDEXES = 32
_WRAPPERS = "Double Float Int64 UInt64 Int32 UInt32 Bool String Bytes List".split()  # noqa: SIM905
_FORMS = {
    "google.protobuf.Timestamp": MessageForm.TIMESTAMP,
    "google.protobuf.Duration": MessageForm.DURATION,
    "google.protobuf.Struct": MessageForm.WRAPPER,
    "google.protobuf.Value": MessageForm.WRAPPER,
    **{f"google.protobuf.{name}Value": MessageForm.WRAPPER for name in _WRAPPERS},
    "confluent.type.Decimal": MessageForm.DECIMAL,
}
# A registry has some files built in, and lists no reference to them. The library has Google's main ones. These are the
# others that Kafka Connect uses: for each, its message and that one's fields, which are numbered from 1.
_LIBRARY_FILES = "any api descriptor duration empty field_mask source_context struct timestamp type wrappers".split()  # noqa: SIM905
_INT32 = FieldType.INT32
_BUILT_IN = {
    "confluent/type/decimal.proto": (
        "confluent.type.Decimal",
        {"value": FieldType.BYTES, "precision": FieldType.UINT32, "scale": _INT32},
    ),
    "google/type/date.proto": ("google.type.Date", dict.fromkeys(["year", "month", "day"], _INT32)),
    "google/type/timeofday.proto": (
        "google.type.TimeOfDay",
        dict.fromkeys(["hours", "minutes", "seconds", "nanos"], _INT32),
    ),
    "google/type/latlng.proto": ("google.type.LatLng", dict.fromkeys(["latitude", "longitude"], FieldType.DOUBLE)),
}


def transcoder_for(layouts: Sequence[MessageLayout]) -> ProtobufTranscoder:
    return ProtobufTranscoder(layouts, MAX_MESSAGE_BYTES, decimal_value, BadRowError, TooLargeError)


class ProtobufSchema:
    def __init__(self, source: SchemaSource) -> None:
        try:
            from google.protobuf import descriptor_pb2, descriptor_pool, message
        except ImportError:
            raise NotReadyError('Protobuf needs its library: in the clone, run pip install ".[protobuf]"') from None
        self._file_type, self._pool = descriptor_pb2.FileDescriptorProto, descriptor_pool.DescriptorPool()
        self._references, self._added = source.references, set[str]()
        try:
            self._file = self._parsed(source.text)
            self._add("the registered schema", self._file)
        except (message.DecodeError, TypeError, ValueError, RecursionError) as error:
            if any(mark in source.text for mark in ";{"):
                raise BadRowError("the registry gives it only as text, and ignores ?format=serialized") from None
            raise BadRowError(f"it is not valid Protobuf: {error!s:.200}") from None

    def reader(self, indexes: bytes | None, value_name: str | None) -> Callable[[bytes], bytes]:
        """See `RegisteredSchema`."""

        @cache
        def transcoder_at(path: tuple[int, ...]) -> ProtobufTranscoder:
            try:
                return transcoder_for(list(_layouts(self._message_at(path), value_name)))
            except ValueError as error:
                raise BadRowError(f"the Protobuf's schema cannot be used: {error}") from None

        def choose(body: bytes) -> tuple[bytes, ProtobufTranscoder]:
            path, end = _read_indexes(body)
            return body[:end], transcoder_at(path)

        return IndexedTranscoder(choose) if indexes is None else choose(indexes or b"\0")[1]

    def _parsed(self, text: str) -> Any:
        return self._file_type.FromString(b64decode(text, validate=True))

    def _add(self, name: str, file: Any) -> None:
        """Add a file to the pool, after those that it imports."""
        self._added.add(name)
        for needed in file.dependency:
            if needed not in self._added:
                self._add(needed, self._imported(needed))
        file.name = name
        self._pool.AddSerializedFile(file.SerializeToString())

    def _imported(self, name: str) -> Any:
        """A file that is nowhere to be had is empty. That is enough if it only declares options."""
        stem = name.removeprefix("google/protobuf/").removesuffix(".proto")
        if name.startswith("google/protobuf/") and stem in _LIBRARY_FILES:
            return self._file_type.FromString(import_module(f"google.protobuf.{stem}_pb2").DESCRIPTOR.serialized_pb)
        if name in self._references:
            return self._parsed(self._references[name])
        file = self._file_type(syntax="proto3")
        if name in _BUILT_IN:
            full_name, fields = _BUILT_IN[name]
            file.package, _, own_name = full_name.rpartition(".")
            message = file.message_type.add(name=own_name)
            for number, (field, kind) in enumerate(fields.items(), 1):
                message.field.add(name=field, number=number, type=kind, label="LABEL_OPTIONAL")
        return file

    def _message_at(self, path: tuple[int, ...]) -> Any:
        """The descriptor of a message, by its place in the file and then in each enclosing message."""
        names, choices = [self._file.package], self._file.message_type
        for index in path:
            if not 0 <= index < len(choices):
                raise ValueError(f"it has no message at the indexes {list(path)}")
            names.append(choices[index].name)
            choices = choices[index].nested_type
        return self._pool.FindMessageTypeByName(".".join(filter(None, names)))


def _read_indexes(data: bytes) -> tuple[tuple[int, ...], int]:
    """The message indexes at the start, and where they end. They are a count and so many numbers, in zigzag varints.

    >>> _read_indexes(b"\\x04\\x02\\x00..."), _read_indexes(b"\\x00...")
    (((1, 0), 3), ((0,), 1))
    """
    numbers: list[int] = []
    bits = shift = 0
    for place, byte in enumerate(data[: 3 * _MAX_INDEXES]):
        bits, shift = bits | (byte & 0x7F) << shift, shift + 7
        if byte < 0x80:
            numbers.append(bits >> 1 ^ -(bits & 1))
            bits = shift = 0
            if len(numbers) == 1 + numbers[0]:
                return tuple(numbers[1:]) or (0,), place + 1
    raise BadRowError("the Protobuf's frame has malformed message indexes")


def _layouts(root: Any, value_name: str | None) -> Iterator[MessageLayout]:
    """The layout of this message, and then of each that it can hold."""
    messages, places = [root], {root.full_name: 0}
    for message in messages:  # which grows
        oneofs, fields = [oneof.name for oneof in message.oneofs], []
        for field in message.fields:
            inner, oneof = field.message_type, field.containing_oneof
            if inner is not None and places.setdefault(inner.full_name, len(messages)) == len(messages):
                messages.append(inner)
            fields.append(
                FieldLayout(
                    field.number,
                    oneof.name if oneof is not None and oneof.name == value_name else field.name,
                    field.type,
                    _presence(field),
                    -1 if inner is None else places[inner.full_name],
                    -1 if oneof is None else oneofs.index(oneof.name),
                    {} if field.enum_type is None else _symbols(field.enum_type),
                )
            )
        yield MessageLayout(fields, MessageForm.ENTRY if _is_entry(message) else _form(message))


def _form(message: Any) -> MessageForm:
    return _FORMS.get(message.full_name, MessageForm.RECORD)


def _is_entry(message: Any) -> bool:
    return message is not None and bool(message.GetOptions().map_entry)


def _presence(field: Any) -> Presence:
    if field.is_repeated:
        return Presence.MAP if _is_entry(field.message_type) else Presence.REPEATED
    return Presence.OPTIONAL if field.has_presence else Presence.IMPLICIT


def _symbols(enum: Any) -> dict[int, str | None]:
    if enum.full_name == "google.protobuf.NullValue":
        return {0: None}
    return {value.number: value.name for value in reversed(enum.values)}  # of two names for a number, the first

"""How the schemas of Protobuf and of flat Avro records are described to the compiled transcoders."""

from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple


class FieldType(IntEnum):
    """By their numbers in Protobuf's descriptor.proto."""

    DOUBLE = 1
    FLOAT = 2
    INT64 = 3
    UINT64 = 4
    INT32 = 5
    FIXED64 = 6
    FIXED32 = 7
    BOOL = 8
    STRING = 9
    GROUP = 10
    MESSAGE = 11
    BYTES = 12
    UINT32 = 13
    ENUM = 14
    SFIXED32 = 15
    SFIXED64 = 16
    SINT32 = 17
    SINT64 = 18


class Presence(IntEnum):
    IMPLICIT = 0  # one that is not on the wire is zero
    OPTIONAL = 1  # one that is not on the wire is left out
    REPEATED = 2
    MAP = 3  # repeated, and its type has the form ENTRY


class MessageForm(IntEnum):
    """What a message becomes in msgpack."""

    RECORD = 0  # a map of its fields
    WRAPPER = 1  # the value of its one field, or of the one that is set
    ENTRY = 2  # two items: field 1 as text, and field 2
    TIMESTAMP = 3  # from seconds and nanos
    DURATION = 4  # seconds, from seconds and nanos
    DECIMAL = 5  # a float, from the unscaled bytes, the precision and the scale


class FieldLayout(NamedTuple):
    number: int
    name: str
    type: int
    presence: Presence = Presence.OPTIONAL
    message: int = -1  # for the type MESSAGE: the place of its layout in the list
    oneof: int = -1  # which of the message's oneofs it is in
    symbols: Mapping[int, str | None] = {}  # for the type ENUM


class MessageLayout(NamedTuple):
    fields: Sequence[FieldLayout]
    form: MessageForm = MessageForm.RECORD


class AvroKind(IntEnum):
    NULL = 0
    BOOLEAN = 1
    INTEGER = 2  # an int or a long
    FLOAT = 3
    DOUBLE = 4
    STRING = 5
    ENUM = 6
    TIMESTAMP = 7


class AvroBranch(NamedTuple):
    """A field's type, or one of the types in its union."""

    kind: AvroKind
    unit: int = 1  # of a TIMESTAMP, in nanoseconds
    symbols: Sequence[str] = ()  # of an ENUM


class AvroField(NamedTuple):
    name: str
    branches: Sequence[AvroBranch]
    is_union: bool
    drops_null: bool  # a null leaves the entry out

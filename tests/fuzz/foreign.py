"""Fuzzes the readers of the formats other than msgpack and JSON: `python -m tests.fuzz.foreign CPU_SECONDS [SEED]`.

Protobuf and flat Avro must be read as their libraries read them, and made-up lines as they were written. No damaged
message of any format may raise, or give the decoder anything but msgpack.
"""

import json
import random
import sys
import time
from collections import Counter
from functools import cache
from io import BytesIO

import fastavro
import msgpack
from confluent_kafka import Message
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import DecodeError

from tests.message_formats.protos import message_class, serialized, sparkplug
from zoomsvd_stream._ext.formats.flat_avro import FlatAvroTranscoder
from zoomsvd_stream._ext.kafka.batch import RecordBatch
from zoomsvd_stream.consumers.ingest.formats import Converter
from zoomsvd_stream.consumers.ingest.formats.avro import AvroSchema
from zoomsvd_stream.consumers.ingest.formats.framing import JsonSchema
from zoomsvd_stream.consumers.ingest.formats.line_protocol import read_lines
from zoomsvd_stream.consumers.ingest.formats.protobuf import ProtobufSchema
from zoomsvd_stream.consumers.ingest.formats.recognising import guess_format
from zoomsvd_stream.consumers.ingest.formats.registry import SchemaSource
from zoomsvd_stream.consumers.ingest.mapping import MessageMapping
from zoomsvd_stream.errors import BadRowError, ZoomSVDError

URL = "http://127.0.0.1:1"  # never asked: the schemas are given
EVERY = b"\2\4"  # the message indexes of plant.Every
ODD_VALUES = [None, True, -1, 0.5, 1e308, float("nan"), 10**400, 2**64, "", "x", "\ud800", [], [[]], {}, {"a": 1}]
AVRO = {
    "type": "record",
    "name": "Node",
    "fields": [
        {"name": "time", "type": {"type": "long", "logicalType": "local-timestamp-micros"}},
        {"name": "price", "type": {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}},
        {"name": "mode", "type": {"type": "enum", "name": "Mode", "symbols": ["A", "B"]}},
        {"name": "extra", "type": {"type": "map", "values": ["null", "float", "string"]}},
        {"name": "next", "type": ["null", {"type": "array", "items": "Node"}]},
    ],
}


class KnownSchemas(dict):
    def __missing__(self, key):
        return BadRowError("unknown")


@cache
def schemas():
    motor = {"units/motor.proto": serialized("units/motor.proto")}
    sources = [
        AvroSchema(SchemaSource("AVRO", json.dumps(AVRO), {})),
        ProtobufSchema(SchemaSource("PROTOBUF", serialized("plant.proto"), motor)),
        JsonSchema(None),
    ]
    return KnownSchemas({(URL, number): schema for number, schema in enumerate(sources, 1)})


def damage(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at, size = rng.randrange(len(data) + 1), rng.choice([0, 1, 1, 1, 3, 40])
        source = rng.randrange(len(data) + 1)
        data[at : at + size] = rng.choice(
            [rng.randbytes(1), rng.randbytes(size), b"\xff" * size, data[source : source + 9]]
        )
    return bytes(data)


def _any_integer(rng, most_bits):
    return rng.choice([1, -1]) * rng.getrandbits(rng.randrange(1, most_bits))


def check_flat_avro(rng, tally):
    """The compiled reader and fastavro agree on a record of random fields, and on damaged copies of it."""
    kinds = [
        ("null", None),
        ("boolean", rng.random() < 0.5),
        ("int", _any_integer(rng, 32)),
        ("long", _any_integer(rng, 64)),
        ("float", rng.choice([rng.random(), float("inf"), float("nan")])),
        ("double", rng.gauss(0, 1e6)),
        ("string", rng.choice(["", "ok", "Süd" * 50])),
        ({"type": "enum", "name": "Mode", "symbols": ["A", "B", "C"]}, rng.choice("ABC")),
        *(
            ({"type": "long", "logicalType": f"timestamp-{unit}"}, _any_integer(rng, 64))
            for unit in ("millis", "micros", "nanos")
        ),
    ]
    fields, record = [], {}
    for number, (kind, value) in enumerate(rng.sample(kinds, rng.randrange(len(kinds) + 1))):
        is_optional = kind != "null" and rng.random() < 0.5
        fields.append({"name": f"f{number}", "type": rng.sample(["null", kind], 2) if is_optional else kind})
        record[f"f{number}"] = None if is_optional and rng.random() < 0.5 else value
    schema, file = {"type": "record", "name": "Row", "fields": fields}, BytesIO()
    fastavro.schemaless_writer(file, schema, record)
    avro = AvroSchema(SchemaSource("AVRO", json.dumps(schema), {}))
    compiled, library = avro.reader(None, None), avro.library_reader()
    assert isinstance(compiled, FlatAvroTranscoder)

    def outcome(read, body):
        try:
            return repr(msgpack.unpackb(read(body)))  # as text, so that NaN equals NaN
        except BadRowError as error:
            return str(error)

    for body in [file.getvalue(), *(damage(rng, file.getvalue()) for _ in range(5))]:
        expected = outcome(library, body)
        assert outcome(compiled, body) == expected, (schema, body)
        tally["flat Avro read" if expected.startswith("{") else "flat Avro refused"] += 1


def with_odd_value(rng, document):
    """The document with one of its parts replaced."""
    if isinstance(document, dict | list) and document and rng.random() < 0.85:
        place = rng.choice(list(document) if isinstance(document, dict) else range(len(document)))
        document = document.copy()
        document[place] = with_odd_value(rng, document[place])
        return document
    return rng.choice(ODD_VALUES)


# ---- Protobuf


def random_scalar(rng, field):
    if field.cpp_type == FieldDescriptor.CPPTYPE_STRING:
        text = "é" * rng.randrange(3)
        return text.encode() if field.type == FieldDescriptor.TYPE_BYTES else text
    if field.cpp_type in (FieldDescriptor.CPPTYPE_DOUBLE, FieldDescriptor.CPPTYPE_FLOAT):
        return rng.choice([0, rng.gauss(0, 1e6)])
    if field.cpp_type in (FieldDescriptor.CPPTYPE_BOOL, FieldDescriptor.CPPTYPE_ENUM):
        return rng.random() < 0.5 if field.enum_type is None else rng.randrange(-1, 3)
    width = 32 if field.cpp_type in (FieldDescriptor.CPPTYPE_INT32, FieldDescriptor.CPPTYPE_UINT32) else 64
    bits = rng.choice([1, 7, width])
    is_signed = field.cpp_type in (FieldDescriptor.CPPTYPE_INT32, FieldDescriptor.CPPTYPE_INT64)
    return rng.getrandbits(bits) - (2 ** (bits - 1) if is_signed else 0)


def random_fields(rng, descriptor, depth=0):
    def value(field):
        return random_fields(rng, field.message_type, depth + 1) if field.message_type else random_scalar(rng, field)

    fields = {}
    for field in rng.sample(list(descriptor.fields), rng.randrange(12 >> depth) if depth < 3 else 0):
        if field.message_type and field.message_type.GetOptions().map_entry:
            key, item = field.message_type.fields
            fields[field.name] = {value(key): value(item) for _ in range(rng.randrange(3))}
        else:
            fields[field.name] = [value(field) for _ in range(rng.randrange(4))] if field.is_repeated else value(field)
    return fields


def as_the_library_reads(message):
    def value(field, item):
        if field.enum_type:
            known = field.enum_type.values_by_number.get(item)
            return known.name if known else str(item)
        return as_the_library_reads(item) if field.message_type else item

    entries = {}
    for field in message.DESCRIPTOR.fields:
        item = getattr(message, field.name)
        if not field.is_repeated:
            if not field.has_presence or message.HasField(field.name):
                entries[field.name] = value(field, item)
        elif field.message_type and field.message_type.GetOptions().map_entry:
            entries[field.name] = {str(key): value(field.message_type.fields[1], item[key]) for key in item}
        else:
            entries[field.name] = [value(field, each) for each in item]
    return entries


def comparable(item):
    if isinstance(item, dict):
        return {key: comparable(value) for key, value in item.items() if value not in ([], {})}
    return list(map(comparable, item)) if isinstance(item, list) else repr(item)  # by which NaN equals NaN


def check_protobuf(rng, tally):
    every, read = message_class("plant.Every"), schemas()[URL, 2].reader(EVERY, None)
    # Messages end to end are one message, merged by Protobuf's rules.
    whole = b"".join(
        every(**random_fields(rng, every.DESCRIPTOR)).SerializeToString() for _ in range(rng.randint(1, 3))
    )
    assert comparable(msgpack.unpackb(read(whole))) == comparable(as_the_library_reads(every.FromString(whole)))
    for data in [damage(rng, whole) for _ in range(5)]:
        try:
            ours = msgpack.unpackb(read(data))
            theirs = every.FromString(data)
        except (ZoomSVDError, UnicodeDecodeError, DecodeError):
            tally["protobuf refused"] += 1
            continue
        n_bytes = theirs.ByteSize()
        theirs.DiscardUnknownFields()
        if theirs.ByteSize() == n_bytes:  # the library drops a whole map entry that has an unknown field
            assert comparable(ours) == comparable(as_the_library_reads(theirs))
            tally["protobuf read"] += 1
    return whole


# ---- Line protocol


def check_lines(rng):
    def name():
        return "a" + "".join(rng.choices('b é,=\\"#', k=rng.randrange(4)))

    def escaped(text, letters=" ,=\\"):
        return "".join(f"\\{letter}" if letter in letters else letter for letter in text)

    def written(value):
        if isinstance(value, str):
            return '"' + escaped(value, '"\\') + '"'
        return f"{value}i" if type(value) is int else str(value)

    points, lines = [], []
    for _ in range(rng.randint(1, 3)):
        values = [rng.gauss(0, 1) * 10.0 ** rng.randrange(-30, 30), rng.randrange(-(2**63), 2**63), True, name() + "\n"]
        tags = {name(): name() for _ in range(rng.randrange(3))}
        fields = {name(): rng.choice(values) for _ in range(rng.randint(1, 4))}
        points.append((name(), tags, fields, rng.choice([None, rng.randrange(-9, 10**12)])))
        series = ",".join([escaped(points[-1][0]), *(f"{escaped(tag)}={escaped(tags[tag])}" for tag in tags)])
        entries = ",".join(f"{escaped(field)}={written(fields[field])}" for field in fields)
        lines.append(f"{series} {entries} {'' if points[-1][3] is None else points[-1][3]}")
    text = rng.choice(["\n", "\r\n", "\n# a=1 b\n"]).join(lines)
    assert [(each["name"], each["tags"], each["fields"], each["time"]) for each in read_lines(text, None)] == points
    return text.encode()


# ---- Every format, damaged


@cache
def documents():
    decimal = {"type": "bytes", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
    fields = [
        {"field": "time", "type": "int64", "name": "org.apache.kafka.connect.data.Timestamp"},
        {"field": "flows", "type": "array", "items": decimal},
        {"field": "days", "type": "map", "values": {"type": "int32", "name": "io.debezium.time.Date"}},
    ]
    named = {"host": "a", "plugin": "b", "type": "c", "dsnames": ["x", "y"], "dstypes": ["derive", "gauge"]}
    return [
        {"schema": {"type": "struct", "fields": fields}, "payload": {"time": 5, "flows": ["AUU="], "days": [[1, 2]]}},
        [{"values": [1, 2.5], "time": 1e9, **named}],
        [{"bn": "a:", "bt": 1e9, "bv": 1, "bver": 10, "n": "b", "v": 1, "t": 1}, {"u": "V", "s": 2, "vb": True}],
    ]


@cache
def binary_records():
    file = BytesIO()
    leaf = {"time": 5, "price": b"\1E", "mode": "B", "extra": {"a": 1.5, "b": "c"}, "next": None}
    fastavro.schemaless_writer(file, AVRO, leaf | {"next": [leaf, leaf]})
    rich = {"time": {"seconds": 5}, "price": {"value": b"\1", "scale": 2}, "uptime": {"nanos": 1}, "wrapped": {}}
    rich = message_class("plant.Rich")(**rich, loose={"fields": {"a": {"list_value": {"values": [{"null_value": 0}]}}}})
    member = {
        "name": "b",
        "datatype": 2,
        "int_value": 7,
        "properties": {"keys": ["Quality"], "values": [{"int_value": 0}]},
    }
    template = {"name": "a", "alias": 1, "datatype": 19, "template_value": {"metrics": [member]}}
    return [
        (b"\0\0\0\0\1" + file.getvalue(), b'\0\0\0\0\3{"id": 7}'),
        (b"\0\0\0\0\2\2\2" + rich.SerializeToString(), b"\0\0\0\0\2\2\6\x10\7"),
        (sparkplug(9, template, {"name": "bdSeq", "long_value": 1}), b"spBv1.0/a/NBIRTH/b"),
        (sparkplug(9, template | {"name": None}), b"spBv1.0/a/NDATA/b"),
        (sparkplug(9, {"name": "bdSeq", "long_value": 1}), b"spBv1.0/a/NDEATH/b"),
    ]


def check_seed(seed, tally):
    rng = random.Random(seed)
    check_flat_avro(rng, tally)
    protobuf = check_protobuf(rng, tally)
    sound = [(b"\0\0\0\0\2" + EVERY + protobuf, None), (check_lines(rng), b"key"), *binary_records()]
    sound += [(json.dumps(document).encode(), None) for document in documents()]
    records = [(value, key, None) for value, key in sound]
    records += [(damage(rng, value), key and rng.choice([key, key, damage(rng, key)]), None) for value, key in sound]
    records += [(json.dumps(with_odd_value(rng, document)).encode(), None, None) for document in documents()]
    records += [(protobuf, None, [("a", None), ("__value_schema_id", damage(rng, b"\0\0\0\0\2" + EVERY))])]
    messages = [
        Message(topic="t", offset=0, value=value, key=key, headers=headers, timestamp=(1, 10))
        for value, key, headers in records
    ]
    converted = Converter(MessageMapping(schema_registry=URL), None, schemas()).convert(RecordBatch.of(messages))
    assert converted.values.keys() | converted.readings.keys() >= set(range(len(sound))), converted.errors
    assert all(isinstance(error, ZoomSVDError) for error in converted.errors.values())
    for position, packed in [*converted.values.items(), *converted.readings.items()]:
        if not records[position][0].startswith(b"\0\0\0\0\3") and not packed.startswith((b"{", b"[")):
            unpacker = msgpack.Unpacker(BytesIO(packed))
            while unpacker.tell() < len(packed):
                unpacker.skip()
    assert all(guess_format(message).name for message in messages)
    tally["records rejected"] += len(converted.errors)
    tally["records converted"] += len(converted.values) + len(converted.readings) - len(sound)


if __name__ == "__main__":
    first = seed = int(sys.argv[2]) if len(sys.argv) > 2 else 0
    end, tally = time.process_time() + float(sys.argv[1]), Counter()
    try:
        while time.process_time() < end:
            check_seed(seed, tally)
            seed += 1
    finally:
        print(f"other formats: seeds {first} to {seed}, {dict(tally)}")

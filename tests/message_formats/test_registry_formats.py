"""Avro, Protobuf and JSON Schema, as confluent-kafka's own serializers write them."""

import json
from base64 import b64encode
from datetime import UTC, datetime
from decimal import Decimal
from io import BytesIO

import fastavro
import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, header_schema_id_serializer
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import IntegerSerializer, MessageField, SerializationContext
from google.protobuf.descriptor_pb2 import FileDescriptorProto

from tests.ingest.marks import on_both
from tests.kafka.ingesting import causes
from tests.message_formats.protos import message_class, serialized
from tests.message_formats.readings import MS, T, as_json, flags, ingested, warning_codes

MILLIS = {"type": "long", "logicalType": "timestamp-millis"}
AT = datetime.fromtimestamp(T, UTC)


def record(name, namespace=None, /, **fields):
    schema = {"type": "record", "name": name, "fields": [{"name": each, "type": fields[each]} for each in fields]}
    return schema | ({"namespace": namespace} if namespace else {})


ROW = record("Row", time=MILLIS, temp="double", flow=["null", "double"])


def options(in_header=False):
    framing = {"schema.id.serializer": header_schema_id_serializer} if in_header else {}
    return {"subject.name.strategy.type": "TOPIC", **framing}


def avro(registry, schema, in_header=False):
    return AvroSerializer(registry.client(), json.dumps(schema), conf=options(in_header))


def protobuf(registry, name, in_header=False):
    serializer, kind = (
        ProtobufSerializer(message_class(name), registry.client(), options(in_header)),
        message_class(name),
    )
    return lambda fields, context: serializer(kind(**fields), context)


def json_schema(registry, in_header=False):
    return JSONSerializer('{"title": "Row", "type": "object"}', registry.client(), conf=options(in_header))


def send(site, serializer, *values, key="pump", key_serializer=None):
    for value in values:
        headers = []
        data = serializer(value, SerializationContext(site.topic, MessageField.VALUE, headers))
        packed = (
            key_serializer(key, SerializationContext(site.topic, MessageField.KEY, headers)) if key_serializer else key
        )
        site.send([data], packed, headers=headers)


def plain(value, _):
    return json.dumps(value).encode()


def body(schema, value):
    file = BytesIO()
    fastavro.schemaless_writer(file, schema, value)
    return file.getvalue()


@on_both
def test_every_type_in_both_framings_shares_a_topic_with_plain_json(site, registry):
    serializers = {"plain": plain}
    for in_header in (False, True):
        serializers[f"avro {in_header}"] = avro(registry, ROW, in_header)
        serializers[f"protobuf {in_header}"] = protobuf(registry, "plant.Row", in_header)
        serializers[f"json {in_header}"] = json_schema(registry, in_header)
    for key, serializer in serializers.items():
        send(
            site,
            serializer,
            {"time": MS, "temp": 20.1, "flow": 3.25},
            {"time": MS + 500, "temp": -1, "flow": 0},
            key=key,
        )
    right = {0: {"temp": 20.1, "flow": 3.25}, 0.5: {"temp": -1, "flow": 0}}  # proto3 leaves that 0 off the wire
    assert (ingested(site, flags(registry)), causes(site)) == (dict.fromkeys(serializers, right), [])


def test_without_the_flag_the_dead_letter_names_it(site, registry):
    for in_header in (False, True):
        send(site, avro(registry, ROW, in_header), {"time": MS, "temp": 20.1, "flow": None})
        send(site, protobuf(registry, "plant.Row", in_header), {"time": MS, "temp": 20.1})
    send(site, json_schema(registry), {"time": MS, "temp": 20.1})
    assert ingested(site) == {}
    assert [cause.endswith("Confluent's framing, which --schema-registry URL reads") for cause in causes(site)] == [
        True
    ] * 5


@pytest.mark.parametrize(
    ("logical", "count", "zone", "second"),
    [
        ({"logicalType": "timestamp-micros"}, T * 10**6 + 250_000, None, 0.25),
        ({"logicalType": "timestamp-nanos"}, T * 10**9 + 250, None, 250e-9),
        ({"logicalType": "timestamp-millis"}, 5000, None, 5 - T),  # whose size alone would say seconds
        ({"logicalType": "local-timestamp-millis"}, MS, "Europe/Berlin", -3600),
        ({"connect.name": "io.debezium.time.MicroTimestamp"}, T * 10**6, None, 0),
    ],
)
def test_avro_times(site, registry, logical, count, zone, second):
    prefix = registry.prefix(record("Row", at={"type": "long", **logical}, temp="float"))
    site.send([prefix + body(record("Row", at="long", temp="float"), {"at": count, "temp": 1.5})])
    assert ingested(site, flags(registry, time_field="at", timezone=zone)) == {"s": {second: {"temp": 1.5}}}


def test_avro_decimals_are_numbers_and_other_logical_types_and_empty_texts_are_no_sensors(site, registry):
    schema = record(
        "Row",
        time=MILLIS,
        flow={"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2},
        level={"type": "fixed", "name": "Level", "size": 3, "logicalType": "decimal", "precision": 6, "scale": 3},
        on="boolean",
        valid_until=["null", MILLIS],
        shift={"type": "int", "logicalType": "time-millis"},
        day={"type": "int", "logicalType": "date"},
        comment=["null", "string"],
        mode={"type": "enum", "name": "Mode", "symbols": ["AUTO"]},
    )
    row = {"time": AT, "flow": Decimal("-3.25"), "level": Decimal("0.007"), "on": True, "mode": "AUTO", "comment": None}
    send(site, avro(registry, schema), row | {"valid_until": 2**63 - 1, "shift": 5, "day": 9})
    assert ingested(site, flags(registry)) == {"pump": {0: {"flow": -3.25, "level": 0.007, "on": 1}}}
    assert site.streams()["pump"].sensors == ["flow", "level", "on"]


def test_avro_references_and_the_flags(site, registry):
    client = registry.client()
    client.register_schema("a/unit", Schema(json.dumps(record("Unit", "iso", scale="int")), "AVRO"))
    tag = record("Tag", "plant", name="string", value=["null", "double", "long"], unit="iso.Unit")
    client.register_schema("tag", Schema(json.dumps(tag), "AVRO", [SchemaReference("iso.Unit", "a/unit", 1)]))
    outer = record("Report", "plant", time=MILLIS, tags={"type": "array", "items": "Tag"})
    serializer = AvroSerializer(
        client, Schema(json.dumps(outer), "AVRO", [SchemaReference("plant.Tag", "tag", 1)]), conf=options()
    )
    tags = [{"name": name, "value": value, "unit": {"scale": 1}} for name, value in [("temp", 20.5), ("rpm", 900)]]
    send(site, serializer, {"time": AT, "tags": tags})
    mapping = flags(registry, records_from="tags", sensor_from=("name",), value_field="value")
    assert ingested(site, mapping) == {"pump": {0: {"temp": 20.5, "rpm": 900}}}


def test_nested_numbers_are_warned_of_as_in_json(site, registry):
    schema = record("Row", time=MILLIS, temp="double", motor=record("Motor", rpm="int"))
    send(site, avro(registry, schema), *({"time": MS + n, "temp": n, "motor": {"rpm": 9}} for n in range(3)))
    assert ingested(site, flags(registry))["pump"][0] == {"temp": 0}
    assert "skipped" in warning_codes(site, "pump")


@pytest.mark.parametrize("in_header", [False, True])
def test_protobuf_references_well_known_types_and_message_indexes(site, registry, in_header):
    rich = {
        "time": {"seconds": T, "nanos": 5},
        "motor": {"rpm": 900.5},
        "wrapped": {},
        "price": {"value": b"\xfe\xbb", "scale": 2},
        "uptime": {"seconds": 7, "nanos": 500_000_000},
        "extra": {"oil": 2.5},
        "loose": {"air": 4},
    }
    send(site, protobuf(registry, "plant.Rich", in_header), rich)
    right = {"motor.rpm": 900.5, "motor.torque": 0, "wrapped": 0, "price": -3.25, "uptime": 7.5}
    right |= {"extra.oil": 2.5, "loose.air": 4}
    assert ingested(site, flags(registry, values_from=".")) == {"pump": {5e-9: right}}


def test_a_schema_may_name_its_types_as_its_source_does(site, registry):
    """Confluent's own registry gives them so: relative, and without saying whether each is a message or an enum."""
    file = FileDescriptorProto(name="default", package="a", syntax="proto3", dependency=["confluent/meta.proto"])
    row = file.message_type.add(name="Row")
    row.field.add(name="motor", number=1, type_name="Motor")
    row.nested_type.add(name="Motor").field.add(name="rpm", number=1, type="TYPE_INT32")
    prefix = registry.prefix(b64encode(file.SerializeToString()).decode(), "PROTOBUF")
    site.send([prefix + b"\0" + b"\x0a\2\x08\7"], timestamp=MS)
    assert ingested(site, flags(registry, values_from="motor")) == {"s": {0: {"rpm": 7}}}


def test_a_oneof_is_found_by_its_name_and_an_enum_by_its_symbol(site, registry):
    tags = [{"tag": "a", "real": 1.5}, {"tag": "b", "whole": -2}, {"tag": "c", "flag": False}]
    tags = [tag | {"quality": "GOOD"} for tag in tags] + [{"tag": "d", "real": 9}]
    send(site, protobuf(registry, "plant.Rich.Tag"), *(tag | {"time": {"seconds": T}} for tag in tags))
    mapping = flags(registry, sensor_from=("tag",), value_field="value", quality_field="quality", good=("GOOD",))
    assert ingested(site, mapping) == {"pump": {0: {"a": 1.5, "b": -2, "c": 0}}}


@pytest.mark.parametrize("in_header", [False, True])
def test_framed_keys(site, registry, in_header):
    row = {"time": MS, "temp": 1}
    send(site, plain, row, key="pump-1", key_serializer=avro(registry, "string", in_header))
    send(site, plain, row, key=7, key_serializer=avro(registry, "long", in_header))
    send(site, plain, row, key={"site": "a", "pump": 2}, key_serializer=protobuf(registry, "plant.Key", in_header))
    send(site, plain, row, key={"id": "b"}, key_serializer=json_schema(registry, in_header))
    send(site, plain, row, key="text")
    send(site, plain, row, key=1.5, key_serializer=avro(registry, "double", in_header))
    assert ingested(site, flags(registry)).keys() == {"pump-1", "7", "a/2", "b", "text"}
    assert causes(site) == ["the key: a key must hold text or integers, and this one has 1.5; give --stream-from FIELD"]


def test_a_key_that_names_nothing_needs_no_schema(site, registry):
    site.send(as_json({"time": T, "temp": 1}), b"\0\0\0\0\x63junk")
    assert (ingested(site, flags(registry, stream="a")), registry.asked) == ({"a": {0: {"temp": 1}}}, [])


@pytest.mark.parametrize(
    ("key_format", "keys", "names"),
    [
        ("int", [IntegerSerializer()(200), (-3).to_bytes(8, signed=True), b"abc"], {"200", "-3"}),
        (
            "connect",
            [b'{"schema":{"type":"string"},"payload":"a"}', b'{"id":7}', b'"b"', b"null", b"c"],
            {*"a7b", "sensors"},
        ),
    ],
)
def test_key_formats(site, registry, key_format, keys, names):
    for key in keys:
        site.send(as_json({"time": T, "temp": 1}), key)
    assert ingested(site, flags(registry, key_format=key_format)).keys() == names
    assert [cause.startswith(f"the key: --key-format {key_format} needs") for cause in causes(site)] == [True]


def test_avro_that_claims_too_much_is_refused_and_the_rest_is_read(site, registry):
    huge = body("long", 2**60)
    doubled = record("R0", a="null")
    for level in range(1, 30):  # half a billion nulls in no bytes at all
        doubled = record(f"R{level}", a=doubled, b=f"R{level - 1}")
    lists = record("Row", time=MILLIS, temp="double", unused={"type": "array", "items": "null"})
    chain = record("Node", time=MILLIS, temp="int", next=["null", "Node"])
    site.send(
        [
            registry.prefix(lists) + body(lists, {"time": AT, "temp": 1, "unused": []})[:-1] + huge,
            registry.prefix({"type": "array", "items": record("Empty")}) + huge,
            registry.prefix(doubled),
            registry.prefix(chain) + b"\0\0\2" * 200_000 + b"\0\0\0",
            registry.prefix({"type": "array", "items": "double"}) + huge + bytes(8),
            registry.prefix('"bytes"') + huge,
            registry.prefix(ROW) + body(ROW, {"time": AT, "temp": 1, "flow": 2}) + b"\0",
            registry.prefix(record("Row", a="Missing")) + b"\0",
            registry.prefix(lists) + body(lists, {"time": AT, "temp": 1, "unused": []}),
            registry.prefix(chain) + body(chain, {"time": MS + 1000, "temp": 2, "next": None}),
        ]
    )
    assert ingested(site, flags(registry)) == {"s": {0: {"temp": 1}, 1: {"temp": 2}}}
    wanted = [*["next to no bytes"] * 3, "levels of nesting", *["cut short"] * 2, "more bytes follow", "not valid Avro"]
    assert [text for text, cause in zip(wanted, causes(site), strict=True) if text not in cause] == []


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        ({"type": "enum", "name": "Mode", "symbols": ["on", "stand-by"]}, "not valid Avro"),
        ({"type": "enum", "name": "Mode", "symbols": ["on", "on"]}, "not valid Avro"),
        ({"type": "fixed", "name": "Id", "size": float("inf")}, "not valid Avro"),
        ({"type": "enum", "name": "Mode", "symbols": {"on": 0}}, "does not fit its schema"),
    ],
)
def test_a_faulty_avro_schema_costs_only_its_own_messages(site, registry, kind, cause):
    sound = registry.prefix(ROW) + body(ROW, {"time": AT, "temp": 1, "flow": 2})
    site.send([registry.prefix(record("Row", mode=kind)) + b"\2", sound])
    assert ingested(site, flags(registry)) == {"s": {0: {"temp": 1, "flow": 2}}}
    (found,) = causes(site)
    assert cause in found


def test_protobuf_that_claims_too_much_is_refused(site, registry):
    registry.register("motor", serialized("units/motor.proto"), "PROTOBUF")
    motor = {"name": "units/motor.proto", "subject": "motor", "version": 1}
    prefix = registry.prefix(serialized("plant.proto"), "PROTOBUF", [motor])
    deep = b""
    for _ in range(40):
        deep = b"\xf2\x01" + body("long", len(deep) // 2 if len(deep) % 2 == 0 else -(len(deep) + 1) // 2) + deep
    every = prefix + b"\2\4"
    site.send(
        [
            every + deep,
            every + b"\xfa\x01\0" * 300_000,  # each is a message with all its zeros
            every + b"\x4a\xff\xff\xff\xff\x0f",
            prefix + b"\0\x10\1",
            prefix + b"\2\x40",
            prefix + b"\x7f",
            registry.prefix('syntax = "proto3"; message A {}', "PROTOBUF") + b"\0",
        ]
    )
    assert ingested(site, flags(registry)) == {}
    wanted = ["levels of nesting", "than the limit", "cut short", "field 2 is of another type", "no message at"]
    wanted += ["malformed message indexes", "only as text"]
    assert [text for text, cause in zip(wanted, causes(site), strict=True) if text not in cause] == []


def test_a_lone_integer_is_not_taken_for_the_letter_of_its_code(site, registry):
    wrappers = registry.prefix(serialized("google/protobuf/wrappers.proto"), "PROTOBUF")
    site.send([registry.prefix('"int"') + body("int", ord("5"))], "a", timestamp=MS)
    site.send([wrappers + b"\2\4" + b"\x08{"], "b", timestamp=MS)  # an Int64Value
    site.send(as_json({"schema": {"type": "int32"}, "payload": ord("7")}), "c", timestamp=MS)
    mapping = flags(registry, stream="s", sensor_from=("@key",), value_field=".")
    assert ingested(site, mapping) == {"s": {0: {"a": 53, "b": 123, "c": 55}}}

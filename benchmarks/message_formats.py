"""The ingester on Avro and Protobuf, beside loops that only consume them and decode them with the libraries."""

from base64 import b64encode
from collections.abc import Callable, Iterator
from contextlib import closing
from io import BytesIO
from itertools import cycle, islice
from operator import attrgetter
from typing import Any

import fastavro
from confluent_kafka import Message
from google.protobuf import descriptor_pb2, message_factory

from tests import datasets
from tests.message_formats.registry_server import Registry
from zoomsvd_stream.consumers.ingest.mapping import MessageMapping

from .measure import Figure
from .throughput import Use, rates
from .topics import FIRST_MILLISECOND, ROW_SENSORS, STEP_MILLISECONDS, real_broker

N_MESSAGES = 400_000
SENSORS = [f"sensor_{number}" for number in range(ROW_SENSORS)]

Encode = Callable[[dict[str, Any]], bytes]


def avro(registry: Registry) -> tuple[Encode, dict[str, Use]]:
    time = {"name": "time", "type": {"type": "long", "logicalType": "timestamp-millis"}}
    schema = {
        "type": "record",
        "name": "Row",
        "fields": [time, *({"name": each, "type": "double"} for each in SENSORS)],
    }
    prefix, parsed = registry.prefix(schema), fastavro.parse_schema(schema)

    def encode(row: dict[str, Any]) -> bytes:
        file = BytesIO()
        fastavro.schemaless_writer(file, parsed, row)
        return prefix + file.getvalue()

    def decode(messages: list[Message]) -> None:
        read = fastavro.schemaless_reader
        for message in messages:
            read(BytesIO(message.value()[5:]), parsed)

    return encode, {"decodes with fastavro": decode}


def protobuf(registry: Registry) -> tuple[Encode, dict[str, Use]]:
    """Parsing alone gives no Python number, as fastavro does. So there are two loops."""
    file = descriptor_pb2.FileDescriptorProto(name="row.proto", syntax="proto3")
    fields = file.message_type.add(name="Row").field
    for number, name in enumerate(["time", *SENSORS], 1):
        fields.add(name=name, number=number, type="TYPE_INT64" if name == "time" else "TYPE_DOUBLE")
    prefix = registry.prefix(b64encode(file.SerializeToString()).decode(), "PROTOBUF") + b"\0"
    kind = message_factory.GetMessages([file])["Row"]

    def decode(messages: list[Message]) -> None:
        parse = kind.FromString
        for message in messages:
            parse(message.value()[6:])

    def decode_and_take(messages: list[Message]) -> None:
        parse, take = kind.FromString, attrgetter("time", *SENSORS)
        for message in messages:
            take(parse(message.value()[6:]))

    loops = {"parses with protobuf": decode, "parses with protobuf, and takes each field": decode_and_take}
    return lambda row: prefix + kind(**row).SerializeToString(), loops


def records(encode: Encode) -> Iterator[tuple[bytes, bytes]]:
    rows = cycle(datasets.dsads()[1][:, :ROW_SENSORS].tolist())
    for number, values in enumerate(islice(rows, N_MESSAGES)):
        time = FIRST_MILLISECOND + STEP_MILLISECONDS * number
        yield b"machine", encode({"time": time, **dict(zip(SENSORS, values, strict=True))})


def run() -> Iterator[Figure]:
    with real_broker() as connection, closing(Registry()) as registry:
        mapping = MessageMapping(schema_registry=registry.url)
        for name, (encode, loops) in {"Avro": avro(registry), "Protobuf": protobuf(registry)}.items():
            for work, loop in loops.items():
                ours, theirs = rates(connection, records(encode), N_MESSAGES, 1, lambda use=loop: use, mapping)
                yield Figure(
                    f"{name}, one 16-sensor row a message",
                    f"a loop that only consumes, and {work}",
                    f"{ours / 1000:,.0f}k rows/s",
                    f"{theirs / 1000:,.0f}k rows/s",
                    f"{ours / theirs:.0%} of its rate",
                )

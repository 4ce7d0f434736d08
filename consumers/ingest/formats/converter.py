"""Hands each record that is not plain msgpack or JSON to its format's reader, and gathers what they make of them."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import msgpack
from confluent_kafka import Message

from ...._ext.decode.contract import Conversions
from ...._ext.formats import sniffing
from ...._ext.kafka.batch import RecordBatch
from ....errors import BadRowError, TooLargeError, ZoomSVDError
from ....limits import MAX_MESSAGE_BYTES
from ....storage.transaction import Snapshot
from ..mapping import PLACING_FLAGS, MessageMapping
from .births import Births
from .collectd import is_collectd, read_collectd
from .connect import is_envelope, payload_of
from .documents import Readings, loaded, lone_integer
from .framing import JsonSchema, SchemaOrError, read_frame, schemas_at
from .line_protocol import is_line_protocol, read_lines
from .recognising import guess_format
from .record_keys import connect_key, integer_key, key_text
from .registry import SchemaId
from .senml import is_senml, read_senml
from .sparkplug import MqttTopic, SparkplugReader, find_topic

MAX_CONVERTED_BYTES = 2**28  # of one batch. Past it, the batch is committed in parts

Schemas = Mapping[tuple[str, SchemaId], SchemaOrError]  # by the registry's URL and the id
_LIBRARY_ERRORS = (ValueError, OverflowError, RecursionError)  # as from text that is not UTF-8, or an endless number


def fetch_schemas(mapping: MessageMapping, batches: Iterable[RecordBatch]) -> Schemas:
    """The schemas that these records name. Raises NotReadyError while a registry, or a library, is not to be had."""
    uses = _schema_uses(mapping, batches)
    return {(url, each): found for url in uses for each, found in schemas_at(url).look_up(uses[url]).items()}


def has_all_schemas(schemas: Schemas, mapping: MessageMapping, batches: Iterable[RecordBatch]) -> bool:
    """Whether these records name only schemas that have been fetched. It asks no registry."""
    return all((url, each) in schemas for url, uses in _schema_uses(mapping, batches).items() for each in uses)


def _schema_uses(mapping: MessageMapping, batches: Iterable[RecordBatch]) -> dict[str, Counter[SchemaId]]:
    """For each registry's URL, how many keys and values name each of its schemas."""
    uses: dict[str, Counter[SchemaId]] = {}
    for records in batches:
        own = mapping.for_topic(records.topic)
        if own.schema_registry is None:
            continue
        values, keys = sniffing.framed_values(records, MAX_MESSAGE_BYTES), _keys(records, own)
        framed_keys = [((packed, in_header), positions) for (packed, in_header, _), positions in keys.items() if packed]
        for (packed, in_header), positions in [*values.items(), *framed_keys]:
            if frame := read_frame(packed, in_header):
                uses.setdefault(own.schema_registry, Counter())[frame.schema_id] += len(positions)
    return uses


class Converter:
    """Converts batches for the compiled decoder. A bad message raises nothing: it gets an entry in `errors`.

    With a `snapshot`, it is for that transaction, and `births.save` must be part of its writing. Inside a write
    transaction, give the `schemas` that `fetch_schemas` found; without them, each batch fetches its own.
    """

    def __init__(
        self, mapping: MessageMapping, snapshot: Snapshot | None = None, schemas: Schemas | None = None
    ) -> None:
        self._mapping, self._schemas = mapping, schemas
        self.births = Births(snapshot)
        self.counters: set[str] = set()  # the sensors that messages have declared to be counters

    def convert(self, records: RecordBatch) -> Conversions:
        schemas = fetch_schemas(self._mapping, [records]) if self._schemas is None else self._schemas
        return _Conversion(records, self._mapping.for_topic(records.topic), schemas, self.births, self.counters).run()

    def content(self, message: Message) -> Any:
        """What the flags apply to in one message, as Python objects; a list, if it holds several documents.

        None if it cannot be read, or if its format says itself what its readings are.
        """
        converted = self.convert(RecordBatch.of([message]))
        value = converted.values.get(0, message.value())
        return None if not value or converted.errors or converted.readings else _documents(value)


def explain(records: RecordBatch, converted: Conversions, errors: dict[int, Any]) -> None:
    """Add to each of the decoder's errors the format that its message seems to be in, and what would read that."""
    for position, error in errors.items():
        if not any(position in done for done in (converted.values, converted.readings, converted.errors)):
            name, cure = guess_format(records.message(position))
            if cure is not None:
                errors[position] = type(error)(f"{error}. It seems to be {name}, {cure}")


class _Conversion:
    """The work on one batch."""

    def __init__(
        self, records: RecordBatch, mapping: MessageMapping, schemas: Schemas, births: Births, counters: set[str]
    ) -> None:
        self._records, self._mapping, self._schemas, self._counters = records, mapping, schemas, counters
        self._sparkplug = SparkplugReader(records.topic, births)
        self._values: dict[int, bytes | None] = {}
        self._readings: dict[int, bytes] = {}
        self._keys: dict[int, bytes | None] = {}
        self._errors: dict[int, Exception] = {}
        self._n_bytes = 0

    def run(self) -> Conversions:
        self._convert_keys()
        if self._mapping.schema_registry is not None:
            self._convert_framed()
        candidates = [each for each in sniffing.candidates(self._records) if each[0] not in self._values]
        self._note_births({position for position, name in candidates if name == "sparkplug"})
        for position, name in candidates:
            if position not in self._errors:
                try:
                    self._convert_candidate(position, name)
                except (ZoomSVDError, *_LIBRARY_ERRORS) as error:
                    self._errors[position] = _rejection(error)
        return Conversions(self._values, self._readings, self._keys, self._errors)

    def _convert_keys(self) -> None:
        for (frame, in_header, body), positions in _keys(self._records, self._mapping).items():
            try:
                if frame is not None:
                    text = self._framed_key(frame, in_header, body)
                else:
                    text = integer_key(body) if self._mapping.key_format == "int" else connect_key(body)
            except (ZoomSVDError, *_LIBRARY_ERRORS) as error:
                if not self._mapping.stream_from or "@key" in _paths(self._mapping):
                    self._errors |= dict.fromkeys(positions, _rejection(error, "the key: "))
            else:
                self._keys |= dict.fromkeys(positions, text)

    def _framed_key(self, frame: bytes, in_header: bool, body: bytes) -> bytes | None:
        schema, read = self._reader(frame, in_header, None)
        return connect_key(body) if isinstance(schema, JsonSchema) else key_text(msgpack.unpackb(read(body)))

    def _convert_framed(self) -> None:
        value_name = (self._mapping.value_field or "").rpartition(".")[2]
        for (frame, in_header), positions in sniffing.framed_values(self._records, MAX_MESSAGE_BYTES).items():
            try:
                _, read = self._reader(frame, in_header, value_name)
            except ZoomSVDError as error:
                self._errors |= dict.fromkeys(positions, _rejection(error))
                continue
            room = MAX_CONVERTED_BYTES - self._n_bytes
            n_bytes, failures = sniffing.read_bodies(self._records, positions, in_header, read, self._values, room)
            self._grow(n_bytes)
            for position, failure in failures.items():
                if not isinstance(failure, (ZoomSVDError, *_LIBRARY_ERRORS)):
                    raise failure
                self._errors[position] = _rejection(failure)

    def _reader(
        self, packed: bytes, in_header: bool, value_name: str | None
    ) -> tuple[SchemaOrError, Callable[[bytes], bytes]]:
        frame = read_frame(packed, in_header)
        if frame is None:
            raise BadRowError("the header that names its schema is not in Confluent's framing")
        schema = self._schemas[self._mapping.schema_registry or "", frame.schema_id]
        if isinstance(schema, ZoomSVDError):
            raise type(schema)(*schema.args)
        return schema, schema.reader(frame.indexes, value_name)

    def _note_births(self, positions: set[int]) -> None:
        """A batch holds one partition after another, so a birth may come after the data that needs it."""
        for position in sniffing.mentioning(self._records, b"BIRTH/") if positions else ():
            if position in positions:
                with suppress(ZoomSVDError, *_LIBRARY_ERRORS):  # it is rejected when its turn comes
                    self._convert_candidate(position, "sparkplug")

    def _convert_candidate(self, position: int, name: str) -> None:
        """Leaves the record to the decoder if it is not in the format that it was taken for."""
        message = self._records.message(position)
        value, record_time = _within_limit(message.value() or b""), message.timestamp()[1]
        key = self._keys.get(position, message.key())
        if name == "sparkplug":
            if topic := _mqtt_topic(message, key):
                self._set_readings(position, self._sparkplug.read(topic, value, record_time))
        elif name == "line_protocol":
            if is_line_protocol(value[:4096].decode("utf-8-sig", "replace")):
                metrics = read_lines(value.decode("utf-8-sig"), key.decode(errors="replace") if key else None)
                self._set_value(position, b"".join(map(_packed, metrics)))
        elif is_envelope(document := loaded(value)):
            self._convert_envelope(position, document)
        elif is_collectd(document):
            self._set_readings(position, read_collectd(document, self._counters))
        elif is_senml(document) and not _places_readings(self._mapping):
            self._set_readings(position, read_senml(document, record_time * 10**6))

    def _convert_envelope(self, position: int, envelope: dict[str, Any]) -> None:
        if any(path.partition(".")[0] == "payload" for path in _paths(self._mapping)):  # the flags start outside it
            self._set_value(position, _packed({"payload": payload_of(envelope)}))
        elif isinstance(envelope["payload"], str) and envelope["payload"].lstrip().startswith(("{", "[")):
            self._set_value(position, envelope["payload"].encode())  # as from a source that passes text on
        # A number or null has always been a flat map's one sensor, called "payload".
        elif isinstance(envelope["payload"], dict | list) or self._mapping.value_field == ".":
            self._set_value(position, _packed(payload_of(envelope)))

    def _set_value(self, position: int, value: bytes) -> None:
        self._values[position] = value
        self._grow(len(value))

    def _set_readings(self, position: int, readings: Readings) -> None:
        self._readings[position] = _packed(readings)
        self._grow(len(self._readings[position]))

    def _grow(self, n_bytes: int) -> None:
        self._n_bytes += n_bytes
        if self._n_bytes > MAX_CONVERTED_BYTES:
            raise MemoryError  # on which the batch is committed in parts


def _keys(records: RecordBatch, mapping: MessageMapping) -> dict[tuple[bytes | None, bool, bytes], list[int]]:
    """The keys that need converting, as `distinct_keys` gives them."""
    may_be_framed = mapping.schema_registry is not None and mapping.key_format != "int"
    is_unused = mapping.stream is not None and "@key" not in _paths(mapping)
    if is_unused or (mapping.key_format == "text" and not may_be_framed):
        return {}
    return sniffing.distinct_keys(records, may_be_framed, mapping.key_format == "text")


def _paths(mapping: MessageMapping) -> list[str]:
    single = [mapping.records_from, mapping.values_from, mapping.value_field, mapping.time_field, mapping.quality_field]
    return [*filter(None, single), *mapping.sensor_from, *mapping.stream_from]


def _places_readings(mapping: MessageMapping) -> bool:
    """Whether the user has said where the readings are. That wins over a likeness to SenML."""
    return any(getattr(mapping, flag) for flag in PLACING_FLAGS)


def _mqtt_topic(message: Message, key: bytes | None) -> MqttTopic | None:
    return find_topic([key, *dict(message.headers() or ()).values()])


def _within_limit(value: bytes) -> bytes:
    if len(value) > MAX_MESSAGE_BYTES:
        raise TooLargeError(f"$: {len(value):,} bytes, over the limit of {MAX_MESSAGE_BYTES:,}")
    return value


def _packed(document: Any) -> bytes:
    packed: bytes = msgpack.packb(document, default=float)  # for integers of over 64 bits
    return lone_integer(document) if len(packed) == 1 and type(document) is int else packed


def _documents(value: bytes) -> Any:
    """A value in msgpack or JSON as Python objects; a list, if it holds several documents. None if it is malformed."""
    is_msgpack = 0x80 <= value[0] < 0xA0 or 0xC0 <= value[0] <= 0xDF
    if not is_msgpack:
        whole = loaded(value)
        lines = [] if whole is not None else [loaded(line) for line in value.splitlines() if line.strip()]
        return lines if lines and None not in lines else whole
    unpacker = msgpack.Unpacker(strict_map_key=False, unicode_errors="replace", max_buffer_size=len(value))
    unpacker.feed(value)
    try:
        documents = list(unpacker)
    except (ValueError, TypeError):
        return None
    return documents[0] if len(documents) == 1 else documents or None


def _rejection(error: Exception, prefix: str = "") -> ZoomSVDError:
    """A fresh error, which holds on to no traceback."""
    if isinstance(error, RecursionError):
        return TooLargeError(f"{prefix}the message is nested too deeply")
    return (TooLargeError if isinstance(error, TooLargeError) else BadRowError)(f"{prefix}{error!s:.1000}")

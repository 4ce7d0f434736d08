"""Sparkplug B: Protobuf of one fixed schema, whose device and kind are named only by its MQTT topic."""

import re
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import msgpack

from ...._ext.decode.contract import BAD
from ...._ext.formats.wire_layout import FieldLayout, FieldType, MessageLayout, Presence
from ....errors import BadRowError, TooLargeError
from ....limits import MAX_MESSAGE_BYTES, check_new_name
from .births import Births, Declared, Device, MetricTable, Moment
from .documents import Readings
from .protobuf import transcoder_for

_TOPIC = re.compile(rb"spBv1\.0/([^/]+)/([ND](?:BIRTH|DATA|DEATH|CMD))/([^/]+)(?:/(.+))?", re.DOTALL)
_COMPRESSED = "SPBV1.0_COMPRESSED"
_NOT_SENSORS = ("Node Control/", "Device Control/")
_SESSION = "bdSeq"
_GOOD_QUALITY = range(192, 256)  # the specification has 192; Ignition's other good codes follow it
_LATEST_MILLISECONDS = 9 * 10**12

# Data types, by their numbers in the specification.
_UNKNOWN = 0
_SIGNED_BITS, _UNSIGNED_BITS = {1: 8, 2: 16, 3: 32, 4: 64}, {5: 8, 6: 16, 7: 32, 8: 64}
_READINGS = {*_SIGNED_BITS, *_UNSIGNED_BITS, 9, 10, 11}  # with Float, Double and Boolean
_MANY_NUMBERS = {16, *range(22, 33)}  # a DataSet, and arrays of numbers or booleans
_SKIPPED = "skipped"  # any text but BAD tells the decoder that numbers were not stored

# The fields of sparkplug_b.proto that matter here.
_METRIC, _TEMPLATE, _PROPERTIES, _PROPERTY = range(1, 5)
_METRICS = FieldLayout(2, "metrics", FieldType.MESSAGE, Presence.REPEATED, _METRIC)
_LAYOUTS = [
    MessageLayout(
        [
            FieldLayout(1, "time", FieldType.UINT64),
            _METRICS,
            FieldLayout(4, "uuid", FieldType.STRING),
            FieldLayout(5, "body", FieldType.BYTES),
        ]
    ),
    MessageLayout(
        [
            FieldLayout(1, "name", FieldType.STRING),
            FieldLayout(2, "alias", FieldType.UINT64),
            FieldLayout(3, "time", FieldType.UINT64),
            FieldLayout(4, "type", FieldType.UINT32),
            FieldLayout(7, "is_null", FieldType.BOOL),
            FieldLayout(9, "properties", FieldType.MESSAGE, message=_PROPERTIES),
            FieldLayout(10, "int", FieldType.UINT32, oneof=0),
            FieldLayout(11, "long", FieldType.UINT64, oneof=0),
            FieldLayout(12, "value", FieldType.FLOAT, oneof=0),
            FieldLayout(13, "value", FieldType.DOUBLE, oneof=0),
            FieldLayout(14, "value", FieldType.BOOL, oneof=0),
            FieldLayout(18, "template", FieldType.MESSAGE, message=_TEMPLATE, oneof=0),
        ]
    ),
    MessageLayout([_METRICS, FieldLayout(5, "is_definition", FieldType.BOOL)]),
    MessageLayout(
        [
            FieldLayout(1, "keys", FieldType.STRING, Presence.REPEATED),
            FieldLayout(2, "values", FieldType.MESSAGE, Presence.REPEATED, _PROPERTY),
        ]
    ),
    MessageLayout(
        [FieldLayout(3, "value", FieldType.UINT32, oneof=0), FieldLayout(4, "value", FieldType.UINT64, oneof=0)]
    ),
]

Metric = dict[str, Any]  # by the names above


class MqttTopic(NamedTuple):
    kind: str  # such as DBIRTH
    node: str  # "group/edge node"
    device: str  # empty for the edge node's own messages


def find_topic(texts: Iterable[bytes | str | None]) -> MqttTopic | None:
    """The first of these that is a Sparkplug topic. A bridge puts it in the key or in a header.

    >>> find_topic([None, b"spBv1.0/plant/DDATA/edge-1/pump-1"])
    MqttTopic(kind='DDATA', node='plant/edge-1', device='pump-1')
    """
    for text in texts:
        if isinstance(text, bytes) and (found := _TOPIC.fullmatch(text)):
            group, kind, node, device = (part.decode(errors="replace") for part in found.groups(b""))
            if kind.startswith("D") == bool(device):
                return MqttTopic(kind, f"{group}/{node}", device)
    return None


class SparkplugReader:
    """Reads one Kafka topic's messages, and adds their births to `births`."""

    def __init__(self, topic: str, births: Births) -> None:
        self._topic, self._births, self._to_msgpack = topic, births, transcoder_for(_LAYOUTS)

    def read(self, topic: MqttTopic, value: bytes, record_time: int) -> Readings:
        """Each device is a stream, `group/edge node/device`. `record_time` is Kafka's, in milliseconds."""
        if topic.kind.endswith("CMD"):  # what a host asks for, not what was measured
            return []
        payload = self._payload(value)
        device, metrics = Device(f"{self._topic}/{topic.node}", topic.device), payload.get("metrics", [])
        moment = record_time, payload.get("time", 0)
        if topic.kind.endswith("DEATH"):
            return self._death(device, moment, _session(metrics))
        if topic.kind.endswith("BIRTH"):
            check_new_name("stream", self._stream(device))
            self._births.add(device, moment, _session(metrics), _declared(metrics))
        birth = self._births.before(device, moment)
        table = MetricTable({}, {}) if birth is None else self._births.table(device, birth)

        rows: dict[int, dict[str, Any]] = {}
        for name, metric, time in _flattened(metrics, table, "", moment[1] or record_time):
            kind = metric.get("type") or table.types.get(name, _UNKNOWN)
            if _is_sensor(name, kind) or (kind == _UNKNOWN and _is_sensor(name) and _has_number(metric)):
                rows.setdefault(time, {})[name] = _reading(name, metric, kind)
            elif kind in _MANY_NUMBERS:
                rows.setdefault(time, {})[name] = _SKIPPED
        return [(self._stream(device), _nanoseconds(time), rows[time]) for time in sorted(rows)]

    def _stream(self, device: Device) -> str:
        return "/".join(filter(None, [device.node.removeprefix(f"{self._topic}/"), device.name]))

    def _payload(self, value: bytes) -> dict[str, Any]:
        payload: dict[str, Any] = msgpack.unpackb(self._to_msgpack(value))
        if payload.get("uuid") == _COMPRESSED:
            payload = msgpack.unpackb(self._to_msgpack(_inflated(payload.get("body", b""))))
        return payload

    def _death(self, device: Device, moment: Moment, session: int | None) -> Readings:
        """A reading of bad quality for each sensor, which ends its hold. An edge node takes its devices with it."""
        record_time, time = moment
        dying = [device] if device.name else self._births.devices_of(device.node)
        births = {each: birth for each in dying if (birth := self._births.before(each, moment))}
        own = births.get(device)
        if own is not None and None not in (session, own.session) and session != own.session:
            return []  # the broker noticed an earlier connection's end only after the node had come back
        # An edge node's death is written when it connects, and the MQTT broker sends it later, with that old time.
        if not time or any(time <= birth.payload_time for birth in births.values()):
            time = record_time
        readings: Readings = []
        for each, birth in births.items():
            types = self._births.table(each, birth).types
            if gaps := {name: BAD for name, kind in types.items() if _is_sensor(name, kind)}:
                readings.append((self._stream(each), _nanoseconds(time), gaps))
        return readings


def _inflated(body: bytes) -> bytes:
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)  # zlib's header or gzip's
    try:
        whole = inflater.decompress(body, MAX_MESSAGE_BYTES + 1)
    except zlib.error as error:
        raise BadRowError(f"the compressed Sparkplug payload is damaged: {error}") from None
    if len(whole) > MAX_MESSAGE_BYTES:
        raise TooLargeError(f"the Sparkplug payload unpacks to more than the limit of {MAX_MESSAGE_BYTES:,} bytes")
    if not inflater.eof:
        raise BadRowError("the compressed Sparkplug payload is cut short")
    return whole


def _flattened(metrics: list[Metric], table: MetricTable, prefix: str, time: int) -> Iterator[tuple[str, Metric, int]]:
    """Each metric with its full name and its time. A template's members follow it, as `instance/member`."""
    for metric in metrics:
        if name := metric.get("name"):
            name = prefix + name
            check_new_name("sensor", name)
        elif (name := table.names.get(metric.get("alias", -1))) is None:
            raise BadRowError(
                f"the Sparkplug alias {metric.get('alias')} is in no birth that this store has read. Have the edge "
                "node send its births again. In a cluster, its messages must also share one key"
            )
        own_time = metric.get("time") or time
        yield name, metric, own_time
        if (template := metric.get("template")) and not template.get("is_definition"):
            yield from _flattened(template.get("metrics", []), table, f"{name}/", own_time)


def _declared(metrics: list[Metric]) -> list[Declared]:
    if not all(metric.get("name") for metric in metrics):
        raise BadRowError("every metric of a Sparkplug birth needs a name")
    flat = _flattened(metrics, MetricTable({}, {}), "", 0)
    declared = [(name, metric.get("alias"), metric.get("type", _UNKNOWN)) for name, metric, _ in flat]
    # Some libraries write an alias of 0 for none. One that several metrics have says nothing.
    owners: dict[int | None, set[str]] = {}
    for name, alias, _ in declared:
        owners.setdefault(alias, set()).add(name)
    return [(name, alias if len(owners[alias]) == 1 else None, kind) for name, alias, kind in declared]


def _session(metrics: list[Metric]) -> int | None:
    return next((_integer(metric) for metric in metrics if metric.get("name") == _SESSION), None)


def _is_sensor(name: str, kind: int | None = None) -> bool:
    return (kind is None or kind in _READINGS) and name != _SESSION and not name.startswith(_NOT_SENSORS)


def _integer(metric: Metric) -> int | None:
    """Libraries differ in which of the two fields they use for a type."""
    return metric.get("int", metric.get("long"))


def _has_number(metric: Metric) -> bool:
    return "value" in metric or _integer(metric) is not None


def _reading(name: str, metric: Metric, kind: int) -> Any:
    if properties := metric.get("properties"):
        for key, value in zip(properties.get("keys", ()), properties.get("values", ()), strict=False):
            if key == "Quality" and value.get("value", _GOOD_QUALITY[0]) not in _GOOD_QUALITY:
                return BAD
    if metric.get("is_null"):
        return None
    bits = _integer(metric)
    if bits is None:
        return metric.get("value")
    # Some libraries extend a negative number's sign to the field's width, and others do not.
    if width := _SIGNED_BITS.get(kind):
        bits &= (1 << width) - 1
        is_negative = bits >> (width - 1)
        return bits - (1 << width) if is_negative else bits
    if kind == _UNKNOWN and bits >= 2**7:
        raise BadRowError(f"the Sparkplug metric {name!r:.200} may be negative: its type is in no birth that was read")
    return bits & ((1 << _UNSIGNED_BITS.get(kind, 64)) - 1)


def _nanoseconds(milliseconds: int) -> int:
    if not 0 <= milliseconds < _LATEST_MILLISECONDS:
        raise BadRowError(f"need a Sparkplug time in milliseconds since 1970, found {milliseconds}")
    return milliseconds * 10**6

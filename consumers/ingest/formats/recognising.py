"""Names the format that a record seems to be in, and says what would read it. It is for people, and decides nothing."""

import re
from typing import NamedTuple

from confluent_kafka import Message

from .collectd import is_collectd
from .connect import is_envelope
from .documents import loaded
from .line_protocol import is_line_protocol
from .senml import is_senml
from .sparkplug import find_topic

_HEAD_BYTES = 4096
_SEND_ANOTHER = "which is not read; send JSON, msgpack or InfluxDB line protocol"
_SEND_UNPACKED = "which is not read; send it unpacked, and let the producer's compression.type pack it"
_REGISTRY = "which --schema-registry URL reads"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


class FormatGuess(NamedTuple):
    name: str
    cure: str | None = None  # follows the name in a sentence. None if the format is read as it is


_BY_START: dict[bytes | tuple[bytes, ...], FormatGuess] = {
    b"\x1f\x8b": FormatGuess("gzip", _SEND_UNPACKED),
    b"\x28\xb5\x2f\xfd": FormatGuess("zstd", _SEND_UNPACKED),
    b"\x04\x22\x4d\x18": FormatGuess("LZ4", _SEND_UNPACKED),
    (b"\x82SNAPPY", b"\xff\x06\0\0sNaPpY"): FormatGuess("Snappy", _SEND_UNPACKED),
    (b"\x78\x01", b"\x78\x9c", b"\x78\xda"): FormatGuess("zlib", _SEND_UNPACKED),
    b"PK\3\4": FormatGuess("a ZIP file", _SEND_UNPACKED),
    b"Obj\1": FormatGuess("an Avro container file", f"{_SEND_ANOTHER}, or Avro with a schema registry"),
    b"\xc3\x01": FormatGuess("Avro in its single-object encoding", f"{_SEND_ANOTHER}, or Avro with a schema registry"),
    (b"\3\0", b"\3\5"): FormatGuess("in AWS Glue's framing", f"{_SEND_ANOTHER}, or use Confluent's framing"),
    b"PAR1": FormatGuess("Parquet", "which only `zoomsvd import` reads, from a file"),
    (b"ARROW1", b"\xff\xff\xff\xff"): FormatGuess("Arrow", _SEND_ANOTHER),
    b"\x93NUMPY": FormatGuess("a NumPy file", f"{_SEND_ANOTHER}, as Publisher does"),
    (b"\x80\x04\x95", b"\x80\x05\x95"): FormatGuess("a Python pickle", _SEND_ANOTHER),
    b"\xac\xed\0\5": FormatGuess("a serialized Java object", _SEND_ANOTHER),
    (b"\xff\xfe", b"\xfe\xff", b'{\0"\0', b'\0{\0"'): FormatGuess("text in UTF-16", "which is not read; send UTF-8"),
}
_BY_TEXT = {
    rf"\"?(?:{_NUMBER}|true|false)\"?\s*\Z": FormatGuess(
        "a bare value", "which --stream NAME --sensor-from @key --value-field . reads"
    ),
    r"<[?\w!]": FormatGuess("XML", _SEND_ANOTHER),
    r"PUTVAL ": FormatGuess("collectd's Command format", "which is not read; set Format JSON"),
    r"Struct\{": FormatGuess("a Kafka Connect record as text", "which is not read; use Connect's JsonConverter"),
    r"# (?:HELP|TYPE) |[\w:]+\{\w+=\"": FormatGuess("Prometheus' text format", _SEND_ANOTHER),
    rf"[\w.;=-]+ {_NUMBER} \d{{9,}}\s": FormatGuess("Graphite's text format", _SEND_ANOTHER),
    r"[\w.-]+=": FormatGuess("pairs of name=value", _SEND_ANOTHER),
    r"[^\n,;\t]*[,;\t]": FormatGuess("CSV", f"{_SEND_ANOTHER}. `zoomsvd import` reads CSV from a file"),
}
# A map of up to 23 entries, or of any number, whose first name is short text; or the tag that says "CBOR".
_CBOR = re.compile(rb"[\xa1-\xb7\xbf][\x61-\x77]|\xd9\xd9\xf7")
_PROTOBUF_TAGS = b"\x08\x09\x0a\x0d\x10\x11\x12\x15"  # those of the fields 1 and 2


def guess_format(message: Message) -> FormatGuess:
    value, headers = message.value(), dict(message.headers() or ())
    if value is None:
        return FormatGuess("a tombstone")
    for start, guess in _BY_START.items():
        if value.startswith(start):
            return guess
    head = value[:_HEAD_BYTES].decode("utf-8-sig", "replace").lstrip()
    is_text = _is_text(head[:-1])  # the last character may have been cut in two
    if is_text and head.startswith(("{", "[")):
        return FormatGuess(_json_format(value))
    if "__value_schema_id" in headers or (len(value) >= 5 and value[0] == 0):
        return FormatGuess(f"{_framed_format(value, headers)} in Confluent's framing", _REGISTRY)
    if not is_text and find_topic([message.key(), *headers.values()]):
        return FormatGuess("Sparkplug B")
    if is_text and is_line_protocol(head):
        return FormatGuess("InfluxDB line protocol")
    if is_text and head and head[0] != "\ufffd":
        found = (guess for pattern, guess in _BY_TEXT.items() if re.match(pattern, f"{head[:500]}\n"))
        return next(found, FormatGuess("plain text", _SEND_ANOTHER))
    return _binary_format(value)


def _is_text(decoded: str) -> bool:
    return re.sub(r"[\t\r\n]", "", decoded).isprintable() and "\ufffd" not in decoded


def _json_format(value: bytes) -> str:
    document = loaded(value)
    if is_envelope(document):
        return "JSON in Kafka Connect's envelope"
    if is_collectd(document):
        return "collectd's JSON"
    return "SenML" if is_senml(document) else "JSON"


def _framed_format(value: bytes, headers: dict[str, bytes | str | None]) -> str:
    """Only the registry knows for sure."""
    return "JSON" if value[5:7] in (b'{"', b"[{") and "__value_schema_id" not in headers else "Avro or Protobuf"


def _binary_format(value: bytes) -> FormatGuess:
    if not value:
        return FormatGuess("empty")
    if 0xA0 <= value[0] < 0xC0 and len(value) == 1 + value[0] - 0xA0:  # a short text, which starts as CBOR's maps do
        return FormatGuess("msgpack")
    if _CBOR.match(value):
        return FormatGuess("CBOR", _SEND_ANOTHER)
    if 0x80 <= value[0] < 0xA0 or 0xDC <= value[0] <= 0xDF:
        return FormatGuess("msgpack")
    if value[0] in _PROTOBUF_TAGS and len(value) > 2:
        return FormatGuess(
            "Protobuf",
            "which is read in Confluent's framing, with --schema-registry URL; or as Sparkplug B, if the key or a "
            "header is its MQTT topic",
        )
    return FormatGuess("bytes of an unknown format")

"""What one message says about all of its shape. It is worked out once for each shape, in the life of the process."""

import re
from typing import Any, NamedTuple

import msgpack

from ...._ext.decode.decoder import DecodedMessages
from ..advice import NO_ADVICE, Advice, advise
from ..advice import vocabulary as words
from ..advice.entries import dotted, leaves

# Python takes a thousand times as long over a message as the decoder, so a batch may examine only so much.
_EXAMINED_MESSAGES = 64
_EXAMINED_BYTES = 2**21
_MOST_REMEMBERED = 4096
_MOST_RECORDS = 64  # of one message
_MOST_SERIES_PATHS = 8
_JSON_TEXT = re.compile(r'\s*(\{\s*"|\[\s*[-\d{\[])')

_findings_by_shape: dict[object, "ShapeFinding"] = {}  # shared by all threads


class ShapeFinding(NamedTuple):
    """What one message says about all of its shape."""

    advice: Advice = NO_ADVICE
    series_paths: tuple[str, ...] = ()  # the entries that tell its series, or its device, from others
    is_numpy_array: bool = False
    has_json_text: bool = False
    labels: frozenset[str] = frozenset()  # the paths of its text, other than its time


class BatchFindings:
    """The findings for one decoded batch's messages."""

    def __init__(self, decoded: DecodedMessages) -> None:
        self._decoded = decoded
        self._messages_left, self._bytes_left = _EXAMINED_MESSAGES, _EXAMINED_BYTES
        self._by_position: dict[int, ShapeFinding] = {}  # one long message may feed many streams

    def of(self, position: int) -> ShapeFinding:
        """Nothing is found in a message of a new shape once this batch has examined all that it may."""
        if position not in self._by_position:
            self._by_position[position] = self._look_up(position)
        return self._by_position[position]

    def _look_up(self, position: int) -> ShapeFinding:
        key, value = self._decoded.key_and_value(position)
        if value is None or (shape := self._decoded.shape(position)) is None:
            return ShapeFinding()
        is_path = key is not None and (b"." in key or b"/" in key)  # such a key may name a sensor
        likeness = shape, bool(key), is_path
        if (known := _findings_by_shape.get(likeness)) is not None:
            return known
        if not self._messages_left or len(value) > self._bytes_left:
            return ShapeFinding()
        self._messages_left, self._bytes_left = self._messages_left - 1, self._bytes_left - len(value)
        if len(_findings_by_shape) >= _MOST_REMEMBERED:
            _findings_by_shape.clear()
        finding = _findings_by_shape[likeness] = _examine(parsed(value), key)
        return finding


def _examine(message: object, key: bytes | None) -> ShapeFinding:
    is_numpy_array = isinstance(message, dict) and {"nd", "type", "shape", "data"} <= message.keys()
    texts = {dotted(path): text for path, text in leaves(message) if isinstance(text, str)}
    return ShapeFinding(
        advice=NO_ADVICE if is_numpy_array else advise([message], [key]),
        series_paths=_series_paths(message),
        is_numpy_array=is_numpy_array,
        has_json_text=any(map(_JSON_TEXT.match, texts.values())),
        labels=frozenset(texts).difference(words.USUAL_TIMES),
    )


def _series_paths(message: object) -> tuple[str, ...]:
    """The paths of a Telegraf metric's name and tags, or of a map's entries that name a device. A batch has several."""
    if isinstance(message, dict) and isinstance(message.get("metrics"), list):
        message = message["metrics"]
    paths = set()
    for record in message[:_MOST_RECORDS] if isinstance(message, list) else [message]:
        if isinstance(record, dict) and isinstance(record.get("fields"), dict):
            tags = record["tags"] if isinstance(record.get("tags"), dict) else ()
            paths |= {"name", *(f"tags.{tag}" for tag in tags)}
        elif isinstance(record, dict):
            paths |= {name for name, value in record.items() if isinstance(value, str) and name in words.DEVICE}
    return tuple(sorted(paths)[:_MOST_SERIES_PATHS])


def parsed(value: bytes) -> object:
    """The first item of some msgpack, or None if Python cannot hold it."""
    try:
        return msgpack.unpackb(value, strict_map_key=False, unicode_errors="replace", timestamp=1, object_hook=_named)
    except msgpack.ExtraData as error:
        return error.unpacked if isinstance(error.unpacked, dict) else None
    except (ValueError, TypeError, OverflowError):
        return None


def _named(entries: dict[Any, object]) -> dict[str, object]:
    return {as_text(name): value for name, value in entries.items()}


def as_text(name: object) -> str:
    """Old encoders write names as bytes."""
    return name.decode(errors="replace") if isinstance(name, bytes) else str(name)

"""Says what may have been misread in a batch, and which flags would read it: in the log, on streams, in dead letters.

The decoder only points at examples, as `Suspicion`s. `advice` works out the flags, once for each shape of message.
"""

import logging
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import repeat
from typing import Any, Literal, NamedTuple

import msgpack

from ..._ext.decode.contract import Suspicion
from ..._ext.decode.decoder import DecodedMessages
from ..._ext.kafka.batch import RecordBatch
from ...errors import BadRowError
from ...limits import MAX_STREAMS
from ...patterns import matches
from .advice import Advice, advise, as_typed
from .advice import vocabulary as words
from .advice.entries import dotted, leaves
from .advice.naming import label_taking_turns
from .advice.placing import place
from .label_samples import KeyAndValue, LabelSamples
from .mapping import SINGLE_READINGS_INTERVAL, MessageMapping

# Python takes a thousand times as long over a message as the decoder, so a batch gets a ration of it.
_EXAMINED_MESSAGES = 64
_EXAMINED_BYTES = 2**21
_MOST_REMEMBERED = 4096
_MOST_LOGGED = 200
_RANDOM_KEYS_LOGGED = 3  # one or two such streams may well be devices that have just begun

# A UUID, a hash, a serial number or the like. A device's id can look the same, but it comes again.
_RANDOM_KEY = re.compile(r"(?=.*\d)(?:[\dA-Fa-f-]{8,}|(?=(?:.*\d){3})[\dA-Za-z+/=_-]{20,64})\Z")
_JSON_TEXT = re.compile(r'\s*(\{\s*"|\[\s*[-\d{\[])')
_NO_ADVICE = Advice(None, {})
_PLACES = ("records_from", "values_from", "sensor_from", "value_field")
# Without one of these, what is stored is wrong. Without the others, it is only incomplete.
_AGAINST_MISREADING = ("records_from", "sensor_from", "value_field", "quality_field", "time_field", "stream_from")

_CHECK = "; `zoomsvd inspect` checks that on many messages"
_SKIPPING = "skipping fields that are not sensors, such as %.200r; if one tells devices apart, give --stream-from FIELD"
_UNTIMED = (
    "the stream %.200r gets maps without time, timestamp, ts or @timestamp, which take Kafka's timestamp; if another "
    "field holds their time, give --time-field PATH"
)
_NO_QUALITY = "the stream %.200r gets readings without the entry that --quality-field names, and takes them as good"
_BAD_QUALITY = "readings of the quality %.60r are gaps; if that is a good one, add it with --good"
_GUESSED = (
    "some local times in %.200r came twice as the clocks went back, and Kafka's timestamps do not tell which was "
    "meant; they were taken for the first"
)
_TIME_FIRST = (
    "The messages are lists whose first item looks like a time, but it is stored as the sensor s0. Give --time-field 0 "
    "--values-from . --ignore s0 if it is their time, or else --values-from . alone."
)
RANDOM_KEY = (
    "The stream is named after a key that looks random, and has had one message. If keys only spread the load, give "
    "--stream NAME or --stream-from PATH."
)

log = logging.getLogger("zoomsvd")
_logged: set[object] = set()
_findings_by_shape: dict[object, "_Finding"] = {}


class Misreading(NamedTuple):
    """A warning for a stream's answers."""

    stream: str
    code: Literal["skipped", "unmapped"]
    message: str
    fields: tuple[str, ...] = ()


class _Finding(NamedTuple):
    """What one message says about all of its shape."""

    advice: Advice = _NO_ADVICE
    series_paths: tuple[str, ...] = ()  # the entries that tell its series, or its device, from others
    is_numpy_array: bool = False
    has_json_text: bool = False
    labels: frozenset[str] = frozenset()  # the paths of its text, other than its time


class Examiner:
    """Looks into one decoded batch. `mapping` is its topic's."""

    def __init__(self, decoded: DecodedMessages, mapping: MessageMapping) -> None:
        self._decoded, self._mapping = decoded, mapping
        self._messages_left, self._bytes_left = _EXAMINED_MESSAGES, _EXAMINED_BYTES
        self._findings: dict[int, _Finding] = {}  # by position, as one long message may feed many streams
        self._labelled: set[str] = set()  # the streams whose messages have text that no flag uses
        self._naming = (*mapping.stream_from, *mapping.sensor_from)
        self._used = frozenset(
            ["stream", *self._naming, mapping.quality_field, mapping.time_field, mapping.value_field]
        )
        self.randomly_keyed: dict[str, bool] = {}  # streams whose keys look so, and whether each has just one message

    def explain_errors(self) -> None:
        """Add to the cause of each rejection the flags that would read the message, if there are any."""
        errors = self._decoded.errors
        for position, error in errors.items():
            if type(error) is BadRowError and (cure := self._cure(position, str(error))):
                errors[position] = BadRowError(f"{error}; {cure}")

    def misreadings(self) -> list[Misreading]:
        """What the accepted messages' streams should warn of. This logs them, and what concerns only the log."""
        warn_once(_SKIPPING, self._decoded.skipped_field)
        if self._decoded.n_guessed_times:
            warn_once(_GUESSED, self._mapping.timezone)
        found, by_key = [], int(Suspicion.NAMED_BY_KEY)
        for stream, doubts, position, example, is_alone in self._decoded.doubts():
            if doubts & by_key and not _is_plain_key(stream):
                if cure := _key_cure(stream.encode()):
                    found.append(Misreading(stream, "unmapped", f"The stream is named after {cure}."))
                else:
                    self.randomly_keyed[stream] = is_alone
            if doubts != by_key:
                found += self._judge(stream, doubts, position, example)
        return _after_logging(found)

    def turn_taking(self, messages: RecordBatch, samples: LabelSamples, known: list[Misreading]) -> list[Misreading]:
        """Warnings for streams whose samples show mixed series, unless `known` has an `unmapped` for them already."""
        mixed = samples.mixed_streams(messages, self._decoded, self._labelled, self._label_taking_turns)
        warned = {each.stream for each in known if each.code == "unmapped"} if mixed else ()
        return _after_logging(
            [Misreading(name, "unmapped", _turns_cure(path)) for name, path in mixed.items() if name not in warned]
        )

    def _label_taking_turns(self, sample: list[KeyAndValue]) -> str | None:
        messages = [_parsed(value) for _, value in sample]
        if len({tuple(_texts(message)) for message in messages}) == 1:
            return None  # no text varies, as in most streams, and that is far quicker to see
        found = place(messages, [key for key, _ in sample], is_sample=False)
        if found is None or found.flags.get("records_from", ".") != (self._mapping.records_from or "."):
            return None
        return label_taking_turns(found, self._naming, lambda path: path in self._used or self._is_ignored(path))

    def _judge(self, stream: str, doubts: int, position: int, example: bytes | None) -> Iterator[Misreading]:
        if doubts & Suspicion.UNTIMED and not doubts & Suspicion.NAMED_VALUES and self._is_bare_list(position):
            yield Misreading(stream, "unmapped", _TIME_FIRST)
            return
        finding = self._finding(position)
        if not finding.labels <= self._used:
            self._labelled.add(stream)
        advice = finding.advice
        lacking = self._lacking(advice) if advice.flags else {}
        if not doubts & Suspicion.UNTIMED:
            lacking.pop("time_field", None)
        elif "time_field" not in lacking:
            warn_once(_UNTIMED, stream)
        if lacking.keys() & _AGAINST_MISREADING:
            yield Misreading(stream, "unmapped", self._advising(advice))
        elif doubts & Suspicion.MIXED_SERIES and not any(map(self._is_ignored, finding.series_paths)):
            yield Misreading(stream, "unmapped", self._mixing(position))
        if doubts & Suspicion.SKIPPED_NUMBER:
            cure = self._skipping(position, advice if lacking.keys() & _PLACES else _NO_ADVICE)
            yield Misreading(stream, "skipped", cure, () if example is None else (_text(_parsed(example)),))
        elif doubts & Suspicion.BAD_QUALITY and example is not None:
            quality = _parsed(example)
            if len(_logged) < _MOST_LOGGED // 2:  # qualities may be many, and must leave room for the rest
                _log_once((_BAD_QUALITY, repr(quality)[:60]), _BAD_QUALITY, quality)
        if doubts & Suspicion.NO_QUALITY:
            warn_once(_NO_QUALITY, stream)

    def _is_bare_list(self, position: int) -> bool:
        value = self._decoded.key_and_value(position)[1]
        if value is None or self._mapping.locates_readings:
            return False
        message = _parsed(value)
        return isinstance(message, list) and not isinstance(message[0], dict)

    def _lacking(self, advice: Advice) -> dict[str, Any]:
        """The advised flags that the user has not given, nor made needless by others."""
        mapping = self._mapping
        if mapping.records_from not in (None, ".", advice.flags.get("records_from")):
            return {}  # the advice is about other records
        lacking = {name: value for name, value in advice.flags.items() if not getattr(mapping, name)}
        if mapping.stream or mapping.stream_from:
            lacking.pop("stream", None)
        if mapping.stream_from or not self._is_among_values(lacking.get("stream_from", ())):
            lacking.pop("stream_from", None)
        if mapping.values_from and not self._is_among_values(lacking.get("sensor_from", ())):
            lacking.pop("sensor_from", None)
        if self._is_ignored(lacking.get("quality_field", "")):
            del lacking["quality_field"]
        if mapping.locates_readings or mapping.sensor_from:
            lacking = {name: value for name, value in lacking.items() if name == "sensor_from" or name not in _PLACES}
        return lacking

    def _is_among_values(self, paths: tuple[str, ...]) -> bool:
        """Whether one of these entries lies where the flags look for sensors."""
        mapping = self._mapping
        start = "" if mapping.values_from in (None, ".") else f"{mapping.values_from}."
        return not mapping.value_field and any(path.startswith(start) and not self._is_ignored(path) for path in paths)

    def _is_ignored(self, path: str) -> bool:
        names = (path, path.rpartition(".")[2])
        return bool(path) and any(matches(pattern, name) for pattern in self._mapping.ignore for name in names)

    def _cure_of(self, advice: Advice) -> str:
        flags = {name: value for name, value in advice.flags.items() if name != "stream" or not self._mapping.stream}
        if "quality_field" in flags and "sensor_from" not in flags:  # only an interval's hold shows a bad quality
            flags = {"interval": SINGLE_READINGS_INTERVAL, **flags}
        return as_typed(flags)[:1000]

    def _advising(self, advice: Advice) -> str:
        return f"The messages seem to be {advice.form}. Give {self._cure_of(advice)} to read them{_CHECK}."

    def _skipping(self, position: int, advice: Advice) -> str:
        if advice.flags:
            return f"Some numbers were not stored. {self._advising(advice)}"
        if self._finding(position).has_json_text:
            return (
                "Some numbers were not stored, as they are in JSON that was sent as text within the message. Have the "
                "sender put them in a map, or else give --ignore PATTERN."
            )
        if self._mapping.locates_readings:
            return (
                "Numbers in a list, or in text that is more than a number, were not stored. If they are no readings, "
                "give --ignore PATTERN."
            )
        if self._finding(position).is_numpy_array:
            return "The messages are arrays in msgpack-numpy's form, which is not read. Send them as a packed batch."
        return (
            "Some numbers were not stored, as they are nested, in quotes or in a list. Give --values-from PATH to read "
            "them (--values-from . for all), or else --ignore PATTERN."
        )

    def _mixing(self, position: int) -> str:
        flags = as_typed({"stream_from": self._finding(position).series_paths or "PATH"})[:1000]
        return f"One sensor gets its values from different series or devices. Give {flags} to keep them apart."

    def _cure(self, position: int, cause: str) -> str | None:
        if "the stream's name is not UTF-8" in cause:
            cure = _key_cure(self._decoded.key_and_value(position)[0] or b"")
            return cure and f"it is {cure}"
        if "It seems to be" in cause:  # another format, which `formats.explain` has named
            return None
        advice = self._finding(position).advice
        curing = (*_PLACES, "time_field") if "need a time, found a map" in cause else _PLACES
        if any(name in curing and not getattr(self._mapping, name) for name in advice.flags):
            return f"the message seems to be {advice.form}: give {self._cure_of(advice)}"
        if cause.startswith("$[0]: need a number, found a list"):
            return 'a list of lists does not say which column is the time: send {"times": [...], "rows": [...]}'
        if "each needs a time" in cause:
            return f"give {advice.text or '--time-field PATH'}, or --records-from . to use Kafka's timestamp"
        return None

    def _finding(self, position: int) -> _Finding:
        if position not in self._findings:
            self._findings[position] = self._look_into(position)
        return self._findings[position]

    def _look_into(self, position: int) -> _Finding:
        """Nothing is found in a message of a new shape once this batch's ration is used up."""
        key, value = self._decoded.key_and_value(position)
        if value is None or (shape := self._decoded.shape(position)) is None:
            return _Finding()
        likeness = shape, bool(key), b"." in (key or b"") or b"/" in (key or b"")  # a path may name a sensor
        if likeness not in _findings_by_shape:
            if not self._messages_left or len(value) > self._bytes_left:
                return _Finding()
            self._messages_left, self._bytes_left = self._messages_left - 1, self._bytes_left - len(value)
            if len(_findings_by_shape) >= _MOST_REMEMBERED:
                _findings_by_shape.clear()
            message = _parsed(value)
            is_array = isinstance(message, dict) and {"nd", "type", "shape", "data"} <= message.keys()
            advice = _NO_ADVICE if is_array else advise([message], [key])
            texts = {dotted(path): text for path, text in leaves(message) if isinstance(text, str)}
            has_json_text = any(map(_JSON_TEXT.match, texts.values()))
            labels = frozenset(texts).difference(words.USUAL_TIMES)
            _findings_by_shape[likeness] = _Finding(advice, _series_paths(message), is_array, has_json_text, labels)
        return _findings_by_shape[likeness]


def _after_logging(found: list[Misreading]) -> list[Misreading]:
    for stream, code, message, fields in found:
        where = f", at the entry {fields[0]!r:.60}" if fields else ""
        _log_once((code, message), "%s, in the stream %.200r%s: %s", code, stream, where, message)
    return found


def _turns_cure(path: str) -> str:
    stream, sensor, ignore = (as_typed({flag: path[:200]}) for flag in ("stream_from", "sensor_from", "ignore"))
    return (
        f"One sensor gets its values from series that take turns. Add {stream} if that entry names a device, {sensor} "
        f"if it names a sensor, or else {ignore}. `zoomsvd inspect` works out all the flags."
    )


def _texts(value: object, name: str = "") -> Iterator[tuple[str, str]]:
    """Each text in a message other than its time, with its entry's name."""
    if isinstance(value, dict | list):
        for inner_name, inner in value.items() if isinstance(value, dict) else zip(repeat(name), value):
            if type(inner) not in (float, int):
                yield from _texts(inner, inner_name)
    elif isinstance(value, str) and name not in words.USUAL_TIMES:
        yield name, value


def _series_paths(message: object) -> tuple[str, ...]:
    """The paths of a Telegraf metric's name and tags, or of a map's entries that name a device. A batch has several."""
    if isinstance(message, dict) and isinstance(message.get("metrics"), list):
        message = message["metrics"]
    paths = set()
    for record in message[:_EXAMINED_MESSAGES] if isinstance(message, list) else [message]:
        if isinstance(record, dict) and isinstance(record.get("fields"), dict):
            tags = record["tags"] if isinstance(record.get("tags"), dict) else ()
            paths |= {"name", *(f"tags.{tag}" for tag in tags)}
        elif isinstance(record, dict):
            paths |= {name for name, value in record.items() if isinstance(value, str) and name in words.DEVICE}
    return tuple(sorted(paths)[:8])


def _parsed(value: bytes) -> object:
    """The first item of some msgpack, or None if Python cannot hold it."""
    try:
        return msgpack.unpackb(value, strict_map_key=False, unicode_errors="replace", timestamp=1, object_hook=_named)
    except msgpack.ExtraData as error:
        return error.unpacked if isinstance(error.unpacked, dict) else None
    except (ValueError, TypeError, OverflowError):
        return None


def _named(entries: dict[Any, object]) -> dict[str, object]:
    return {_text(name): value for name, value in entries.items()}


def _text(name: object) -> str:
    """Old encoders write names as bytes."""
    return name.decode(errors="replace") if isinstance(name, bytes) else str(name)


@lru_cache(MAX_STREAMS)
def _is_plain_key(stream: str) -> bool:
    """Every commit asks this of every stream that is named after its key."""
    return not (_key_cure(stream.encode()) or _RANDOM_KEY.match(stream))


def _key_cure(key: bytes) -> str | None:
    """For a key that is not plain text: what it seems to be, and the flag that reads it."""
    if key.startswith(b'{"schema"'):
        return "a key in Kafka Connect's envelope: give --key-format connect"
    if key.startswith(b"\0") or (len(key) in (4, 8) and key[0] in (*range(9), 0xFF)):
        if len(key) == 8:
            return "a key that is an integer or is framed: give --key-format int, or --schema-registry URL"
        if len(key) > 5:
            return "a key in the Schema Registry's framing: give --schema-registry URL"
        return "a key that is a binary integer: give --key-format int"
    return None


def warn_once(text: str, example: str | None) -> None:
    """If there is an example, log `text % example`. Each text is logged once in the life of the process."""
    if example is not None:
        _log_once(text, text, example)


def warn_of_random_keys(streams: list[str]) -> None:
    if len(streams) >= _RANDOM_KEYS_LOGGED:
        _log_once(RANDOM_KEY, "unmapped, in streams such as %.200r: %s", streams[0], RANDOM_KEY)


def _log_once(identity: object, text: str, *arguments: object) -> None:
    if identity not in _logged and len(_logged) < _MOST_LOGGED:
        _logged.add(identity)
        log.warning(text, *arguments)

"""What a sensor message means, said plainly on top of msgpack-python and json. The decoder is held to it."""

import binascii
import json
import math
import re
from typing import NamedTuple

import msgpack
import numpy as np

from zoomsvd_stream.times import EARLIEST, LATEST, to_nanoseconds

TIME_NAMES = (b"time", b"timestamp", b"ts", b"@timestamp")
KNOWN = (*TIME_NAMES, b"values", b"stream", b"times", b"rows", b"sensors", b"name", b"tags", b"fields", b"metrics")
OPAQUE = object()
ANY_BYTES = "surrogateescape"
VALUE_WORDS = (b"value", b"val", b"v", b"reading")
NUMBER = re.compile(rb"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
NUMBER_WORD = re.compile(rb"true|false|[-+]?(?:nan|inf|infinity)|", re.IGNORECASE)


class InvalidError(Exception):
    """The message must be rejected."""


class UndecidedError(Exception):
    """The libraries give up on something that the decoder may never have to look at."""


class Pairs(tuple):
    """A map, with any repeated keys."""


class Text(bytes):
    """A str of msgpack or JSON, and not a bin."""


class Row(NamedTuple):
    stream: str
    time: int
    cells: dict | list  # by name, if they have names


def need(condition):
    if not condition:
        raise InvalidError


def is_cell(value):
    return value is None or isinstance(value, int | float)


def unquoted(value):
    """The number that some text stands for, or else the value as it is."""
    text = value.strip(b" \t\r\n") if is_text(value) and len(value) <= 400 else b"?"
    if NUMBER.fullmatch(text) or NUMBER_WORD.fullmatch(text):
        return float({b"true": 1, b"false": 0, b"": math.nan}.get(text.lower(), text))
    return value


def is_text(value):
    return isinstance(value, Text)


def holds_number(value):
    """Also one in quotes, with or without a unit or a decimal comma."""
    if isinstance(value, list | Pairs):
        return any(map(holds_number, value if isinstance(value, list) else [item for _, item in value]))
    if is_text(value) and len(value) <= 400 and (number := NUMBER.match(text := value.strip(b" \t\r\n"))):
        return bool(re.match(rb"\Z|[ %\x80-\xff]|,\d", text[number.end() :]))
    return type(value) in (int, float)


def is_small_number(value):
    return type(value) in (int, float) and abs(value) < 1e8


def text_of(value):
    need(isinstance(value, bytes))
    try:
        return value.decode()
    except UnicodeDecodeError:
        raise InvalidError from None


def depth_of(value):
    if not isinstance(value, list | Pairs):
        return 0
    items = value if isinstance(value, list) else [item for pair in value for item in pair]
    return 1 + max(map(depth_of, items), default=0)


def as_bytes(value):
    if isinstance(value, list | tuple):
        return type(value)(map(as_bytes, value))
    return Text(value.encode(errors=ANY_BYTES)) if type(value) is str else value


def msgpack_values(data):
    options = {"unicode_errors": ANY_BYTES, "strict_map_key": False, "object_pairs_hook": Pairs}
    options["ext_hook"] = lambda *_: OPAQUE
    try:
        return [as_bytes(msgpack.unpackb(data, **options))]
    except msgpack.ExtraData as error:
        need(isinstance(error.unpacked, Pairs))
        return [as_bytes(error.unpacked), *msgpack_values(error.extra)]
    except (ValueError, OverflowError) as error:
        is_syntax = isinstance(error, msgpack.FormatError | msgpack.StackError)
        if is_syntax or "incomplete" in str(error) or "exceeds" in str(error):
            raise InvalidError from None
        raise UndecidedError from None  # a malformed timestamp


def json_values(data):
    def without_halves(value):
        if isinstance(value, list | tuple):
            return type(value)(map(without_halves, value))
        return re.sub("[\ud800-\udfff]", "\udcff", value) if type(value) is str else value

    def as_python_spells(found):
        return found[0] if found[0][0] == '"' else "Infinity" if found[0] == "inf" else "NaN"

    def whole(digits):
        return int(digits) if len(digits) < 22 and -(2**63) <= int(digits) < 2**64 - 1 else float(digits)

    try:
        text, values = data.decode("utf-8-sig", ANY_BYTES).strip(" \t\r\n"), []
        text = re.sub(r'"(?:[^"\\]|\\.)*"|-?nan|inf', as_python_spells, text)
        while text or not values:
            value, end = json.JSONDecoder(object_pairs_hook=Pairs, parse_int=whole).raw_decode(text)
            text, values = text[end:].lstrip(" \t\r\n"), [*values, as_bytes(without_halves(value))]
    except (ValueError, RecursionError):
        raise InvalidError from None
    return values


class Model:
    def __init__(self, message, stream=None, stream_from=(), time_field=None):
        self.message, self.stream = message, stream
        self.stream_from = [] if stream else [field.encode() for field in stream_from]
        self.time_field = time_field and time_field.encode()
        self.is_json = message.value()[:1] in [bytes([byte]) for byte in b"{[\xef \t\r\n"]
        self.n_skipped = 0

    def rows(self):
        values = (json_values if self.is_json else msgpack_values)(self.message.value())
        need(max(map(depth_of, values)) <= 32)
        if len(values) == 1 and isinstance(values[0], list):
            if not values[0] or not isinstance(values[0][0], Pairs):
                return self.record(Pairs([(b"values", values[0])]))
            values = values[0]
        elif len(values) == 1:
            if list(self.entries(values[0])) != [b"metrics"] or len(values[0]) > 1:
                return self.record(values[0])
            if not isinstance(metrics := values[0][0][1], list):
                return self.record(values[0])
            need(all(self.is_metric(self.entries(value)) for value in metrics))
            values = metrics
        return [row for value in values for row in self.record(value, is_listed=True)]

    def entries(self, pairs):
        need(isinstance(pairs, Pairs) and not any(isinstance(key, list | Pairs) for key, _ in pairs))
        known = [(key, value) for key, value in pairs if key in KNOWN]
        single = [key for key, _ in known if key != b"@timestamp"]
        need(len(set(single)) == len(single))
        return dict(reversed(known))

    def is_metric(self, entries):
        is_named = entries.get(b"name") is not None or isinstance(entries.get(b"tags"), Pairs)
        return isinstance(entries.get(b"fields"), Pairs) and is_named and not entries.keys() & {b"values", b"rows"}

    def record(self, pairs, is_listed=False):
        entries = self.entries(pairs)
        is_metric, is_ours = self.is_metric(entries), bool(entries.keys() & {b"values", b"rows"})
        maps = [pairs, *(entries.get(name) for name in (b"tags", b"fields") if is_metric)]
        fields = [pair for each in maps if isinstance(each, Pairs) for pair in each]
        if (self.stream_from or self.time_field) and any(isinstance(key, list | Pairs) for key, _ in fields):
            raise UndecidedError

        def field(name):
            return next((value for key, value in fields if key == name and value is not None), None)

        time_name = next((name for name in TIME_NAMES if entries.get(name) is not None), None)
        time = entries.get(time_name)
        if self.time_field and field(self.time_field) is not None:
            time_name, time = self.time_field, field(self.time_field)
        else:
            need(not self.time_field or is_metric or is_ours)

        if parts := [part for part in map(field, self.stream_from) if part is not None]:
            need(all(type(part) in (bytes, Text, int) for part in parts))
            stream = b"/".join(part if isinstance(part, bytes) else b"%d" % part for part in parts)
        elif not self.stream and entries.get(b"stream") is not None:
            need(isinstance(stream := entries[b"stream"], bytes))
        else:
            need(is_ours or not self.stream_from)
            stream = (self.stream or "").encode() or self.message.key() or self.message.topic().encode()

        # What the time, the stream and the flags have not used. Only the first entry of a name can be the time.
        time_at = [key for key, _ in pairs].index(time_name) if time_name in TIME_NAMES else None
        others = [pair for at, pair in enumerate(pairs) if at != time_at and pair[0] != b"stream"]
        self.unread, self.texts = [], []
        if is_ours:
            names, rows, times = self.own_form(entries, time)
            need(not self.texts or is_listed or entries.keys() & TIME_NAMES[1:])
            if is_listed and any(key in (*self.stream_from, self.time_field) for key, _ in others):
                raise UndecidedError
            self.unread += [pair for pair in others if pair[0] not in (b"values", b"rows", b"times", b"sensors")]
        else:
            names, row = self.numbers(entries[b"fields"] if is_metric else others, not is_metric)
            if is_metric and not row:
                return []
            rows, times = [row], [self.time(time)]
        if is_listed and not is_metric:
            need(time is not None or (is_ours and entries.get(b"times") is not None))
            self.check_certain(names, is_ours)
        need(0 < len(rows[0]) <= 2048 and all(len(row) == len(rows[0]) and all(map(is_cell, row)) for row in rows))
        rows = [[math.nan if cell is None else float(cell) for cell in row] for row in rows]
        if names is not None:
            need(isinstance(names, list) and len(set(map(text_of, names))) == len(names) == len(rows[0]))
            rows = [dict(zip(map(text_of, names), row, strict=True)) for row in rows]
        return [Row(text_of(stream), time, row) for time, row in zip(times, rows, strict=True)]

    def check_certain(self, names, is_ours):
        """One of several records is read only if no number of it is lost, and it is not a tag with its value."""
        need(not any(is_small_number(v) if key in TIME_NAMES else holds_number(v) for key, v in self.unread))
        need(not any(map(holds_number, self.texts)))
        has_text = self.texts if is_ours else any(key not in TIME_NAMES for key, _ in self.unread)
        need(not has_text or not any(name.lower() in VALUE_WORDS for name in names))

    def numbers(self, pairs, is_flat):
        need(all(isinstance(key, bytes) for key, _ in pairs))
        unused = [pair for pair in pairs if pair[0] not in (*self.stream_from, self.time_field)]
        kept = [(key, value) for key, value in unused if is_cell(value) and not (is_flat and key in TIME_NAMES)]
        skipped = [pair for pair in unused if not is_cell(pair[1]) or (is_flat and pair[0] in TIME_NAMES)]
        self.unread = [pair for pair in skipped if pair[1] is not None]
        self.n_skipped += len(self.unread)
        return [key for key, _ in kept], [value for _, value in kept]

    def own_form(self, entries, time):
        values, rows, times, names = (entries.get(name) for name in (b"values", b"rows", b"times", b"sensors"))
        need((values is None) != (rows is None))
        if isinstance(values, Pairs):
            need(names is None)
            need(all(isinstance(key, bytes) for key, _ in values))
            values = [(key, unquoted(value)) for key, value in values]
            self.texts = [value for _, value in values if is_text(value)]
            self.n_skipped += len(self.texts)
            values = [pair for pair in values if not is_text(pair[1])]
            names, values = [key for key, _ in values], [value for _, value in values]
        if rows is None:
            need(isinstance(values, list) and times is None)
            return names, [values], [self.time(time)]
        rows = self.array(rows, 2, (b"<f8", b"<f4")) if isinstance(rows, Pairs) else rows
        need(isinstance(rows, list) and all(isinstance(row, list) for row in rows))
        if not rows:
            raise UndecidedError
        if times is None:
            need(time is None)
            return names, rows, [self.time(None)] * len(rows)
        if isinstance(times, Pairs):
            times = self.array(times, 1, (b"<i8",))
            need(all(EARLIEST <= each <= LATEST for each in times))
        else:
            need(isinstance(times, list) and None not in times)
            times = [self.time(each) for each in times]
        need(len(times) == len(rows))
        return names, rows, times

    def array(self, pairs, n_axes, dtypes):
        need(len(pairs) == 3 and all(isinstance(key, bytes) for key, _ in pairs))
        dtype, shape, data = map(dict(pairs).get, (b"dtype", b"shape", b"data"))
        need(dtype in dtypes and isinstance(data, bytes) and isinstance(shape, list) and len(shape) == n_axes)
        need(all(type(length) is int and 0 <= length < 2**32 for length in shape) and (data or not shape[0]))
        try:
            data = binascii.a2b_base64(data, strict_mode=True) if self.is_json else data
            return np.frombuffer(data, dtype.decode()).reshape(shape).tolist()
        except ValueError:
            raise InvalidError from None

    def time(self, value):
        if value is None:
            return self.message.timestamp()[1] * 10**6
        if isinstance(value, msgpack.Timestamp):
            need(EARLIEST <= value.to_unix_nano() <= LATEST)
            return value.to_unix_nano()
        need(not isinstance(value, bytes) or len(value) <= 100)
        if isinstance(value, bytes) and re.fullmatch(rb"1\d{9}(\d{3}){0,3}(\.\d*)?", value):
            return int(value.replace(b".", b"")[:19].ljust(19, b"0"))
        if isinstance(value, bytes) and self.is_json and b"\xff" in value:
            raise UndecidedError  # Python takes any one character for the T, and json hides how many bytes it was
        try:
            return to_nanoseconds(value.decode(errors="replace") if isinstance(value, bytes) else value)
        except ValueError:
            raise InvalidError from None

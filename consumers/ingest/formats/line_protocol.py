"""InfluxDB's line protocol, which is Telegraf's default output: `measurement,tag=a field=1.5,other=2i time`."""

import re
from typing import Any

from msgpack import Timestamp

from ....errors import BadRowError

# Every repetition is possessive, so that no text makes a pattern backtrack.
_NAME = r"(?:[^\\ ,=\n]++|\\.)++"
_MEASUREMENT = r"(?:[^\\ ,\n]++|\\.)++"
_SKIPPED = re.compile(r"(?:[ \t\r\n]++|#[^\n]*+)*+")  # blank lines and comments
_SERIES = re.compile(rf"({_MEASUREMENT})((?:,{_NAME}={_MEASUREMENT})*+) ++")
_TAG = re.compile(rf",({_NAME})=({_MEASUREMENT})")
_FIELD = re.compile(
    rf"({_NAME})=(?:"
    r"(?P<whole>-?[0-9]{1,20}+)[iu]"
    r"|(?P<float>[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?)"
    r'|"(?P<text>(?:[^"\\]++|\\[\s\S])*+)"'
    r"|(?P<true>true|True|TRUE|t|T)|(?P<false>false|False|FALSE|f|F)"
    r")(?=[ ,\r\n]|\Z),?"
)
_FIRST_FIELD = re.compile(rf"{_NAME}=")
_END = re.compile(r"(?: ++(-?[0-9]{1,19}+))?[ \r]*+(?:\n|\Z)")
_ESCAPE_IN_NAME, _ESCAPE_IN_TEXT = re.compile(r"\\([ ,=\\])"), re.compile(r'\\(["\\])')
_SURELY_NANOSECONDS = 10**17


def is_line_protocol(text: str) -> bool:
    """Whether the first line starts as one of its lines does. So can XML, and `temp=20.1 flow=3`, which are not."""
    series = _SERIES.match(text, _next_line(text, 0))
    if series is None or series[1].startswith("<") or "=" in series[1].replace("\\=", ""):
        return False
    return _FIRST_FIELD.match(text, series.end()) is not None


def read_lines(text: str, key: str | None) -> list[dict[str, Any]]:
    """Each line as a Telegraf metric. Its stream is the measurement and the values of its tags, or else the key.

    >>> read_lines("pump,site=a on=t,n=-3i 1772330400", None)
    [{'name': 'pump', 'tags': {'site': 'a'}, 'stream': 'pump/a', 'fields': {'on': True, 'n': -3}, 'time': 1772330400}]
    """
    metrics, place = [], _next_line(text, 0)
    while place < len(text):
        series = _SERIES.match(text, place)
        if series is None:
            raise _malformed(text, place, "a measurement, its tags as name=value, and a space")
        name = _unescaped(series[1])
        tags = {_unescaped(tag): _unescaped(value) for tag, value in sorted(_TAG.findall(series[2]))}
        stream = "/".join([name, *(tags.values() or filter(None, [key]))])
        fields, place = _read_fields(text, series.end())
        end = _END.match(text, place)
        if end is None:
            raise _malformed(text, place, "a whole number for the time, or the end of the line")
        metrics.append({"name": name, "tags": tags, "stream": stream, "fields": fields, "time": _time(end[1])})
        place = _next_line(text, end.end())
    return metrics


def _next_line(text: str, place: int) -> int:
    skipped = _SKIPPED.match(text, place)
    return skipped.end() if skipped else place


def _read_fields(text: str, place: int) -> tuple[dict[str, Any], int]:
    """The fields that start here, and where they end."""
    fields: dict[str, Any] = {}
    while True:
        field = _FIELD.match(text, place)
        if field is None:
            raise _malformed(text, place, 'a field such as a=1.5, a=3i, a=true or a="text"')
        name, kind = _unescaped(field[1]), field.lastgroup
        if name in fields:
            raise _malformed(text, place, "a field that the line does not have yet")
        if kind == "float":
            fields[name] = float(field[kind])
        elif kind == "whole":
            fields[name] = int(field[kind])
        elif kind == "text":
            fields[name] = _ESCAPE_IN_TEXT.sub(r"\1", field[kind])
        else:
            fields[name] = kind == "true"
        place = field.end()
        if text[place - 1] != ",":
            return fields, place


def _unescaped(name: str) -> str:
    return _ESCAPE_IN_NAME.sub(r"\1", name) if "\\" in name else name


def _time(digits: str | None) -> Timestamp | int | None:
    """A writer may use a coarser unit than nanoseconds, and the line does not say so. Its size then tells, as ever."""
    if digits is None:
        return None
    time = int(digits)
    return Timestamp.from_unix_nano(time) if time >= _SURELY_NANOSECONDS else time


def _malformed(text: str, place: int, wanted: str) -> BadRowError:
    line = text.count("\n", 0, place) + 1
    return BadRowError(
        f"line {line:,} of the InfluxDB line protocol: need {wanted}, found {text[place : place + 40]!r}"
    )

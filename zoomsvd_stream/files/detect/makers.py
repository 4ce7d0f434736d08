"""Files whose header shows which program made them. The flags that read each are known, so nothing is guessed."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from ..formats.annotated import INFLUX
from ..table import distinct
from ..time.moments import SPREADSHEET_EPOCH
from ..time.stamps import DAY, ORDERS, read_stamps
from ..words import plain
from .candidates import Candidate
from .choices import Choices

OWN, HOME_ASSISTANT, WINCC = "zoomsvd", "Home Assistant", "WinCC"
# For each, the flags that name its columns. A header that has all these columns is that maker's.
_COLUMNS = {
    HOME_ASSISTANT: {"time_column": "last_changed", "tag_column": "entity_id", "value_field": "state"},
    WINCC: {"time_column": "TimeString", "tag_column": "VarName", "value_field": "VarValue", "quality": "Validity"},
}
_NUMBERS = r"(,(-?\d+(\.\d+)?(e[-+]\d+)?)?)+\n?"
_OWN_ROWS = {
    "time": re.compile(rf"\d{{4}}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[-+]\d\d:\d\d){_NUMBERS}"),
    "row": re.compile(rf"\d+{_NUMBERS}"),
}


def maker_of(names: list[str]) -> str | None:
    if "_time" in names and ("_value" in names or "table" in names):
        return INFLUX
    found = set(map(plain, names))
    return next((maker for maker, named in _COLUMNS.items() if found.issuperset(map(plain, named.values()))), None)


def in_text(lines: list[str], choices: Choices, exact_header: Callable[[], list[str]]) -> tuple[str | None, Choices]:
    """The maker of a text file, if its first lines tell; and the choices with its layout."""
    if lines and (row := _OWN_ROWS.get(lines[0].partition(",")[0])):
        header = exact_header()
        n_lines = 1 + sum(len(re.findall(r"\r\n?|\n", name)) for name in header)
        rows = lines[n_lines:] if all(header) else []
        if rows and all(row.fullmatch(line) and line.count(",") == len(header) - 1 for line in rows):
            layout = {"separator": ",", "decimal": ".", "header_line": 1, "data_line": n_lines + 1}
            return OWN, _filled(choices, names=own_names(header), **layout)
    for number, line in enumerate(lines[:50], 1):
        if maker := maker_of([name.strip(' "\n') for name in re.split(r"[\t,;|]", line[:2000])]):
            mark = re.search(r"[\t,;|]", line)
            return maker, _filled(choices, header_line=number, separator=mark and mark[0])
    return None, choices


def own_names(names: list[str]) -> list[str]:
    """If a sensor is called `time` or `row`, it keeps that name, and the first column gets another."""
    *sensors, first = distinct([*names[1:], names[0]])
    return [first, *sensors]


def in_frame(frame: pd.DataFrame, format_: str) -> str | None:
    """The maker of a file whose columns have types."""
    first, *others = frame.dtypes.astype(str)
    is_own = (frame.columns[0], first) in (("time", "datetime64[ns, UTC]"), ("row", "int64"))
    if format_ == "npz" or (format_ == "parquet" and is_own and set(others) == {"float64"}):
        return OWN
    return maker_of(list(map(str, frame.columns)))


def flags(maker: str | None, columns: list[Candidate], choices: Choices) -> Choices:
    """The choices, with the maker's flags for whatever the user has left open."""
    names = [column.full_name for column in columns]
    known: dict[str, Any] = {}
    if maker == OWN:
        known = {"include": names[1:], "time_column": names[:1]}
        if names[0].startswith("row") and not choices.time_column:
            known |= {"time_column": (), "no_time": True}
            choices = replace(choices, exclude=[*choices.exclude, names[0]])
        if choices.has_counters:  # a rate may equal a missing value, and export leaves a gap empty
            choices = replace(choices, missing=())
        # Export writes no bare whole numbers in text. Another program's may be tags, and those are looked for.
        known["wide"] = choices.separator is None or not any(c.isdecimal() for one in columns for c in one.cells)
    elif maker in _COLUMNS:
        known = {flag: [one for one in names if plain(one) == plain(name)] for flag, name in _COLUMNS[maker].items()}
        if quality := known.pop("quality", None):
            known |= {"quality_field": quality[0], "good": ["1"], "date_order": _wincc_order(columns)}
            choices = replace(choices, ignore=list(dict.fromkeys([*choices.ignore, "$RT_*$"])))  # notes on its runs
    elif maker == INFLUX:
        known = {"time_column": ["_time"], "ignore": ["table"]}
        if "_value" in names:
            tags = [name for name in names if name not in ("", "table", "_start", "_stop", "_time", "_value")]
            known = {"time_column": ["_time"], "value_field": ["_value"]}
            known["tag_column"] = sorted(tags, key=lambda name: (name == "_field", name != "_measurement"))
    if choices.wide or choices.sensor:
        known.pop("value_field", None)
    if choices.wide:
        known.pop("tag_column", None)
    if choices.no_time:
        known = {key: value for key, value in known.items() if key in ("include", "ignore")}
    return _filled(choices, **known)


def _filled(choices: Choices, **known: Any) -> Choices:
    """The choices, with the `known` values for those that the user has left open."""
    if choices.header_line == 0:  # --no-header: the one false value that is a choice
        known.pop("header_line", None)
    return replace(choices, **{key: value for key, value in known.items() if not getattr(choices, key)})


def _wincc_order(columns: list[Candidate]) -> str | None:
    """The order of day and month, which follows the panel's language. Time_ms counts millionths of a day."""
    named = {plain(column.full_name): column for column in columns if column.cells}
    if not named.keys() >= {"timems", "timestring"} or not named["timems"].numbers:
        return None
    day = (int(named["timems"].numbers[0] / 1e6) + SPREADSHEET_EPOCH) * DAY
    dates = read_stamps(named["timestring"].cells[:1]).dates[:, 0].tolist()
    return ORDERS[dates.index(day)] if dates.count(day) == 1 else None

"""What a user may say about a file, each in place of one guess."""

import csv
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from ...errors import BadRequestError
from ...storage.catalog import hint


@dataclass(frozen=True)
class Choices:
    """The fields are the command line's flags, and what is left unset is guessed."""

    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_line: int | None = None  # from 1, and 0 for none
    data_line: int | None = None
    names: str | Sequence[str] | None = None  # as text, they have commas between them
    bad_lines: str = "stop"
    time_column: Sequence[str] = ()
    time_per_sensor: bool = False
    no_time: bool = False
    time_format: str | None = None
    date_order: str | None = None
    timezone: str | None = None
    time_unit: str | None = None
    start: float | str | None = None
    rate: float | None = None
    sensor: Sequence[str] = ()
    include: Sequence[str] = ()
    ignore: Sequence[str] = ()
    exclude: Sequence[str] = ()
    tag_column: Sequence[str] = ()
    value_field: Sequence[str] = ()
    quality_field: str | None = None
    good: Sequence[str] = ()
    stream_from: str | None = None
    state: Sequence[tuple[str, float]] = ()
    unit: Sequence[tuple[str, str]] = ()
    wide: bool = False
    missing: Sequence[float] = ()
    rows_before: int = 0  # no flag: the rows of the files before this one, which --start and --rate have timed
    has_counters: bool = False  # no flag: the rows are for a stream with counters, which `export` writes as rates

    def given_names(self) -> list[str]:
        if isinstance(self.names, str):
            return [name.strip() for name in next(csv.reader([self.names]))]
        return list(self.names or ())


def find_columns(flag: str, wanted: Iterable[str], names: Sequence[str]) -> list[int]:
    """The positions of columns given by name, pattern, number from 1, or range of numbers.

    >>> find_columns("--sensor", ["b,1", "*_ok", "2-6/2"], ["a", "b", "c", "c_ok", "e", "f"])
    [1, 0, 3, 5]
    """
    found: list[int] = []
    for text in wanted:
        for part in [text] if text in names else map(str.strip, text.split(",")):
            if not (columns := _matching(part, names)):
                cure = hint(part, [name for name in names if name], "columns") if any(names) else ""
                raise BadRequestError(f"{flag}: no column is {part!r:.60}; {cure or f'give 1 to {len(names)}'}")
            found += columns
    return list(dict.fromkeys(found))


def _matching(text: str, names: Sequence[str]) -> Sequence[int]:
    """The columns that one name, number, range or pattern stands for."""
    if text and text in names:
        return [names.index(text)]
    if numbers := re.fullmatch(r"(\d{1,9})(?:-(\d{1,9})(?:/([1-9]\d{0,8}))?)?", text):
        first, last = int(numbers[1]), int(numbers[2] or numbers[1])
        return range(first - 1, last, int(numbers[3] or 1)) if 1 <= first <= last <= len(names) else []
    return [column for column, name in enumerate(names) if name and fnmatchcase(name, text)]

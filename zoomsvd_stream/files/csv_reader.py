"""Reads a clean CSV file (UTF-8, commas, one header, numbers, at most one time column) and refuses any other."""

import csv
import gzip
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..errors import BadRequestError, BadRowError, TooLargeError
from ..limits import MAX_SENSORS
from ..times import all_to_nanoseconds, to_nanoseconds
from .table import Chunk, Table

Record: TypeAlias = tuple[int, list[str]]  # a line's number and its fields

CHUNK_VALUES = 2**18
_GAPS = dict.fromkeys(["", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None"], "nan")
_WORDS = _GAPS | dict.fromkeys(["True", "TRUE", "true"], "1") | dict.fromkeys(["False", "FALSE", "false"], "0")
_TIME_NAMES = {"time", "timestamp", "@timestamp", "ts", "datetime", "date", "epoch"}
_ISO_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d")
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d\d){0,3}")


def read_table(
    path: Path, *, time_column: str | None = None, time_unit: str | None = None, max_values: int | None = None
) -> Table:
    """Check the whole file, or as many of its first rows as hold `max_values`, and describe it."""
    layout = _find_layout(path, time_column, time_unit)
    n_rows = n_gaps = 0
    ends: list[int] = []
    for times, rows in layout.chunks(None if max_values is None else max_values // len(layout.sensors)):
        n_rows += len(rows)
        n_gaps += int(np.count_nonzero(~np.isfinite(rows)))
        if times is not None:
            ends += [int(times.min()), int(times.max())]
    return Table(
        sensors=layout.sensors,
        time_column=None if layout.time_index is None else layout.names[layout.time_index],
        n_rows=n_rows,
        n_gaps=n_gaps,
        span=(min(ends), max(ends)) if ends else None,
        chunks=lambda: layout.chunks(n_rows),  # a logger may have added lines since, which nobody checked
    )


@dataclass(frozen=True)
class _Layout:
    path: Path
    names: list[str]
    time_index: int | None
    time_unit: str | None

    @property
    def sensors(self) -> tuple[str, ...]:
        return tuple(name for index, name in enumerate(self.names) if index != self.time_index)

    def chunks(self, max_rows: int | None) -> Iterator[Chunk]:
        records = islice(_records(self.path), 1, None if max_rows is None else 1 + max_rows)
        while batch := list(islice(records, CHUNK_VALUES // len(self.names))):
            for line, fields in batch:
                _check_width(self.path, line, fields, self.names)
            times = None if self.time_index is None else self._take_times(batch, self.time_index)
            yield Chunk(times, self._values(batch))

    def _take_times(self, batch: list[Record], index: int) -> NDArray[np.int64]:
        times = [_number_or_text(fields.pop(index)) for _, fields in batch]
        try:
            return all_to_nanoseconds(times, self.time_unit)
        except ValueError:
            for (line, _), time in zip(batch, times, strict=True):
                try:
                    to_nanoseconds(time, self.time_unit)
                except ValueError as error:
                    raise _fault(self.path, line, f"in the column {self.names[index]!r}, {error}") from None
            raise

    def _values(self, batch: list[Record]) -> NDArray[np.float64]:
        cells = list(chain.from_iterable(fields for _, fields in batch))
        # float() would read the label 2024_01 as a number.
        if "_" not in "".join(cells):
            for texts in (cells, map(_WORDS.get, cells, cells)):  # looking up words costs as much as parsing
                with suppress(ValueError):
                    return np.fromiter(map(float, texts), np.float64, len(cells)).reshape(len(batch), -1)
        return np.array([self._row(*record) for record in batch])

    def _row(self, line: int, fields: list[str]) -> list[float]:
        row = []
        for name, field in zip(self.sensors, map(str.strip, fields), strict=True):
            value = _number_or_text(_WORDS.get(field, field))
            if isinstance(value, str):
                cure = "remove the column, or leave the cell empty for a gap"
                raise _fault(self.path, line, f"the column {name!r:.60} holds {field!r:.40}, not a number; {cure}")
            row.append(float(_WORDS.get(field, field)))
        return row


def _find_layout(path: Path, time_column: str | None, time_unit: str | None) -> _Layout:
    head = list(islice(_records(path), 2))
    if len(head) < 2:
        raise BadRowError(f"{path} has no rows; it needs a line of names, then a line for each row")
    (line, header), (first_line, first) = head
    names = [name.strip() for name in header]
    if cause := _header_fault(names):
        raise _fault(path, line, cause)
    _check_width(path, first_line, first, names)

    examples = dict(zip(names, first, strict=True))
    if time_column is None:
        found = [name for name in names if name.lower() in _TIME_NAMES or _ISO_DATE.match(examples[name])]
        if len(found) > 1 or (not found and {"year", "month", "day"} <= {name.lower() for name in names}):
            raise _fault(path, line, "several columns hold times; join them into one, or name it with --time-column")
        time_column = found[0] if found else None
    elif time_column not in names:
        raise BadRequestError(f"{path} has no column {time_column!r}; its columns are {', '.join(names):.200}")

    layout = _Layout(path, names, None if time_column is None else names.index(time_column), time_unit)
    if len(layout.sensors) > MAX_SENSORS:
        raise TooLargeError(f"{path} has more than {MAX_SENSORS:,} sensors; split its columns over several streams")
    if not layout.sensors:
        raise _fault(path, line, "there is no column beside the time; add one for each sensor")
    if "" in layout.sensors:
        raise _fault(path, line, f"column {names.index('') + 1} has no name; name it or remove it")
    if time_column is not None and not time_unit and _COMPACT_DATE.fullmatch(examples[time_column].strip()):
        cause = "may be a date or a count since 1970; write dates as 2026-03-01, or give --time-unit"
        raise BadRowError(f"{path}: the time {examples[time_column]} {cause}")
    return layout


def _header_fault(names: list[str]) -> str | None:
    if any("\0" in name for name in names):
        return "this is not UTF-8 text; save it as CSV in UTF-8"
    if len(names) == 1 and re.search(r"[;\t|]", names[0]):
        return "the columns are not separated by commas; save it as comma-separated CSV"
    if all(name in _WORDS or _ISO_DATE.match(name) or not isinstance(_number_or_text(name), str) for name in names):
        return "these are values, not names; put a line of column names above them"
    name, count = Counter(names).most_common(1)[0]
    return f"{count} columns are named {name!r:.60}; give each its own name" if count > 1 else None


def _check_width(path: Path, line: int, fields: list[str], names: list[str]) -> None:
    if len(fields) != len(names):
        raise _fault(
            path, line, f"{len(fields)} fields under a header of {len(names)}; each line needs one for each name"
        )


def _records(path: Path) -> Iterator[Record]:
    """Every line that is not empty."""
    if path.exists() and not path.is_file():
        raise BadRequestError(f"{path} is not a regular file; give the path of a CSV file")
    try:
        with path.open("rb") as raw:
            opener = gzip.open if raw.read(2) == b"\x1f\x8b" else open
        with opener(path, "rt", encoding="utf-8-sig", newline="") as text:
            reader = csv.reader(text, strict=True, skipinitialspace=True)
            yield from ((reader.line_num, fields) for fields in reader if fields)
    except UnicodeDecodeError:
        raise BadRowError(f"{path} is not UTF-8 text; save it as CSV in UTF-8") from None
    except csv.Error as error:
        raise _fault(path, reader.line_num, f"{error}; check the quotation marks") from None
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise BadRowError(f"{path} is a damaged or unfinished gzip file; copy or compress it again") from None
    except OSError as error:
        raise BadRequestError(f"cannot read {path}: {error.strerror}; check the path") from None


def _number_or_text(field: str) -> int | float | str:
    if "_" not in field and ":" not in field:
        for kind in (int, float):  # int first: a float cannot hold nanoseconds since 1970
            with suppress(ValueError):
                return kind(field)
    return field


def _fault(path: Path, line: int, cause: str) -> BadRowError:
    return BadRowError(f"{path}, line {line}: {cause}")

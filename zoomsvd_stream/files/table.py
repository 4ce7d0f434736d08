"""A file's rows, whatever its format, and the account of how they were read."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from time import time_ns
from typing import NamedTuple

import numpy as np

from ..errors import BadRowError, TooLargeError
from ..limits import MAX_FUTURE_NANOSECONDS, MAX_SENSORS
from ..types import Floats, Ints
from .plan import Plan

CHUNK_VALUES = 2**19


class Chunk(NamedTuple):
    """Consecutive rows. Times are nanoseconds, or None if the file has none; a gap is NaN."""

    times: Ints | None
    rows: Floats


@dataclass
class Account:
    """What the user should know about a file besides its plan. Each step of the reading adds to it."""

    file: str = ""
    skipped_lines: Counter[str] = field(default_factory=Counter)  # by reason
    status_words: Counter[str] = field(default_factory=Counter)  # in sensors' columns, and read as gaps
    gaps: Counter[str] = field(default_factory=Counter)  # numbers that were read as gaps, by the reason
    skipped_numbers: dict[str, int] = field(default_factory=dict)  # in each column that a guess left out
    skipped_tags: dict[str, str] = field(default_factory=dict)  # each with the reason
    states: dict[str, float] = field(default_factory=dict)  # the words that were read as numbers
    units: dict[str, str] = field(default_factory=dict)  # of the sensors whose cells name one
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Table:
    """A file that was read to its end without a fault, so that no caller has to stop halfway through."""

    sensors: tuple[str, ...]
    n_rows: int
    n_gaps: int
    span: tuple[int, int] | None  # the earliest and the latest time
    chunks: Callable[[], Iterator[Chunk]]  # in order of time; each call starts from the first row
    account: Account = field(default_factory=Account)
    plan: Plan = field(default_factory=Plan)
    digest: str = ""  # of the file's bytes
    stream: str | None = None  # if a column of the file names it

    def __post_init__(self) -> None:
        check_width(len(self.sensors))
        if self.span and self.span[1] > time_ns() + MAX_FUTURE_NANOSECONDS:
            raise BadRowError(
                "some rows' times are more than a day in the future; check them, and --time-unit, --start or --rate"
            )

    def clocked(self, start: int, step: Fraction) -> "Table":
        """The same rows, `step` nanoseconds apart from `start` on."""

        def time_of(row: int) -> int:
            return start + row * step.numerator // step.denominator

        def chunks() -> Iterator[Chunk]:
            done = 0
            for _, rows in self.chunks():
                yield Chunk(np.fromiter(map(time_of, range(done, done + len(rows))), np.int64), rows)
                done += len(rows)

        return replace(self, span=(start, time_of(self.n_rows - 1)), chunks=chunks)


def check_width(n_sensors: int) -> None:
    """Refuse more sensors than a stream can have."""
    if n_sensors > MAX_SENSORS:
        raise TooLargeError(
            f"there are {n_sensors:,} sensors, and a stream takes no more than {MAX_SENSORS:,}; choose with --sensor"
        )


def distinct(names: list[str]) -> list[str]:
    """Number the repeats of a name, avoiding the other names. Empty names stay empty.

    >>> distinct(["a", "a", "", "a_2", ""])
    ['a', 'a_3', '', 'a_2', '']
    """
    taken, seen, result = set(names), set(), []
    for name in names:
        new, number = name, 1
        while name and name in seen and new in taken:
            number += 1
            new = f"{name}_{number}"
        seen.add(name)
        taken.add(new)
        result.append(new)
    return result


def sliced(chunks: Iterator[Chunk], start: int, stop: int) -> Iterator[Chunk]:
    """The rows from `start` up to `stop`."""
    done = 0
    for times, rows in chunks:
        part = slice(max(start - done, 0), stop - done)
        if len(rows[part]):
            yield Chunk(None if times is None else times[part], rows[part])
        done += len(rows)
        if done >= stop:
            return


def joined(tables: Sequence[Table]) -> Table:
    """One file's rows after another's, with their sensors matched by name."""
    if len(tables) == 1:
        return tables[0]
    sensors = tuple(dict.fromkeys(name for table in tables for name in table.sensors))

    def chunks() -> Iterator[Chunk]:
        for table in tables:
            columns = [sensors.index(name) for name in table.sensors]
            for times, rows in table.chunks():
                wide = np.full((len(rows), len(sensors)), np.nan)
                wide[:, columns] = rows
                yield Chunk(times, wide)

    n_rows = sum(table.n_rows for table in tables)
    n_values = sum(table.n_rows * len(table.sensors) - table.n_gaps for table in tables)
    ends = [end for table in tables for end in table.span or ()]
    return Table(sensors, n_rows, n_rows * len(sensors) - n_values, (min(ends), max(ends)) if ends else None, chunks)

"""Lines cut into cells, and the kind of thing that a cell holds."""

import csv
import re
from collections.abc import Iterable, Iterator
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

from ..errors import BadRowError
from . import words
from .numbers import read_number
from .stamps import fields_of

SPACES = " "


class Kind(Enum):
    GAP = auto()
    NUMBER = auto()
    TIME = auto()
    WORD = auto()


class Record(NamedTuple):
    line: int
    cells: list[str]


@lru_cache(maxsize=4096)
def kind(cell: str) -> Kind:
    if cell in words.GAPS:
        return Kind.GAP
    if read_number(cell, "."):
        return Kind.NUMBER
    if fields_of(cell) or (":" in cell and fields_of(cell, dated=False)):
        return Kind.TIME
    return Kind.NUMBER if split_unit(cell) else Kind.WORD


def split_unit(cell: str) -> tuple[str, str] | None:
    """The number and the unit of a cell such as `21.5 °C`."""
    found = re.fullmatch(r"([-+]?\d[\d.,]*)\s*([^\d\s/.,:-]\S{0,7})", cell)
    return (found[1], found[2]) if found and words.UNIT.fullmatch(found[2]) else None


def has_values(cells: Iterable[str]) -> bool:
    return any(kind(cell) in (Kind.NUMBER, Kind.TIME) for cell in cells)


def is_summary(cells: list[str]) -> bool:
    """A line of totals, means or the like."""
    return bool(words.SUMMARY.fullmatch(next(filter(None, cells), ""))) and Kind.TIME not in map(kind, cells)


def records(lines: list[str], separator: str, first: int = 1) -> Iterator[Record]:
    """A record has the number of the line that it starts on."""
    if separator == SPACES:
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            yield Record(line, [cell.strip() for cell in cells])
            line = first + reader.line_num
    except csv.Error:
        raise BadRowError(f"line {line}: a quotation mark is never closed; remove it") from None

"""A text file's lines: decoded, cut into cells, and told apart by the kinds of their cells."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from enum import Enum, auto
from functools import lru_cache
from itertools import chain
from typing import IO, NamedTuple

from ...errors import BadRequestError, BadRowError
from .. import words
from ..cells import read_number, split_unit
from ..time.stamps import fields_of

SPACES = " "  # as a separator: any run of spaces and tabs
HEAD_LINES = 1000
TORN = "\0"  # stands in a line where a power cut took a piece out of it

SEGMENT_END = "***End_of_Header***"  # in a LabVIEW file: ends the file's header, and then that of each segment
_LONGEST_LINE = 2**24
_LINES_IN_A_CELL = 200
_HEAD_CHARACTERS = 2**20
_MOST_BLANK_LINES = 2**20
_BLANK = ' \t\n,;|"'
# NULs before a line leave it whole, and some loggers end each line with one.
_HARMLESS_NULS = re.compile(r"^\0+|(?<!\0)\0$", re.MULTILINE)


def first_lines(content: IO[bytes], encoding: str, n_skipped: int) -> list[str]:
    """The first `n_skipped` lines and HEAD_LINES more that are not blank; only 50 more if the lines are very long."""
    lines: list[str] = []
    size = n_blank = 0
    for line in chain.from_iterable(map(io.StringIO, blocks(content, encoding, 2**16))):
        is_blank = not line.strip(_BLANK) and line.count('"') % 2 == 0  # a lone mark ends a cell of several lines
        lines.append("\n" if is_blank else line)
        size += 0 if is_blank else len(line)
        if is_blank and n_blank < _MOST_BLANK_LINES:
            n_blank += 1
        if len(lines) - n_blank >= n_skipped + (HEAD_LINES if size < _HEAD_CHARACTERS else 50):
            break
    return lines


def blocks(content: IO[bytes], encoding: str, size: int, first: int = 1) -> Iterator[str]:
    """The text from line `first` on, in blocks of whole lines, of `size` characters or a little more.

    Every line ends in a line feed, whatever it ended in, and no block ends inside quotation marks.
    """
    content.seek(0)
    try:
        text = io.TextIOWrapper(content, encoding)
    except LookupError:
        raise BadRequestError(f"--encoding: {encoding!r:.60} is not known; try cp1252, cp1251 or shift_jis") from None
    try:
        for _ in range(first - 1):
            text.readline()
        while block := text.read(size):
            lines = [block, text.readline(_LONGEST_LINE)]
            if len(lines[1]) == _LONGEST_LINE:
                raise BadRowError("a line has over 16 million characters; a row must be a line")
            quotes = block.count('"') + lines[1].count('"')
            while quotes % 2 and len(lines) < _LINES_IN_A_CELL:
                lines.append(text.readline(_LONGEST_LINE))
                quotes += lines[-1].count('"')
            # Files joined end to end have several byte-order marks, and DOS ends one with a Ctrl-Z.
            block = "".join(lines).replace("\ufeff", "").replace("\x1a", "")
            yield re.sub("\0+", TORN, _HARMLESS_NULS.sub("", block)) if TORN in block else block
    except UnicodeError:
        raise BadRowError(f"it is not {encoding} text throughout; give the right --encoding, such as cp1252") from None
    finally:
        if not content.closed:
            text.detach()


class CellKind(Enum):
    GAP = auto()
    NUMBER = auto()
    TIME = auto()
    WORD = auto()


class SplitLine(NamedTuple):
    line: int  # the number of the line that it starts on
    cells: list[str]


@lru_cache(maxsize=4096)
def kind(cell: str) -> CellKind:
    """What a cell looks like. A number may have either decimal mark, and a unit."""
    if cell in words.GAPS:
        return CellKind.GAP
    if read_number(cell, "."):
        return CellKind.NUMBER
    if fields_of(cell) or (":" in cell and fields_of(cell, dated=False)):
        return CellKind.TIME
    return CellKind.NUMBER if split_unit(cell) else CellKind.WORD


def has_values(cells: Iterable[str]) -> bool:
    """Whether any cell is a number or a time."""
    return any(kind(cell) in (CellKind.NUMBER, CellKind.TIME) for cell in cells)


def is_summary(cells: list[str]) -> bool:
    """Whether these cells are a line of totals, means or the like."""
    return bool(words.SUMMARY.fullmatch(next(filter(None, cells), ""))) and CellKind.TIME not in map(kind, cells)


def split_lines(lines: list[str], separator: str, first: int = 1) -> Iterator[SplitLine]:
    """Cut lines into cells. `first` is the first line's number. A quoted cell may run over several lines."""
    if separator == SPACES:
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            yield SplitLine(line, list(map(str.strip, cells)))
            line = first + reader.line_num
    except csv.Error:
        if '"' not in lines[line - first]:
            raise BadRowError(f"line {line}: a field has over 131,072 characters; check --separator") from None
        raise BadRowError(f"line {line}: a quotation mark is never closed; remove it") from None


def second_segment_error(line: int) -> BadRowError:
    """The error for a LabVIEW file with several segments, each of which has its own header."""
    return BadRowError(
        f"line {line}: a second LabVIEW segment has a start of its own; cut the file before each segment, or, if its "
        "X_Value counts on through them, give --bad-lines skip"
    )

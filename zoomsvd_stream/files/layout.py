"""How a text file is laid out, judged by its first lines: separator, preamble, header, units and first row."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache
from itertools import islice, pairwise, zip_longest
from typing import NamedTuple

from ..errors import BadRequestError, BadRowError
from . import words
from .choices import Choices
from .numbers import read_number
from .stamps import fields_of

SPACES = " "
_SEPARATORS = ("\t", ";", ",", "|", SPACES)
_BODY_LINES = 40
_COMMENT = re.compile(r"(#+|%|//|!)\s*(?=\S)")


class Kind(Enum):
    GAP = auto()
    NUMBER = auto()
    TIME = auto()
    WORD = auto()


class Record(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    separator: str
    names: list[str]
    captions: list[str]
    header_line: int | None
    above: list[Record]  # everything before the first row
    rows: list[Record]  # the first ones
    width: int  # the fields that most rows have
    needed: int  # a line with fewer has lost a value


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


def find_layout(lines: list[str], choices: Choices) -> Layout:
    told = re.fullmatch(r'"?sep=(.)"?\W*', lines[0]) if lines else None  # Excel's convention
    separator = choices.separator or (told[1] if told else _find_separator(lines))
    found = [record for record in records(lines, separator) if not (told and record.line == 1)]
    filled = [record for record in found if any(record.cells)]
    past = max(choices.header_line or 0, (choices.data_line or 1) - 1)
    candidates = (record.cells for record in reversed(filled) if record.line > past and has_values(record.cells))
    if not (body := list(islice(candidates, _BODY_LINES))):
        cause = "no line holds numbers; check --separator and --encoding" if len(filled) > 1 else "it has no rows"
        raise BadRowError(cause)
    shape = _Shape(body)
    header = _find_header(filled, shape, choices, separator)
    below = [record for record in filled if record.line > (header.line if header else 0)]
    first = choices.data_line or next((line for line, cells in below if shape.may_start(cells, bool(header))), None)
    if first is None:
        raise BadRowError("no line looks like a row; give --header-line and --data-line")
    above = [record for record in filled if record.line < first]
    rows = [record for record in filled if record.line >= first]
    if choices.names:
        names = [name.strip() for name in next(csv.reader([choices.names]))]
    elif header:
        names = _fit_names(header, rows, shape, separator)
    else:
        names = []
        if above and choices.header_line is None and separator != SPACES:
            _refuse_unfit_header(above[-1], shape)
    names += [""] * (shape.width - len(names))
    units = [record.cells for record in above if header and record.line > header.line]
    captions = [" ".join(cells) for _, *cells in zip_longest(names, *units, fillvalue="")][: len(names)]
    return Layout(separator, names, captions, header and header.line, above, rows, shape.width, shape.needed)


def _find_separator(lines: list[str]) -> str:
    """The one that leaves most cells readable. Where there is one column, any that does not occur will do."""
    body = list(islice((line for line in reversed(lines) if re.search(r"\d", line)), _BODY_LINES))

    def merit(separator: str) -> tuple[float, bool]:
        rows = [cells[:200] for line in body for _, cells in records([line], separator) if cells]
        widths = Counter(map(len, rows)).most_common(1)
        shares = [sum(kind(cell) != Kind.WORD for cell in cells) / len(cells) for cells in rows]
        return round(sum(shares) / max(len(shares), 1), 1), bool(widths) and widths[0][0] > 1

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    # A space is also found inside cells, so it must do better than a mark that parts every line.
    marks = [mark for mark in _SEPARATORS[:-1] if merits[mark][1] and merits[mark][0]]
    if marks and merits[SPACES][0] < 0.9:
        return max(marks, key=merits.__getitem__)
    best = max(_SEPARATORS, key=merits.__getitem__)
    return best if merits[best][1] or any("," in line for line in body) else ","


class _Shape:
    """What the rows look like, from some that lie well below the header."""

    def __init__(self, body: list[list[str]]) -> None:
        widths = Counter(map(len, body))
        self.width = max(widths, key=lambda width: (widths[width], width))
        self.kinds = []
        for cells in zip(*(cells for cells in body if len(cells) == self.width), strict=True):
            kinds = Counter(map(kind, cells))
            del kinds[Kind.GAP]
            self.kinds.append(max(kinds, key=lambda one: (kinds[one], one != Kind.WORD), default=Kind.GAP))
        self.used = [column for column, one in enumerate(self.kinds) if one != Kind.GAP]
        self.needed = 1 + max((column for column in self.used if self.kinds[column] != Kind.WORD), default=0)
        self.whole = all(re.fullmatch(r"\d*", cell) for cells in body for cell in cells)

    def _count(self, cells: list[str]) -> tuple[bool, int, int]:
        """Whether a time is where the rows have theirs; the numbers; and the words where the rows have none."""
        pairs = [(kind(cell), usual, cell) for cell, usual in zip(cells, self.kinds, strict=False)]
        return (
            any(one == usual == Kind.TIME for one, usual, _ in pairs),
            sum(one == Kind.NUMBER for one, _, _ in pairs),
            sum(one == Kind.WORD != usual and not words.STATUS.fullmatch(cell) for one, usual, cell in pairs),
        )

    def is_row(self, cells: list[str]) -> bool:
        timed, numbers, strange = self._count(cells)
        if len(cells) < self.needed or Kind.TIME in self.kinds:
            return timed and len(cells) >= self.needed
        return numbers > 0 and not strange and not self.is_numbering(cells)

    def may_start(self, cells: list[str], headed: bool) -> bool:
        """Below a header, only a line that cannot be a row is passed over."""
        timed, numbers, strange = self._count(cells)
        if not headed:
            return self.is_row(cells) or (len(cells) == self.width and numbers > strange)
        only_gaps = all(kind(cell) == Kind.GAP or words.STATUS.fullmatch(cell) for cell in cells)
        units = any(map(words.UNIT.fullmatch, cells)) or cells[0].startswith(("#", "--", "=="))
        return timed or numbers > (strange if units else 0) or (only_gaps and not units)

    def is_numbering(self, cells: list[str]) -> bool:
        """pandas names columns 0, 1, 2 if nobody else does."""
        numbers = cells[not cells[0] :]
        return len(numbers) > 1 and not self.whole and numbers == list(map(str, range(len(numbers))))

    def may_name(self, cells: list[str]) -> bool:
        filled = [cell for cell in cells if cell]
        if not (self.needed - 1 <= len(cells) and len(self.used) / 2 <= len(filled) <= 2 * self.width + 4):
            return False
        if len(filled) == 1 < len(self.used) and len(cells) < self.width and " " in filled[0]:  # a title
            return False
        _, numbers, strange = self._count(cells)
        if numbers > strange:  # wavelengths or depths, after a name for the first column
            return self.is_numbering(cells) or (kind(cells[0]) == Kind.WORD and not words.STATUS.fullmatch(cells[0]))
        return not any(kind(cell) == Kind.TIME for cell in filled) and not self.is_row(cells)


def _find_header(filled: list[Record], shape: _Shape, choices: Choices, separator: str) -> Record | None:
    filled = [Record(line, _uncommented(cells, separator)) for line, cells in filled]
    if choices.header_line is not None:
        header = next((record for record in filled if record.line == choices.header_line), None)
        if choices.header_line and not header:
            raise BadRequestError(f"--header-line: line {choices.header_line} has no names")
        return header
    above: list[Record] = []
    for index, record in enumerate(filled):
        ahead = (shape.is_row(cells) for _, cells in filled[index : index + 3])
        if record.line >= choices.data_line if choices.data_line else all(ahead):
            break
        above.append(record)
    candidates = [record for record in above if shape.may_name(record.cells)][-8:]

    def merit(record: Record) -> tuple[int, ...]:
        names = [cell for cell in record.cells if cell]
        return (
            shape.needed - 1 <= len(record.cells) and len(names) <= shape.width + 1,
            any(
                words.is_named(name, words.TIME, words.PARTS["year"]) and not words.UNIT.fullmatch(name)
                for name in names
            )
            and not has_values(names),
            2 * sum(bool(words.UNIT.fullmatch(name)) for name in names) < len(names),
            sum(kind(name) == Kind.WORD and not words.STATUS.fullmatch(name) for name in names),
            len(set(names)),
            record.line,
        )

    best = max(candidates, key=merit, default=None)
    # A logger that restarts writes its header again, perhaps after very few rows.
    for record, following in pairwise(above):
        if best and 2 * len(set(record.cells) & set(best.cells)) > len(best.cells) and shape.is_row(following.cells):
            return record
    return best and next(record for record in above if record.cells == best.cells)


def _uncommented(cells: list[str], separator: str) -> list[str]:
    if separator == SPACES and cells[0] in ("#", "%", "//"):
        return cells[1:] or cells
    mark = _COMMENT.match(cells[0])
    return [cells[0][mark.end() :], *cells[1:]] if mark and kind(cells[0][mark.end() :]) == Kind.WORD else cells


def _fit_names(header: Record, rows: list[Record], shape: _Shape, separator: str) -> list[str]:
    if shape.is_numbering(header.cells):
        return [] if header.cells[0] else ["index"]
    # An apostrophe is how a name is kept from being a spreadsheet's formula.
    names = [unicodedata.normalize("NFC", re.sub(r"^'(?='*\s*[-=+@])", "", name)) for name in header.cells]
    if len(names) < shape.needed or (len(names) < shape.width and shape.kinds[-1] != Kind.GAP):
        if len(names) == shape.width - 1 and _starts_with_labels(names, rows, shape):
            return ["", *names]
        if len(names) < shape.needed:
            raise _unfit(header, shape)
    if separator == SPACES and len(names) > shape.width:  # some of the names have spaces in them
        raise _unfit(header, shape)
    return names


def _starts_with_labels(names: list[str], rows: list[Record], shape: _Shape) -> bool:
    """R writes a label before each row, and no name above it. Between spaces, a date and its time are two fields."""
    if shape.kinds[0] == Kind.NUMBER:
        labels = [int(cells[0]) for _, cells in rows if cells[0].isdecimal()]
        counts = len(labels) == len(rows) and all(one < other for one, other in pairwise(labels))
        return counts and (Kind.TIME in shape.kinds or not shape.whole)
    return shape.kinds[1] == Kind.TIME or not words.is_named(names[0], words.TIME)


def _refuse_unfit_header(record: Record, shape: _Shape) -> None:
    if sum(map(bool, record.cells)) > 1 and not has_values(record.cells) and not _COMMENT.match(record.cells[0]):
        raise _unfit(record, shape)


def _unfit(header: Record, shape: _Shape) -> BadRowError:
    return BadRowError(
        f"line {header.line}: {len(header.cells)} names stand above rows of {shape.width} fields; give the names with "
        "--names, or check --separator and --header-line"
    )

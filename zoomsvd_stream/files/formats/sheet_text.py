"""A sheet's cells as lines of text, so that titles, names, units and totals are found as they are in a CSV file.

Line N is the sheet's row N, and field N its column N.
"""

import re
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from itertools import chain, islice, pairwise
from typing import IO, Any, NamedTuple

from ...errors import BadRowError, TooLargeError
from ..spool import Spool
from .growth import FREE_BYTES, check_cells
from .lines import has_values

SEPARATOR = "\t"
MAX_EMPTY_COLUMNS = 2048
MAX_TEXT_PER_CELL = 1024  # on average, past FREE_BYTES. Many cells can share one long text.

_HEADING_ROWS = 100
_MOST_EMPTY_LINES = 10_000  # in one run, as before a stray note in the last row. Later lines then have lower numbers.
_BATCH_CELLS = 2**15
_BREAKS = re.compile(r"(?:_x000D_|[\x00-\x1f])+")
_ONE_WHOLE_DAY = datetime(1900, 1, 1)  # how the time of day 24:00 is read


class SheetRow(NamedTuple):
    number: int
    cells: dict[int, Any]  # by column, from 1


class Merge(NamedTuple):
    """A range of merged cells, with its edges. Only its first cell holds the value."""

    left: int
    top: int
    right: int
    bottom: int


def count_values(row: SheetRow) -> int:
    """How many of a row's cells are numbers or times, even if they were saved as text."""
    return sum(not _is_word(cell) for cell in row.cells.values())


def _is_word(cell: object) -> bool:
    return isinstance(cell, str) and not has_values([cell.strip()[:100]])


def write_sheet(out: IO[bytes], rows: Iterator[SheetRow], merges: list[Merge], decimal: str) -> None:
    """`merges` may be filled only as `rows` ends, since a sheet lists them last."""
    rows, width = _spooled(rows)
    heading = list(islice(rows, _HEADING_ROWS))
    _join_levels(heading, merges)
    written = 0
    for number, cells in _filled_down(chain(heading, rows), merges):
        fields = [""] * width
        for column, cell in cells.items():
            fields[column - 1] = _field(cell, decimal)
        empty_lines = "\n" * min(number - 1 - written, _MOST_EMPTY_LINES)
        out.write(f"{empty_lines}{SEPARATOR.join(fields)}\n".encode(errors="replace"))
        written = number


def _spooled(rows: Iterator[SheetRow]) -> tuple[Iterator[SheetRow], int]:
    """The same rows from a temporary file, and the number of columns. A sheet that is too large is refused."""
    spool, batches, batch, columns = Spool(), [], [], set[int]()
    n_values = n_spooled = n_characters = last = 0
    for row in rows:
        batch.append(row)
        columns.update(row.cells)
        n_values, last = n_values + len(row.cells), row.number
        n_characters += sum(len(cell) for cell in row.cells.values() if isinstance(cell, str))
        if n_characters > FREE_BYTES + MAX_TEXT_PER_CELL * min(n_values, last):
            raise TooLargeError(
                f"its cells hold over {FREE_BYTES // 2**20} MiB of text, and past that the limit is "
                f"{MAX_TEXT_PER_CELL:,} characters a row; save the sheet as CSV"
            )
        if n_values - n_spooled >= _BATCH_CELLS:
            batches.append(spool.put(batch))
            batch, n_spooled = [], n_values
    if not columns:
        raise BadRowError("the sheet has no rows")
    width = max(columns)
    if width - len(columns) > MAX_EMPTY_COLUMNS:
        raise TooLargeError(
            f"a cell in column {width:,} lies past {width - len(columns):,} empty columns, and the limit is "
            f"{MAX_EMPTY_COLUMNS:,}; delete it"
        )
    check_cells(last * width, n_values)
    return chain(chain.from_iterable(load() for load in batches), batch), width


def _join_levels(heading: list[SheetRow], merges: list[Merge]) -> None:
    """Where merged cells name groups of columns, move those names into the row below, as in "Pump 1.flow"."""
    spans: dict[int, list[Merge]] = {row.number: [] for row in heading}
    for merge in merges:
        if merge.top in spans and merge.right > merge.left:
            spans[merge.top].append(merge)
    for (number, upper), (next_number, lower) in pairwise(heading):
        if next_number != number + 1 or not upper or not all(map(_is_word, upper.values())):
            continue
        if not all(isinstance(cell, str) for cell in lower.values()):
            continue
        groups = [
            merge
            for merge in spans[number][: len(upper)]
            if merge.left in upper and all(column in lower for column in range(merge.left, merge.right + 1))
        ]
        # A title, or a line such as "Site: North", starts above the first name. The name of one group does not.
        first = min(*upper, *lower)
        if len(groups) > 1 or (groups and not (first in upper and first in lower)):
            for merge in groups:
                upper.update(dict.fromkeys(range(merge.left, merge.right + 1), upper[merge.left]))
            for column, name in upper.items():
                lower[column] = f"{name.strip()}.{lower[column].strip()}" if column in lower else name
            upper.clear()


def _filled_down(rows: Iterator[SheetRow], merges: list[Merge]) -> Iterator[SheetRow]:
    """Repeat a date or a tag that is merged over several rows of readings. A number is one reading, and is not."""
    bottoms = {(merge.top, merge.left): merge.bottom for merge in merges if merge.bottom > merge.top}
    held: dict[int, tuple[int, Any]] = {}  # by column: the range's last row, and its value
    for row in rows:
        if bottoms:
            held = {column: entry for column, entry in held.items() if entry[0] >= row.number}
            if held and count_values(row):
                row.cells.update({column: cell for column, (_, cell) in held.items() if column not in row.cells})
            for column, cell in row.cells.items():
                if (row.number, column) in bottoms and not isinstance(cell, int | float):
                    held[column] = bottoms[row.number, column], cell
        yield row


def _field(cell: object, decimal: str) -> str:
    if isinstance(cell, float):
        return repr(cell).replace(".", decimal)
    if isinstance(cell, str):
        text = _BREAKS.sub(" ", cell)
        return '"' + text.replace('"', '""') + '"' if '"' in text else text
    if isinstance(cell, datetime):
        if cell == _ONE_WHOLE_DAY:
            return "24:00:00"
        return str(cell.date() if cell.time() == time() else cell)  # the time of day may have a column of its own
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(abs(cell).total_seconds(), 60)
        sign = "-" if cell < timedelta() else ""
        text = f"{sign}{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
        return text.removesuffix(".000")
    return str(cell)

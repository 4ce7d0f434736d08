"""What a file's rows look like, by which a line is told to be a row, a header or neither."""

import re
from collections import Counter

from .. import words
from ..cells import read_number
from ..formats.lines import CellKind, kind


class Shape:
    """The usual number of fields, and the usual kind of each. `body` is rows from well below the header."""

    def __init__(self, body: list[list[str]]) -> None:
        widths = Counter(map(len, body))
        self.width = max(widths, key=lambda width: (widths[width], width))
        self.kinds = []
        for cells in zip(*(cells for cells in body if len(cells) == self.width), strict=True):
            kinds = Counter(map(kind, cells))
            del kinds[CellKind.GAP]
            self.kinds.append(max(kinds, key=lambda one: (kinds[one], one != CellKind.WORD), default=CellKind.GAP))
        self.used = [column for column, one in enumerate(self.kinds) if one != CellKind.GAP]
        self.needed = 1 + max((column for column in self.used if self.kinds[column] != CellKind.WORD), default=0)
        n_words, n_numbers = self.kinds.count(CellKind.WORD), self.kinds.count(CellKind.NUMBER)
        self.is_prose = CellKind.TIME not in self.kinds and n_words > 2 * n_numbers
        self.whole = all(re.fullmatch(r"\d*", cell) for cells in body for cell in cells)

    def _count(self, cells: list[str]) -> tuple[bool, int, int]:
        """Whether a time is where the rows have theirs; the numbers; and the words where the rows have none."""
        pairs = [(kind(cell), usual, cell) for cell, usual in zip(cells, self.kinds, strict=False)]
        # An oscilloscope writes its settings beside the first rows, in columns that are empty further down.
        used = [pair for pair in pairs if pair[1] != CellKind.GAP]
        if len(used) == len(self.used) > 1 and all(one == usual and not cell.isdecimal() for one, usual, cell in used):
            pairs = used
        return (
            any(one == usual == CellKind.TIME for one, usual, _ in pairs),
            sum(one == CellKind.NUMBER for one, _, _ in pairs),
            sum(one == CellKind.WORD != usual and not words.STATUS.fullmatch(cell) for one, usual, cell in pairs),
        )

    def is_row(self, cells: list[str]) -> bool:
        """Whether a line is plainly a row."""
        timed, numbers, strange = self._count(cells)
        if len(cells) < self.needed or CellKind.TIME in self.kinds:
            return timed and len(cells) >= self.needed
        return numbers > 0 and not strange and not self.is_numbering(cells)

    def may_start(self, cells: list[str], headed: bool) -> bool:
        """Whether a line may be the first row. Below a header, only a line that cannot be a row is passed over."""
        timed, numbers, strange = self._count(cells)
        if not headed:
            return self.is_row(cells) or (len(cells) == self.width and numbers > strange)
        only_gaps = all(kind(cell) == CellKind.GAP or words.STATUS.fullmatch(cell) for cell in cells)
        units = any(map(words.UNIT.fullmatch, cells)) or cells[0].startswith(("#", "--", "=="))
        if CellKind.TIME in self.kinds and not any(read_number(cell, ".") for cell in cells):
            numbers = 0  # 15s is a format, or a unit
        return timed or numbers > (strange if units else 0) or (only_gaps and not units)

    def is_numbering(self, cells: list[str]) -> bool:
        """Whether a line is the names 0, 1, 2 that pandas gives to unnamed columns."""
        numbers = cells if cells[0] else cells[1:]  # the index column has no name
        return len(numbers) > 1 and not self.whole and numbers == list(map(str, range(len(numbers))))

    def may_name(self, cells: list[str]) -> bool:
        """Whether a line may be the columns' names."""
        filled = [cell for cell in cells if cell]
        if not (self.needed - 1 <= len(cells) and len(self.used) / 2 <= len(filled) <= 2 * self.width + 4):
            return False
        if len(filled) == 1 < len(self.used) and len(cells) < self.width and " " in filled[0]:  # a title
            return False
        _, numbers, strange = self._count(cells)
        if numbers > strange:  # wavelengths or depths, after a name for the first column
            return self.is_numbering(cells) or (
                kind(cells[0]) == CellKind.WORD and not words.STATUS.fullmatch(cells[0])
            )
        return not any(kind(cell) == CellKind.TIME for cell in filled) and not self.is_row(cells)

"""A column's cells as numbers and labels, with counts of what the whole file has in that column."""

from collections import Counter
from math import isnan
from unicodedata import normalize

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..limits import MAX_SENSORS
from ..types import Floats
from . import words
from .cells import PLAIN, Cells, as_text, read_number, split_unit
from .plan import Column, Plan

NO_LABEL, NO_ROOM = -1, -2
MAX_LABELS = 4 * MAX_SENSORS


class Tally:
    """Reads one column, a chunk at a time. A word is a cell that is no number or gap.

    A label is a distinct text: a word, any cell of a labelled column, or the unit that follows a number.
    """

    def __init__(self, column: Column, plan: Plan) -> None:
        self.column, self._decimal, self._more_units = column, plan.decimal or ".", {unit for _, unit in plan.units}
        self.index, self.name, self.label = column.index, column.name, column.label
        self.labels: dict[str, int] = {}  # each with its code
        self.units: dict[int, str] = {}  # by the codes of the labels that have one
        self.words: Counter[str] = Counter()
        self.n_numbers = 0
        self.doubtful: tuple[int, str] | None = None  # the first line and cell like 1,234
        self.foreign = False  # some numbers have the other decimal mark

    def read(self, cells: Cells) -> tuple[Floats, NDArray[np.int16] | None]:
        """Each cell's number or NaN, and its label's code or NO_LABEL. Plain numbers have no codes."""
        if cells.dtype.kind in "biuf" and not self.column.labelled:
            return cells.to_numpy(np.float64, na_value=np.nan), None
        # Each distinct text is read once. `codes` is -1 for a gap, which picks the extra item at the arrays' end.
        codes, found = pd.factorize(as_text(cells))
        texts = list(map(str.strip, found.tolist()))
        is_plain = PLAIN[self._decimal].fullmatch  # most cells are; only the rest need `read_number`, which is slow
        numbers = np.array([float(text.replace(",", ".")) if is_plain(text) else np.nan for text in [*texts, ""]])
        labels = np.full(len(texts) + 1, NO_LABEL, np.int16)
        counts = np.bincount(codes + 1)[1:].tolist()
        for code in np.flatnonzero(np.isnan(numbers[:-1]) | self.column.labelled).tolist():
            text = normalize("NFC", texts[code])
            if text in words.GAPS:
                continue
            digits, unit = split_unit(text, self._more_units) or (text, "")
            if isnan(numbers[code]) and (number := read_number(digits, self._decimal)):
                numbers[code] = number.value
                self.foreign |= number.foreign
                if number.doubtful and not self.doubtful:
                    self.doubtful = int(cells.index[(codes == code).argmax()]), text
            if isnan(numbers[code]):
                labels[code] = self._code(text, always=text.lower() in words.STATES)
                self.words[text if labels[code] != NO_ROOM else "other words"] += counts[code]
            elif self.column.labelled and not self.is_full:
                labels[code] = self._code(text)
            elif unit:
                labels[code] = self._code(f"1 {unit}", always=True)
            if unit and not isnan(numbers[code]):
                self.units[int(labels[code])] = unit
        return numbers[codes], labels[codes]

    def _code(self, label: str, always: bool = False) -> int:
        """A label's code. States and units change what is stored, so there is room for them when there is no other."""
        has_room = label in self.labels or len(self.labels) < (2 * MAX_LABELS if always else MAX_LABELS)
        return self.labels.setdefault(label, len(self.labels)) if has_room else NO_ROOM

    @property
    def is_full(self) -> bool:
        """Whether there were so many labels that the later ones share a code."""
        return len(self.labels) >= MAX_LABELS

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
from .cells import PLAIN, Cells, as_text, read_number
from .plan import Column

NO_LABEL = -1
MAX_LABELS = 4 * MAX_SENSORS


class Tally:
    """Reads one column, a chunk at a time. A label is a distinct text; a word is a cell that is no number or gap."""

    def __init__(self, column: Column, decimal: str | None) -> None:
        self.column, self._decimal = column, decimal or "."
        self.index, self.name, self.label = column.index, column.name, column.label
        self.labels: dict[str, int] = {}  # each with its code
        self.words: Counter[str] = Counter()
        self.n_numbers = self.n_words = 0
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
            if isnan(numbers[code]) and (number := read_number(text.removesuffix(self.column.unit), self._decimal)):
                numbers[code] = number.value
                self.foreign |= number.foreign
                if number.doubtful and not self.doubtful:
                    self.doubtful = int(cells.index[(codes == code).argmax()]), text
            if is_word := isnan(numbers[code]):
                self.n_words += counts[code]
                if text in self.words or len(self.words) < MAX_LABELS:
                    self.words[text] += counts[code]
            if is_word or self.column.labelled:
                has_room = text in self.labels or not self.is_full
                labels[code] = self.labels.setdefault(text, len(self.labels)) if has_room else MAX_LABELS
        return numbers[codes], labels[codes]

    @property
    def is_full(self) -> bool:
        """Whether there were so many labels that the later ones share a code."""
        return len(self.labels) == MAX_LABELS

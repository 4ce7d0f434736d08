"""What each column holds, tallied over the whole file, and so which columns are sensors."""

import re
from collections import Counter
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..limits import MAX_SENSORS
from ..types import Floats
from . import words
from .arrays import as_text
from .cells import split_unit
from .numbers import read_number
from .sheet import Sheet

NO_LABEL = -1
_LABELS = 4 * MAX_SENSORS
_NUMBER_INSIDE = re.compile(r"[^\d]{0,12}\d+[.,]\d+[^\d]{0,12}|[-+]?\d+ ?[^\d]{1,6}")
_STATUS_WORDS = 5
_ROWS_OF_A_COUNTER = 20


class Column:
    """Turns a column's cells into numbers and into codes for its words, and keeps count of what it saw."""

    def __init__(self, sheet: Sheet, index: int, is_tag: bool) -> None:
        self.index, self.name, self.label = index, sheet.names[index], sheet.label(index)
        self._sheet = sheet
        sample = sheet.head[index][:20]
        units = {
            split[1] if (split := split_unit(cell)) else None for cell in sample if cell.lstrip("+-")[:1].isdigit()
        }
        self._unit = units.pop() if len(units) == 1 else None
        wordy = not self._unit and 2 * sum(not read_number(cell, ".") for cell in sample) > len(sample)
        self._is_identifier = bool(words.IDENTIFIER.fullmatch(self.name)) or words.is_named(self.name, words.WHERE)
        # Tags may be numbers, so in a column that may hold tags every cell gets a code.
        self.labelled = is_tag or wordy or self._is_identifier or words.is_named(self.name, words.WHAT)
        self.labels: dict[str, int] = {}
        self.words: Counter[str] = Counter()
        self.n_numbers = self.n_words = 0
        self.doubtful: tuple[int, str] | None = None  # the first line and cell like 1,234
        self.foreign = False
        self.may_count = index == 0 or not self.name or _has_counter_name(self.name)
        self._last = np.nan
        self._n_rising = self._n_up = self._n_down = 0

    def read(self, cells: "pd.Series[Any]") -> tuple[Floats, NDArray[np.int16] | None]:
        if cells.dtype.kind in "biuf" and not self.labelled:
            return cells.to_numpy(np.float64, na_value=np.nan), None
        codes, found = pd.factorize(as_text(cells))
        texts = [normalize("NFC", text.strip()) for text in found.tolist()]
        numbers = self._plain_numbers(texts)
        labels = np.full(len(texts) + 1, NO_LABEL, np.int16)  # the last stands for a gap
        counts = np.bincount(codes + 1, minlength=len(texts) + 1)[1:].tolist()
        for code in range(len(texts)) if self.labelled else np.flatnonzero(np.isnan(numbers[:-1])).tolist():
            text = texts[code]
            if text in words.GAPS:
                continue
            if numbers[code] != numbers[code]:
                if number := read_number(text.removesuffix(self._unit or ""), self._sheet.decimal or "."):
                    numbers[code] = number.value
                    self.foreign |= number.foreign
                    if number.doubtful and not self.doubtful:
                        self.doubtful = int(cells.index[(codes == code).argmax()]), text
                else:
                    self.n_words += counts[code]
                    if text in self.words or len(self.words) < _LABELS:
                        self.words[text] += counts[code]
            if self.labelled or numbers[code] != numbers[code]:
                labels[code] = self.labels.setdefault(text, len(self.labels)) if self._has_room(text) else _LABELS
        return numbers[codes], labels[codes]

    def _has_room(self, text: str) -> bool:
        return len(self.labels) < _LABELS or text in self.labels

    def _plain_numbers(self, texts: list[str]) -> Floats:
        comma = self._sheet.decimal == ","
        numbers = np.full(len(texts) + 1, np.nan)
        for code, text in enumerate(texts):
            # float() would also read the label 2024_01.
            if text[-1:].isdigit() and "_" not in text and not (comma and "." in text):
                try:  # noqa: SIM105
                    numbers[code] = float(text.replace(",", ".") if comma else text)
                except ValueError:
                    pass
        return numbers

    def note_steps(self, values: Floats) -> None:
        values = values[np.isfinite(values)]
        self.may_count &= bool((values == np.floor(values)).all())
        if len(values):
            steps = np.diff(values, prepend=self._last)
            self._last = values[-1]
            self._n_rising += int(np.count_nonzero(steps > 0))
            self._n_up += int(np.count_nonzero(steps == 1))
            self._n_down += int(np.count_nonzero(steps == -1))

    @property
    def is_text(self) -> bool:
        """A sensor may be out of order for most of a file, but it has few words for that."""
        few = _STATUS_WORDS * (6 if 10 * self.n_numbers >= self.n_words else 1)
        return self.n_words > self.n_numbers and (self.n_numbers < 2 or len(self.words) > few)

    @property
    def is_identifier(self) -> bool:
        """A station's or a logger's number."""
        return self._is_identifier and len(self.labels) == 1

    @property
    def hides_numbers(self) -> bool:
        """Text that is mostly numbers with something attached, such as units that change."""
        return len(self.words) > _STATUS_WORDS and 2 * sum(map(bool, map(_NUMBER_INSIDE.fullmatch, self.words))) > len(
            self.words
        )

    @property
    def is_full(self) -> bool:
        """There were more labels than could be told apart."""
        return len(self.labels) == _LABELS

    def is_counter(self, n_rows: int) -> bool:
        if not self.may_count or self.n_numbers < n_rows:
            return False
        steps = n_rows - 1
        by_one = max(self._n_up, self._n_down)
        unnamed_first = self.index == 0 and self.name in ("", "#") and any(self._sheet.names)
        if unnamed_first or words.is_named(self.name, words.ROW_NUMBER):
            return unnamed_first or max(by_one, self._n_rising) >= 0.9 * steps
        if _has_counter_name(self.name):
            return steps > 0 and by_one >= 0.9 * steps
        return self.index == 0 and n_rows >= _ROWS_OF_A_COUNTER and self._n_up == steps


def _has_counter_name(name: str) -> bool:
    return name == "#" or words.is_named(name, words.ROW_NUMBER, words.MAYBE_ROW_NUMBER)

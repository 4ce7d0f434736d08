"""Noticing, as rows arrive, that a sensor repeats one value for too long: by the rule of `health`, and a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..limits import MAX_VALUE
from ..queries.spells import least_fault
from ..types import Floats, Ints, Mask
from .gating import last_where
from .model import Model

_CHUNK_VALUES = 2**16


class Sticking(NamedTuple):
    """A sensor has just become stuck, or has just moved again."""

    is_stuck: bool
    column: int
    value: float
    first: int
    last: int
    n_rows: int


@dataclass
class Runs:
    """Each sensor's current run of one value. A gap neither lengthens a run nor ends it."""

    values: Floats
    first: Ints
    last: Ints
    n_rows: Ints
    is_stuck: Mask

    @classmethod
    def none_yet(cls, width: int) -> "Runs":
        first, last, n_rows = np.zeros((3, width), np.int64)
        return cls(np.full(width, np.nan), first, last, n_rows, np.zeros(width, bool))

    def advance(self, times: Ints, rows: Floats, met: Mask, model: Model, length: int) -> Iterator[Sticking]:
        """Take the next rows. One that has not `met` the baseline's condition ends every run."""
        usual = np.broadcast_to(0 if model.longest_runs is None else model.longest_runs, (2, len(self.values)))
        least_rows = np.where(model.constant, np.inf, least_fault(usual))
        step = max(_CHUNK_VALUES // rows.shape[1], 64)
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            yield from self._advance(times[part], rows[part], met[part], least_rows, length)

    def close(self) -> Iterator[Sticking]:
        """An end for each sensor that is stuck."""
        for column in np.flatnonzero(self.is_stuck).tolist():
            run = int(self.first[column]), int(self.last[column]), int(self.n_rows[column])
            yield Sticking(False, column, float(self.values[column]), *run)

    def _advance(self, times: Ints, rows: Floats, met: Mask, least_rows: Floats, length: int) -> Iterator[Sticking]:
        """Works out the state after each row, in matrices whose first row is the state before them."""

        def at(numbers: Ints, matrix: Ints) -> Ints:
            return np.take_along_axis(matrix, numbers, axis=0)

        given, moments = np.vstack([self.values, rows]), np.broadcast_to(times[:, None], rows.shape)
        is_read = np.abs(given) <= MAX_VALUE
        read = last_where(is_read)
        values = np.take_along_axis(given, read, axis=0)
        begins = np.zeros(given.shape, bool)
        begins[1:] = (is_read[1:] & (values[1:] != values[:-1])) | ~met[:, None]
        began, counts = last_where(begins), np.vstack([self.n_rows, is_read[1:]]).cumsum(axis=0)
        n_rows = counts - np.where(began, at(began, counts) - 1, 0)
        first, last = at(began, np.vstack([self.first, moments])), at(read, np.vstack([self.last, moments]))
        is_long = n_rows >= np.where(values == 0, least_rows[1], least_rows[0])
        is_stuck = (is_long & (last - first >= length)) | (self.is_stuck & (began == 0))
        is_stuck[0] = self.is_stuck
        for row, column in np.argwhere(is_stuck[1:] != is_stuck[:-1]).tolist():
            starts = bool(is_stuck[row + 1, column])
            place = (row + 1 if starts else row), column  # an end reports the run as it was before the row
            yield Sticking(
                starts, column, float(values[place]), int(first[place]), int(last[place]), int(n_rows[place])
            )
        self.values, self.first, self.last = values[-1], first[-1], last[-1]
        self.n_rows, self.is_stuck = n_rows[-1], is_stuck[-1]

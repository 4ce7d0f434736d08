"""A summary of rows: enough for their singular values and right vectors, and mergeable with other summaries."""

from struct import Struct
from typing import NamedTuple

import numpy as np

from .._ext.kernels import merging, summary_bytes
from .._ext.kernels.linalg import column_norms
from ..types import Floats, Ints, Mask

MEAN, LOW, HIGH, OBSERVED, LOSS = range(5)

_PARTS_HELD = 64
# Rows summarised, sensors, rows of the factor, and 0. In format 1 the last was the number of the table's columns.
_HEADER = Struct("<qHHI")


class Summary(NamedTuple):
    """A table with a row for each sensor, and a factor R whose R'R is the rows' scatter about their mean.

    A sensor that is absent from all the rows has NaN for its mean and limits, and zeros in the factor.
    """

    n_rows: int
    table: Floats
    factor: Floats

    @property
    def mean(self) -> Floats:
        return self.table[:, MEAN]

    @property
    def low(self) -> Floats:
        """No original value is lower. It is the minimum, unless the rows are part of a compressed block."""
        return self.table[:, LOW]

    @property
    def high(self) -> Floats:
        return self.table[:, HIGH]

    @property
    def observed(self) -> Floats:
        """How many of each sensor's values were not gaps."""
        return self.table[:, OBSERVED]

    @property
    def loss(self) -> Floats:
        """For each sensor, a bound on the 2-norm of the original values less those summarised here."""
        return self.table[:, LOSS]

    @property
    def varies(self) -> Mask:
        return self.low < self.high

    def spread(self) -> Floats:
        """The 2-norm of each sensor about its mean."""
        return column_norms(self.factor)

    def select(self, columns: Ints) -> "Summary":
        return Summary(self.n_rows, np.asfortranarray(self.table[columns]), np.asfortranarray(self.factor[:, columns]))

    def with_held(self, sensors: Mask, values: Floats) -> "Summary":
        """The summary if these sensors had only gaps, filled with their entries in `values`. NaN makes one absent."""
        table, factor = self.table.copy("F"), self.factor.copy("F")
        table[sensors], factor[:, sensors] = 0, 0
        table[sensors, MEAN : HIGH + 1] = values[sensors, None]
        return Summary(self.n_rows, table, factor)

    def to_bytes(self) -> bytes:
        """The stored form: the header, and then what `summary_bytes` describes."""
        factor_rows, body = summary_bytes.pack_summary(*self)
        return _HEADER.pack(self.n_rows, len(self.table), factor_rows, 0) + body

    @classmethod
    def from_bytes(cls, record: bytes) -> "Summary":
        return summary_bytes.unpack_summary(cls, record)


def most_table_bytes(width: int) -> int:
    """How much of the start of a stored summary holds its table: six numbers a sensor, of up to nine bytes."""
    return _HEADER.size + 6 * 9 * width


def table_from_bytes(start: bytes) -> Floats:
    """A stored summary's table, without the factor, whose size grows with the square of the sensors."""
    return summary_bytes.unpack_table(start)


def merge(parts: list[Summary], width: int) -> Summary:
    """The summary of all the parts' rows. Where a part lacks a sensor, it takes the mean of the other parts."""
    return Summary(*merging.merge(parts, width))


def lack_the_same_sensors(parts: list[Summary]) -> bool:
    """If so, merging them fills in nothing, and the result can take their place in any larger range."""
    return merging.lack_the_same_sensors(parts)


class Total:
    """`merge` for any number of parts, in memory that does not grow with them."""

    def __init__(self) -> None:
        self._parts: list[Summary] = []
        self._room = _PARTS_HELD

    def add(self, part: Summary) -> None:
        if len(self._parts) == self._room:
            # What fills an absent sensor is not known before the end, so only parts that lack the same ones merge now.
            alike: dict[bytes, list[Summary]] = {}
            for held in self._parts:
                alike.setdefault(np.isnan(held.mean).tobytes(), []).append(held)
            self._parts = [merge(group, len(group[0].table)) for group in alike.values()]
            self._room = max(_PARTS_HELD, 2 * len(self._parts))
        self._parts.append(part)

    def summary(self, width: int) -> Summary:
        return merge(self._parts, width)

"""A block's rows as queries see them. Each codec decodes its records into a `Block`, and queries use nothing else."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .._ext.kernels.centring import centre
from .._ext.kernels.gaps import count_gaps
from .._ext.kernels.linalg import multiply
from ..types import Floats, Ints, Mask
from .summary import OBSERVED, Summary

# Rounding a stored value to the digits that mean something may add this share to its error.
ROUNDING_SHARE = 0.02


class Projection(NamedTuple):
    """Turns rows into left singular vectors: (rows - centre) @ basis. A sensor that a block lacks takes `mean`."""

    basis: Floats
    mean: Floats
    centre: Floats


class ExactRun(NamedTuple):
    """Rows in which a factored sensor keeps one value, which the block holds beside its factors."""

    sensor: int
    start: int
    stop: int
    value: float
    error: float  # 0, unless the value came from an earlier block that had lost something


class Block(ABC):
    """Rows in time order, with their gaps filled. Methods work on the rows from `start` up to, but without, `stop`."""

    n_rows: int
    width: int  # the sensors that the stream had when the block was sealed; it may have gained more since

    @abstractmethod
    def times(self) -> Ints:
        """The exact time of every row, ascending."""

    @abstractmethod
    def gaps(self) -> Mask | None:
        """Which values were missing, as a row for each sensor; None if none was."""

    @abstractmethod
    def rows(self, start: int, stop: int, clip: bool = False) -> Floats:
        """The stored values, with NaN for an absent sensor. `clip` keeps factored ones within their limits."""

    @abstractmethod
    def summary(self, start: int, stop: int) -> Summary:
        """The summary of the stored values. Its `loss` bounds their distance from the original ones."""

    @abstractmethod
    def errors(self, start: int, stop: int) -> Floats:
        """For each sensor, a bound on how far any one stored value is from the original."""

    @abstractmethod
    def project(self, start: int, stop: int, projection: Projection, out: Floats) -> None:
        """Write the projected rows to `out`, which is stored by columns."""

    def columns(self, start: int, stop: int, sensors: list[int]) -> Floats:
        """The clipped `rows` of only these sensors, which must differ and be in the block."""
        return self.rows(start, stop, True)[:, sensors]

    def factored(self) -> Mask:
        """Which sensors a truncated SVD holds."""
        return np.zeros(self.width, bool)

    def runs(self) -> list[ExactRun]:
        """The factored sensors' runs that are long, wild, first or last, by sensor and then by row. It is cheap."""
        return []

    def _summary(self, start: int, stop: int, table: Floats, factor: Floats) -> Summary:
        """Completes a summary by taking the gaps off each sensor's count of observed values."""
        if (gaps := self.gaps()) is not None:
            table[:, OBSERVED] = stop - start - count_gaps(gaps, start, stop)
        return Summary(stop - start, table, factor)


class ExactBlock(Block):
    """Rows held as an array: the open rows, or a sealed block that lost nothing."""

    def __init__(self, times: Ints, values: Floats, gaps: Mask | None) -> None:
        self._times, self._values, self._gaps = times, values, gaps
        self.n_rows, self.width = values.shape

    @property
    def values(self) -> Floats:
        """All the rows."""
        return self._values

    def times(self) -> Ints:
        return self._times

    def gaps(self) -> Mask | None:
        return self._gaps

    def rows(self, start: int, stop: int, clip: bool = False) -> Floats:
        return self._values[start:stop]

    def summary(self, start: int, stop: int) -> Summary:
        """Its factor is the centred rows themselves."""
        return self._summary(start, stop, *centre(self._values[start:stop]))

    def errors(self, start: int, stop: int) -> Floats:
        return np.zeros(self.width)

    def project(self, start: int, stop: int, projection: Projection, out: Floats) -> None:
        rows = np.empty((stop - start, len(projection.mean)), order="F")
        rows[:] = projection.mean
        np.copyto(rows[:, : self.width], self._values[start:stop], where=~np.isnan(self._values[0]))
        rows -= projection.centre
        multiply(rows, projection.basis, out=out)

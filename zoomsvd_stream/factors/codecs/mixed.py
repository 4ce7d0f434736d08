"""The codec of format 2. Each sensor is a constant, a column of the column codec, or factored by a truncated SVD.

NUMBERS holds, one after another:
- the rank, the size of the scores, and how many sensors have an `Error`, as uint32;
- a byte for each sensor, which is its kind;
- as float64: eight columns for the factored sensors (those of `TruncatedSVD.per_sensor`, their limits without wild
  readings, and their first and last row), each constant, and each run's value;
- if any sensor has an `Error`: its peak as float64, and then a byte for every sensor: its loss in 255ths of the most
  that the peak allows, or 0 without an error.

RUNS has the factored sensor, start and stop of each run: a stretch of one value that is stored exactly, such as a wild
reading. RUNS, LOADINGS and the scores are packed as bitpack.h says. BODY is the scores and then the coded columns.

`mixed_writing` writes these records, and this module reads them.
"""

import math
from struct import Struct
from typing import NamedTuple

import numpy as np

from ..._ext.kernels.mixed_rows import MixedRows, stitch, summarise, values_of
from ...types import Floats, Mask
from ..block import Block, ExactRun, Projection
from ..summary import LOSS, Summary
from .sections import NUMBERS, TIMES, Sections, reports_damage

TAG = -2
CONSTANT, CODED, FACTORED = range(3)  # as in sensor_kinds.pxd

COUNTS = Struct("<III")
FULL_LOSS = 255


class Error(NamedTuple):
    """For each sensor, what it lost otherwise than to this block's SVD: to a tolerance, or in an earlier block."""

    peak: Floats  # in any one value
    loss: Floats  # as a 2-norm


class MixedBlock(Sections, Block):
    @property
    def _n_errors(self) -> int:
        count: int = COUNTS.unpack_from(self.record, self.starts[NUMBERS])[2]
        return count

    @reports_damage
    def rows(self, start: int, stop: int, clip: bool = False) -> Floats:
        return values_of(MixedRows(self.record, start, stop), clip)

    @reports_damage
    def columns(self, start: int, stop: int, sensors: list[int]) -> Floats:
        return values_of(MixedRows(self.record, start, stop), True, sensors)

    @reports_damage
    def summary(self, start: int, stop: int) -> Summary:
        table, factor = summarise(MixedRows(self.record, start, stop))
        if self._n_errors:
            peak, loss = self._error()
            table[:, LOSS] += np.minimum(loss, peak * math.sqrt(stop - start))
        return self._summary(start, stop, table, factor)

    @reports_damage
    def errors(self, start: int, stop: int) -> Floats:
        errors = MixedRows(self.record, start, stop).errors()
        return errors + self._error().peak if self._n_errors else errors

    def project(self, start: int, stop: int, projection: Projection, out: Floats) -> None:
        project_together([(self, start, stop, out)], projection)

    @reports_damage
    def factored(self) -> Mask:
        mask: Mask = np.frombuffer(self.record, np.uint8, self.width, self.starts[NUMBERS] + COUNTS.size) == FACTORED
        return mask

    @reports_damage
    def runs(self) -> list[ExactRun]:
        if not self.n_runs:
            return []
        carried = self._error().peak.tolist() if self._n_errors else [0.0] * self.width
        return [ExactRun(*run, carried[run[0]]) for run in MixedRows(self.record, 0, self.n_rows).exact_runs()]

    @reports_damage
    def factored_twice(self) -> Mask:
        """The factored sensors that had lost something in an earlier block already."""
        return self.factored() & (self._error().peak > 0) if self._n_errors else np.zeros(self.width, bool)

    def _error(self) -> Error:
        shares_at = self.starts[TIMES] - self.width
        shares, peak = np.frombuffer(self.record, np.uint8, self.width, shares_at), np.zeros(self.width)
        peak[shares > 0] = np.frombuffer(self.record, np.float64, self._n_errors, shares_at - 8 * self._n_errors)
        return Error(peak, peak * shares.astype(np.float64) * (math.sqrt(self.n_rows) / FULL_LOSS))


@reports_damage
def project_together(pieces: list[tuple[MixedBlock, int, int, Floats]], projection: Projection) -> None:
    """`project` for each block, start, stop and out, in one compiled call."""
    stitch([(MixedRows(block.record, start, stop), out) for block, start, stop, out in pieces], *projection)

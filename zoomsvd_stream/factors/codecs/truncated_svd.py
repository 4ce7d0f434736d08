"""The default codec: a truncated SVD, with its factors rounded to whole numbers.

NUMBERS is float64: the four columns of `Factors.numbers`, each sensor's minimum, each sensor's maximum, and each run's
value. (A run is a stretch in which a sensor keeps one value, and is stored exactly.) The other sections are matrices of
whole numbers, packed as bitpack.h says: RUNS has each run's sensor, start and stop, and BODY has the scores.
"""

from typing import NamedTuple

from ..._ext.kernels.seal import pack
from ..._ext.kernels.stitch import StoredRows
from ...types import Floats, Ints, Mask
from ..block import Block, ExactBlock, Projection
from ..summary import HIGH, LOW, Summary
from .sections import HEADER, NUMBERS, RUNS, join, read_gaps, read_times


class Factors(NamedTuple):
    """Compressed rows: offset + scores @ (unit * loadings).T, with whole numbers for scores and loadings."""

    scores: Floats
    loadings: Floats
    numbers: Floats  # for each sensor: offset, unit, the 2-norm of its error, and its largest error in one row


class SVDBlock(Block):
    """Reads each section of its record only when asked for it, and never forms the rows to summarise them."""

    def __init__(self, record: bytes) -> None:
        n_rows, width, rank, n_runs, *starts = HEADER.unpack_from(record)
        self._record, self.n_rows, self.width, self._starts = record, n_rows, width, starts
        self._stored = StoredRows(record, n_rows, width, rank, n_runs, starts[NUMBERS], *starts[RUNS:])

    def times(self) -> Ints:
        return read_times(self._record, self._starts, self.n_rows)

    def gaps(self) -> Mask | None:
        return read_gaps(self._record, self._starts, self.n_rows, self.width)

    def rows(self, start: int, stop: int, clip: bool = False) -> Floats:
        return self._stored.rows(start, stop, clip)

    def summary(self, start: int, stop: int) -> Summary:
        return self._summary(start, stop, *self._stored.partial(start, stop))

    def errors(self, start: int, stop: int) -> Floats:
        return self.summary(0, self.n_rows).loss

    def project(self, start: int, stop: int, projection: Projection, out: Floats) -> None:
        self._stored.stitch(start, stop, *projection, out)


def encode(block: ExactBlock, summary: Summary, factors: Factors, runs: Floats) -> bytes:
    numbers = factors.numbers.tobytes("F") + summary.table[:, LOW : HIGH + 1].tobytes("F") + runs[:, 3].tobytes()
    rank = factors.scores.shape[1]  # which is also the tag
    return join(block, rank, len(runs), numbers, pack(runs[:, :3]), pack(factors.loadings), pack(factors.scores))

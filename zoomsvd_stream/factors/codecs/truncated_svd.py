"""Format 1's truncated SVD of all sensors, with its factors rounded to whole numbers. It is only read now.

NUMBERS is float64: for each sensor its offset, unit, loss, peak error, minimum and maximum, column by column, and then
each run's value. (A run is a stretch in which a sensor keeps one value.) The other sections are matrices of whole
numbers, packed as bitpack.h says: RUNS has each run's sensor, start and stop, and BODY has the scores.

A summary or a projection of rows that lie within one run takes the run's exact value. `rows` never does.
"""

from ..._ext.kernels.stitch import StoredRows
from ...limits import MAX_SENSORS
from ...types import Floats, Mask
from ..block import Block, Projection
from ..summary import Summary
from .sections import NUMBERS, RUNS, Sections, reports_damage


class SVDBlock(Sections, Block):
    def __init__(self, record: bytes, rank: int) -> None:
        super().__init__(record)
        places = self.starts[NUMBERS], *self.starts[RUNS:]
        if rank > MAX_SENSORS or 8 * self.n_runs > len(record):
            raise ValueError("its rank or its number of runs is impossible")
        self._stored = StoredRows(record, self.n_rows, self.width, rank, self.n_runs, *places)

    @reports_damage
    def rows(self, start: int, stop: int, clip: bool = False) -> Floats:
        return self._stored.rows(start, stop, clip)

    @reports_damage
    def summary(self, start: int, stop: int) -> Summary:
        return self._summary(start, stop, *self._stored.partial(start, stop))

    def errors(self, start: int, stop: int) -> Floats:
        return self._stored.errors()

    @reports_damage
    def project(self, start: int, stop: int, projection: Projection, out: Floats) -> None:
        self._stored.stitch(start, stop, *projection, out)

    def factored(self) -> Mask:
        return self._stored.errors() > 0

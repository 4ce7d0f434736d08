"""A file's rows, whatever its format."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from time import time_ns
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import BadRowError
from ..limits import MAX_FUTURE_NANOSECONDS


class Chunk(NamedTuple):
    """Consecutive rows of a file. Times are nanoseconds, or None if the file has none; a gap is NaN."""

    times: NDArray[np.int64] | None
    rows: NDArray[np.float64]


@dataclass(frozen=True)
class Table:
    """A file that was read to its end without a fault, so that no caller has to stop halfway through."""

    sensors: tuple[str, ...]
    time_column: str | None
    n_rows: int
    n_gaps: int
    span: tuple[int, int] | None  # the earliest and the latest time
    chunks: Callable[[], Iterator[Chunk]]  # each call starts from the first row

    def __post_init__(self) -> None:
        if self.span and self.span[1] > time_ns() + MAX_FUTURE_NANOSECONDS:
            raise BadRowError("some rows' times are more than a day in the future; check the times and their unit")

    def clocked(self, start: int, step: Fraction) -> "Table":
        """The same rows, `step` nanoseconds apart from `start` on."""

        def time_of(row: int) -> int:
            return start + row * step.numerator // step.denominator

        def chunks() -> Iterator[Chunk]:
            done = 0
            for _, rows in self.chunks():
                yield Chunk(np.fromiter(map(time_of, range(done, done + len(rows))), np.int64), rows)
                done += len(rows)

        return replace(self, span=(start, time_of(self.n_rows - 1)), chunks=chunks)

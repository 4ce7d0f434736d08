"""Lines into rows in order of time, in bounded memory: sorting, and the pivot of long format."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..types import Floats, Ints
from . import table
from .spool import Spool
from .table import Chunk

_SAMPLES_A_STRETCH = 64


class TimedLines(NamedTuple):
    times: Ints
    series: Ints  # which combination of tags each line has; 0 without any
    values: Floats

    def take(self, lines: Any) -> "TimedLines":
        """Some of the lines, chosen by a mask or by their positions."""
        return TimedLines(self.times[lines], self.series[lines], self.values[lines])


class Steps(NamedTuple):
    """How often a sequence of numbers goes up and down, and how often by exactly one."""

    up: int
    down: int
    up_by_one: int
    down_by_one: int


def count_steps(parts: Iterable[NDArray[Any]]) -> Steps:
    """The steps of one sequence that comes in parts."""
    counts, last = np.zeros(4, int), np.empty(0, np.int64)
    for part in parts:
        numbers = np.concatenate([last, part])
        old, new, last = numbers[:-1], numbers[1:], numbers[-1:]
        counts += list(map(np.count_nonzero, (new > old, new < old, new - old == 1, old - new == 1)))
    return Steps(*counts.tolist())


def in_order(lines: Callable[[], Iterator[TimedLines]], width: int, spool: Spool) -> Callable[[], Iterator[TimedLines]]:
    """Sort lines by time. Those of one time keep their order, and come in the same part.

    A sample of the times cuts them into stretches that each fit in memory. The lines are dealt into those, on disk.
    """
    stride = max(1, table.CHUNK_VALUES // (width + 2) // _SAMPLES_A_STRETCH)
    sample = np.sort(np.concatenate([np.sort(part.times)[::stride].copy() for part in lines()]))
    edges = np.unique(sample[_SAMPLES_A_STRETCH::_SAMPLES_A_STRETCH])
    stretches: list[list[Callable[[], TimedLines]]] = [[] for _ in range(len(edges) + 1)]
    for part in lines():
        places = edges.searchsorted(part.times, side="right")
        for rows in pd.Series(places).groupby(places).indices.values():
            stretches[places[rows[0]]].append(spool.put(part.take(rows)))

    def ordered() -> Iterator[TimedLines]:
        for pieces in filter(None, stretches):
            whole = TimedLines(*map(np.concatenate, zip(*(load() for load in pieces), strict=True)))
            yield whole.take(np.argsort(whole.times, kind="stable"))

    return ordered


def pivoted(lines: TimedLines, slots: Ints) -> Iterator[Chunk]:
    """Make a row of the lines of each time. A series that has several lines at one time gets as many rows.

    `slots` gives the sensor of each series and column of values, or -1 for none.
    """
    width = int(slots.max()) + 1
    turn = pd.Series(lines.times).groupby([lines.times, lines.series], sort=False).cumcount().to_numpy()
    order = np.lexsort((turn, lines.times))
    (times, series, values), turn = lines.take(order), turn[order]
    begins = np.r_[True, (times[1:] != times[:-1]) | (turn[1:] != turn[:-1])]
    row, row_times = np.cumsum(begins) - 1, times[begins]
    step = max(1, table.CHUNK_VALUES // width)
    for first in range(0, len(row_times), step):
        moments, part = row_times[first : first + step], slice(*row.searchsorted([first, first + step]))
        rows = np.full((len(moments), width + 1), np.nan)
        rows[row[part, np.newaxis] - first, slots[series[part]]] = values[part]
        yield Chunk(moments, np.ascontiguousarray(rows[:, :width]))

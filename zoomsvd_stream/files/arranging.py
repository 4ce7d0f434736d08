"""Lines into rows in order of time, in bounded memory: sorting, and the pivot of long format."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..types import Floats, Ints
from . import table
from .spool import Spool, Spooled
from .table import Chunk


class Lines(NamedTuple):
    times: Ints
    series: Ints  # which tag, or set of tags, each line has; 0 without any
    values: Floats


def in_order(lines: Callable[[], Iterator[Lines]], width: int, spool: Spool) -> Callable[[], Iterator[Lines]]:
    """Lines are dealt into stretches of time that each fit in memory. Those of one time stay together, in order."""
    stride = max(1, table.CHUNK_VALUES // (width + 2) // 64)
    edges = np.unique(np.sort(np.concatenate([np.sort(part.times)[::stride].copy() for part in lines()]))[64::64])
    stretches: list[list[list[Spooled]]] = [[] for _ in range(len(edges) + 1)]
    for part in lines():
        places = edges.searchsorted(part.times, side="right")
        order = np.argsort(places, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(places[order])) + 1):
            stretches[places[rows[0]]].append([spool.put(array[rows]) for array in part])

    def ordered() -> Iterator[Lines]:
        for pieces in filter(None, stretches):
            times, series, values = (np.concatenate([one.get() for one in kind]) for kind in zip(*pieces, strict=True))
            order = np.argsort(times, kind="stable")
            yield Lines(times[order], series[order], values[order])

    return ordered


def pivoted(lines: Lines, n_series: int) -> Iterator[Chunk]:
    """A row for each time. A series that has several lines at one time gets as many rows."""
    times, series, values = lines
    turn = pd.DataFrame({"time": times, "series": series}).groupby(["time", "series"], sort=False).cumcount().to_numpy()
    order = np.lexsort((turn, times))
    times, series, values, turn = times[order], series[order], values[order], turn[order]
    begins = np.r_[True, (times[1:] != times[:-1]) | (turn[1:] != turn[:-1])]
    row, row_times = np.cumsum(begins) - 1, times[begins]
    step = max(1, table.CHUNK_VALUES // (n_series * values.shape[1]))
    for first in range(0, len(row_times), step):
        moments, part = row_times[first : first + step], slice(*row.searchsorted([first, first + step]))
        rows = np.full((len(moments), n_series, values.shape[1]), np.nan)
        rows[row[part] - first, series[part]] = values[part]
        yield Chunk(moments, rows.reshape(len(moments), -1))

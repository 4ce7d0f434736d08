"""Single readings: a time, a sensor and a value each."""

import numpy as np

from .._ext.grid.layouts import BAD_QUALITY_BITS as BAD_QUALITY_BITS
from ..settings import Settings
from ..types import Floats, Ints, Mask
from .lane import RawRows

# A reading of bad quality is this NaN, where any other NaN is no reading. Copying keeps it; arithmetic may not.
BAD_QUALITY = float(np.array(BAD_QUALITY_BITS, np.int64).view(np.float64))


def is_bad_quality(values: Floats) -> Mask:
    return np.asarray(values.view(np.int64) == BAD_QUALITY_BITS)


def most_rows(settings: Settings, times: Ints) -> int:
    """The most rows that readings at these times can make or change, with those that they are held for.

    The rows that earlier readings are held for, up to these, are left out: `hold` times the sensors has its own limit.
    """
    if not settings.interval or not len(times):
        return len(times)
    ticks = np.sort(times // settings.interval)
    n_rows = 1 + int(np.minimum(np.diff(ticks), settings.held_intervals + 1).sum())
    # A window costs about the same to seal, however few rows it has.
    n_passed = int(np.count_nonzero(np.diff(ticks // settings.block_size)))
    return max(n_rows, (n_passed - 1) * settings.block_size)


def as_rows(times: Ints, columns: Ints, values: Floats) -> RawRows:
    """Rows for a stream without a grid. Neighbours with the same time share one, unless they are of the same sensor."""
    used, places = np.unique(columns, return_inverse=True)
    starts = np.append(True, times[1:] != times[:-1])
    cells = np.cumsum(starts) * len(used) + places
    order = np.argsort(cells, kind="stable")
    starts[order[1:][np.diff(cells[order]) == 0]] = True
    rows = np.full((np.count_nonzero(starts), len(used)), np.nan)
    rows[np.cumsum(starts) - 1, places] = values
    return RawRows(times[starts], rows, used)

"""A series is drawn where it has values, and nowhere else."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from zoomsvd_stream.plots.marks import series


@pytest.mark.parametrize("n_values", [100, 10_002])
@pytest.mark.parametrize("dtype", ["int64", "datetime64[ns]"])
def test_a_pause_breaks_the_line(n_values, dtype):
    later = np.arange(n_values) >= n_values // 2
    axes = Figure().subplots()
    series(axes, (np.arange(n_values) + n_values * later).astype(dtype), later * 1.0, "black")
    drawn = axes.lines[0].get_ydata()
    [pause] = np.flatnonzero(np.isnan(drawn))
    assert (set(drawn[:pause]), set(drawn[pause + 1 :])) == ({0}, {1})

"""The plot of a trend: a panel for each sensor. Importing this adds it to `draw`."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..queries.trend import Trend
from .figures import draw
from .marks import MAIN, WIDTH, as_label, series, time_axis

_MOST_PANELS = 12


@draw.register
def _trend(result: Trend, figure: Figure) -> str:
    names = result.sensors[:_MOST_PANELS]
    figure.set_size_inches(WIDTH, 1.2 + 1.1 * len(names))
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    ends: Any = np.column_stack([result.times, result.last_times]).ravel()
    middles = ends[::2] + (ends[1::2] - ends[::2]) // 2
    for column, (name, axes) in enumerate(zip(names, panels, strict=True)):
        mean = result.mean[:, column]
        if (result.n_rows == 1).all():
            series(axes, result.times, mean, MAIN)
        else:
            low, high = (limits[:, column].repeat(2) for limits in (result.min, result.max))
            axes.fill_between(ends, low, high, color=MAIN, alpha=0.3, linewidth=0.5)
            is_known = np.pad(~np.isnan(mean), 1)
            is_alone = is_known[1:-1] & ~is_known[:-2] & ~is_known[2:]  # a line of one point does not show
            axes.plot(middles, mean, color=MAIN, linewidth=0.8, marker=".", markevery=is_alone.tolist())
        axes.set_title(as_label(name, 80))
        axes.margins(x=0)
    time_axis(panels[-1], result.times)
    shown = f"the first {len(names)} of " if len(names) < len(result.sensors) else ""
    return f"Trend of {shown}{len(result.sensors):,} sensors: the mean, in a band from minimum to maximum"

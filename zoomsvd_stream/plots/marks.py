"""The parts that plots share: labels, time axes, long series and heat maps."""

from collections.abc import Sequence
from contextvars import ContextVar
from datetime import UTC, tzinfo
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from numpy.typing import NDArray

from ..escaping import printable
from ..times import Time, Times
from ..types import Floats, Ints

INK, MAIN, ALARM, QUIET = "#222222", "#0072b2", "#d55e00", "#999999"
OTHERS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9")  # Okabe and Ito's colour-blind palette
WIDTH = 11  # of a figure, in inches
MOST_NAMES = 60
# The zone in which times are drawn. The command line sets it for --timezone.
ZONE: ContextVar[tzinfo] = ContextVar("zone", default=UTC)
_COLUMNS = 1000  # about a plot's width in pixels


def as_label(text: str, most: int = 32) -> str:
    r"""A user's text, shortened and escaped so that matplotlib shows it and does not typeset it as mathematics.

    >>> print(as_label("$x$\n"), as_label("pump-station-7.inlet.pressure", 16))
    \$x\$\n pump-sta…ressure
    """
    text = printable(text)
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"
    return text.replace("$", r"\$")


def time_label(time: Time) -> str:
    if not isinstance(time, np.datetime64):
        return f"row {time:,}"
    return f"{time.astype('datetime64[s]').item().replace(tzinfo=UTC).astimezone(ZONE.get()):%Y-%m-%d %H:%M:%S}"


def time_axis(axes: Axes, times: NDArray[Any]) -> None:
    if times.dtype.kind == "M":
        locator = dates.AutoDateLocator(ZONE.get())  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, ZONE.get()))  # type: ignore[no-untyped-call]
    else:
        axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
    axes.set_xlabel(f"time ({ZONE.get()})" if times.dtype.kind == "M" else "row")
    axes.margins(x=0)


def pixel_starts(n_values: int) -> Ints:
    """Where each run of values that share a column of pixels begins."""
    return np.arange(0, n_values, -(-n_values // _COLUMNS))


def series(axes: Axes, x: NDArray[Any], y: Floats, colour: str, **style: Any) -> None:
    """Draw a line, with a break at each pause in `x`.

    With more values than pixels, it draws each pixel's mean in a band from its minimum to its maximum, so spikes show.
    """
    resumed = _after_pauses(x)
    firsts = np.union1d(pixel_starts(len(y)), resumed) if len(y) > 3 * _COLUMNS else np.arange(len(y))
    breaks = firsts.searchsorted(resumed)

    def broken(values: Floats) -> Floats:
        return np.insert(values, breaks, np.nan)

    places = np.insert(x[firsts], breaks, x[resumed])
    if len(firsts) < len(y):
        low, high = broken(np.fmin.reduceat(y, firsts)), broken(np.fmax.reduceat(y, firsts))
        axes.fill_between(places, low, high, color=colour, alpha=0.3 * style.get("alpha", 1), linewidth=0)
    counts = np.add.reduceat(~np.isnan(y), firsts, dtype=np.int64)
    means = broken(np.add.reduceat(np.nan_to_num(y), firsts) / np.where(counts, counts, np.nan))
    alone = np.diff([0, *breaks, len(firsts)]).min() == 1  # a line of one point does not show
    axes.plot(places, means, color=colour, **{"linewidth": 0.8, "marker": "." if alone else "", **style})


def _after_pauses(x: NDArray[Any]) -> Ints:
    """Where values resume after a step that is wide in the picture, and ten times the usual."""
    apart = np.diff(x).astype(np.float64)
    moves = apart[apart > 0]
    return np.flatnonzero(apart > max(moves.sum() / 100, 10 * np.median(moves)) if len(moves) else moves) + 1


def steps(start: Times, end: Times, values: Floats) -> tuple[NDArray[Any], Floats]:
    """The points of a line that is level over each window, and has a break wherever windows do not touch."""
    joined = np.append(end[:-1] == start[1:], False)
    x = np.column_stack([start, end, end]).ravel()
    return x, np.column_stack([values, values, np.where(joined, values, np.nan)]).ravel()


def heat_map(axes: Axes, table: Floats, rows: Sequence[str], columns: Sequence[str], label: str) -> None:
    """Draw signed values in red and blue, with a name on each row and column."""
    largest = float(np.nanmax(np.abs(table), initial=0)) or 1
    image = axes.imshow(table, cmap="RdBu_r", vmin=-largest, vmax=largest, aspect="auto", interpolation="nearest")
    axes.set_yticks(range(len(rows)), [as_label(name) for name in rows], fontsize=8)
    axes.set_xticks(range(len(columns)), [as_label(name) for name in columns], fontsize=8, rotation=90)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    axes.figure.colorbar(image, ax=axes, label=label, aspect=20, pad=0.01)


def heaviest(weights: Floats) -> Ints:
    """The columns of the sensors with the largest weights, as many as an axis can name, in their own order."""
    return np.sort(np.argsort(-weights, kind="stable")[:MOST_NAMES])

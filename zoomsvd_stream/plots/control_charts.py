"""The plots of scores, checks and past alerts. Importing this adds them to `draw`."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..monitoring.check import Check
from ..monitoring.history import Alert, Alerts, last_messages, times_of
from ..monitoring.scores import Blame, Scores
from ..types import Floats, Mask
from .figures import draw
from .marks import ALARM, MAIN, MOST_NAMES, QUIET, WIDTH, as_label, pixel_starts, series, steps, time_axis

_BLAMED = 10
_DISTANCE, _RELATIONS = "distance from\nnormal (T²)", "broken\nrelations (SPE)"


@draw.register
def _scores(result: Scores, figure: Figure) -> str:
    x = np.arange(len(result.t2)) if result.times is None else result.times
    charts = _control_chart(figure, result, [_DISTANCE, _RELATIONS, "lasting\nshift"], x)
    firsts = pixel_starts(len(x))
    # A column of pixels is as dark as the share of its rows in alarm.
    shares = np.add.reduceat(result.alarm, firsts, dtype=np.int64) / np.diff(firsts, append=len(x))
    for axes, values, limit in zip(charts, (result.t2, result.spe, result.shift), result.limits, strict=True):
        series(axes, x, values, MAIN)
        _draw_limit(axes, values, limit)
        for marked in (shares > 0, shares > 0.1, shares > 0.5):
            _shade(axes, x[firsts], np.append(x[firsts[1:]], x[-1]), marked, 0.08)
    return f"{result.alarm.sum():,} of {len(x):,} rows in alarm"


@draw.register
def _check(result: Check, figure: Figure) -> str:
    charts = _control_chart(figure, result, [_DISTANCE, _RELATIONS, "rows\nin alarm"], result.start)
    for axes, values in zip(charts, (result.t2, result.spe, result.alarm_share), strict=True):
        axes.plot(*steps(result.start, result.end, values), color=MAIN, linewidth=1.2)
        _shade(axes, result.start, result.end, result.alarm, 0.2)
    _draw_limit(charts[0], result.t2, result.limits.t2)
    _draw_limit(charts[1], result.spe, result.limits.spe)
    charts[2].set_ylim(-0.03, 1.03)
    charts[2].yaxis.set_major_formatter(ticker.PercentFormatter(1))
    return f"{result.alarm.sum():,} of {len(result.alarm):,} windows in alarm"


@draw.register
def _history(result: Alerts, figure: Figure) -> str:
    """A line of bars for each cause. An alert that has not ended runs to the right edge, and ends in an arrow."""
    alerts, several = last_messages(result), len({alert.stream for alert in result}) > 1
    by_cause: dict[str, list[Alert]] = {}
    for alert in alerts:
        cause = " ".join([*alert.blame[:1], *([] if alert.kind == "alarm" else [f"({alert.kind})"])])
        by_cause.setdefault(f"{alert.stream}: {cause}" if several else cause, []).append(alert)
    causes = sorted(by_cause, key=lambda cause: -len(by_cause[cause]))[:MOST_NAMES]
    figure.set_size_inches(WIDTH, 1.8 + 0.25 * len(causes))
    axes = figure.subplots()
    if not alerts:
        axes.set_axis_off()
        return "No alerts"
    whole = _times_of(alerts)
    edge: Any = whole.max() + max(np.ptp(whole.view(np.int64)) // 20, 10**9)
    for place, cause in enumerate(causes):
        times, is_on = _times_of(by_cause[cause]), np.array([alert.event == "start" for alert in by_cause[cause]])
        colour = ALARM if by_cause[cause][0].kind == "alarm" else MAIN
        axes.hlines([place] * len(times), times[:, 0], np.where(is_on, edge, times[:, 1]), color=colour, linewidth=9)
        axes.plot(times[:, 0], [place] * len(times), "|", color=colour, markersize=9)  # a brief one would not show
        if is_on.any():
            axes.plot([edge], [place], ">", color=colour, markersize=12)
    axes.set_yticks(range(len(causes)), [as_label(cause, 40) for cause in causes])
    axes.set(ylim=(len(causes) - 0.5, -0.5), title="By the sensor most to blame; an arrow marks one that is still on")
    time_axis(axes, whole.ravel())
    axes.margins(x=0.02)
    return f"{len(alerts):,} alert{'' if len(alerts) == 1 else 's'}"


def _times_of(alerts: list[Alert]) -> NDArray[np.datetime64]:
    """A row for each alert: its first and its last time."""
    return np.column_stack([times_of(alerts, "first_time"), times_of(alerts, "last_time")])


def _control_chart(figure: Figure, result: Blame, labels: list[str], x: NDArray[Any]) -> list[Axes]:
    """Draw the blame on the right, and return the axes of an empty chart for each label on the left."""
    figure.set_size_inches(WIDTH, 5.2)
    left, right = figure.subfigures(1, 2, width_ratios=[5, 3], squeeze=False).flat
    charts = list(left.subplots(len(labels), sharex=True))
    for axes, label in zip(charts, labels, strict=True):
        axes.set_ylabel(label)
        axes.margins(x=0)
    charts[0].set_title("Alarms are shaded")
    time_axis(charts[-1], x)

    count = min(len(result.blame), _BLAMED)
    panels = right.subplots(1, 3, sharey=True)
    parts = (
        ("deviations\nfrom its\nmean", np.sqrt(result.z2)),
        ("share of\ndistance\nfrom normal\n(T²)", result.t2_contribution),
        ("share of\nbroken\nrelations\n(SPE)", result.spe_contribution),
    )
    for number, (axes, (title, values)) in enumerate(zip(panels, parts, strict=True)):
        shown = values[:count] / (values.sum() or 1) if number else values[:count]
        drawn = axes.barh(range(count), shown, color=QUIET if number else ALARM, height=0.7)
        axes.bar_label(drawn, [f"{value:.0%}" if number else f"{value:.3g}" for value in shown], padding=2, fontsize=8)
        axes.set(title=title, xticks=[], xlim=(0, 1.8 * (1 if number else shown.max() or 1)))
        axes.spines["bottom"].set_visible(False)
        axes.tick_params(length=0)
    panels[0].set_yticks(range(count), [as_label(name, 24) for name in result.blame[:count]])
    panels[0].set(ylim=(max(count, 6) - 0.5, -0.5), ylabel="sensors to blame, worst first")
    return charts


def _draw_limit(axes: Axes, values: Floats, limit: float) -> None:
    """Draw a control limit, and set a logarithmic scale that shows both it and the values."""
    axes.axhline(limit, color=ALARM, linewidth=1, linestyle="--")
    axes.annotate("limit", (1, limit), (3, 0), xycoords=axes.get_yaxis_transform(), textcoords="offset points",
                  color=ALARM, va="center")  # fmt: skip
    usual = float(np.nanquantile(np.append(values, limit), 0.005))
    axes.set_ylim(np.clip(usual / 2, limit / 1e4, limit / 4), 2 * np.nanmax(values, initial=limit))
    axes.set_yscale("log")


def _shade(axes: Axes, start: NDArray[Any], end: NDArray[Any], marked: Mask, alpha: float) -> None:
    """Shade the `marked` intervals over the full height of the axes."""
    x, flags = steps(start, end, marked.astype(np.float64))
    style: dict[str, Any] = {"color": ALARM, "alpha": alpha, "linewidth": 0, "zorder": 0}
    axes.fill_between(x, 0, 1, where=list(flags == 1), transform=axes.get_xaxis_transform(), **style)

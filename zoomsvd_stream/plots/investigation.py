"""The plots of `health`, `changes` and `compare`."""

from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import EmptyRangeError, PrunedError
from ..queries.changes import Changes
from ..queries.compare import Comparison
from ..queries.results import EntryList
from ..queries.sensor_health import SensorFaults
from .figures import draw
from .marks import ALARM, INK, MAIN, OTHERS, QUIET, WIDTH, as_label, series, steps, time_axis, time_label

_TRACES = 4
_LISTED, _PAIRS = 20, 8
_MOST_ROWS_READ, _WINDOWS = 500_000, 120
_KINDS = {"stuck": ALARM, "silent": QUIET, "spike": OTHERS[3]}


@draw.register
def _faults(result: SensorFaults, figure: Figure) -> str:
    faulty = list(dict.fromkeys(fault.sensor for fault in sorted(result, key=lambda fault: -fault.n_rows)))
    listed, traced = faulty[:_LISTED], faulty[:_TRACES]
    height = 0.7 + 0.22 * len(listed)
    figure.set_size_inches(WIDTH, 1.2 + height + 1.3 * len(traced))
    ratios = [height, *[1.3] * len(traced)]
    chart, *panels = figure.subplots(len(ratios), sharex=True, squeeze=False, height_ratios=ratios)[:, 0]
    for kind, colour in _KINDS.items():
        if faults := [fault for fault in result if fault.kind == kind and fault.sensor in listed]:
            places = [listed.index(fault.sensor) for fault in faults]
            starts, ends = np.array([(fault.start, fault.end) for fault in faults]).T
            chart.hlines(places, starts, ends, color=colour, linewidth=8, label=kind)
            chart.plot(starts, places, "|", color=colour, markersize=8, markeredgewidth=2)  # however short it is
    chart.set_yticks(range(len(listed)), [as_label(name, 24) for name in listed])
    chart.set_ylim(max(len(listed), 1) - 0.5, -0.5)
    _trace(result, [chart, *panels], traced)
    if not result:
        return "No sensor was stuck, silent or spiking"
    figure.legend(*chart.get_legend_handles_labels(), loc="outside upper right", ncols=len(_KINDS))
    for axes, sensor in zip(panels, traced, strict=True):
        for fault in result:
            if fault.sensor == sensor:
                axes.axvspan(fault.start, fault.end, color=_KINDS[fault.kind], alpha=0.25, linewidth=1.5, zorder=0)
    return f"Sensors that were stuck, silent or spiking: {len(faulty):,}"


@draw.register
def _changes(result: Changes, figure: Figure) -> str:
    # Each change's first sensor, and then each one's second.
    named = (change.sensors[place] for place in range(_TRACES) for change in result if place < len(change.sensors))
    traced = list(dict.fromkeys(named))[:_TRACES]
    figure.set_size_inches(WIDTH, 2.6 + 1.3 * len(traced))
    chart, *panels = figure.subplots(1 + len(traced), sharex=True, squeeze=False)[:, 0]
    for rank, change in enumerate(result):
        chart.plot([change.time] * 2, [0, change.size], color=ALARM, marker="o", markevery=[1], markersize=4)
        if rank < 10:
            label = as_label(change.sensors[0], 16)
            chart.annotate(label, (change.time, change.size), (0, 5), textcoords="offset points", ha="center")
        for axes in panels:
            axes.axvline(change.time, color=ALARM, linewidth=0.8, alpha=0.7)
    chart.set(title="How large each change was, and the sensor that changed most", ylabel="size")
    chart.set_ylim(0, 1.3 * result[0].size if result else 1)
    _trace(result, [chart, *panels], traced)
    return "When the sensors started to behave differently" if result else "No change stands out"


@draw.register
def _comparison(result: Comparison, figure: Figure) -> str:
    count, pairs = min(len(result.sensors), _LISTED), result.pairs[:_PAIRS]
    n_lines = max(count, len(pairs), 4)
    figure.set_size_inches(WIDTH, 1.7 + 0.27 * n_lines)
    level, spread, relations = figure.subplots(1, 3)
    level.set_yticks(range(count), [as_label(name, 24) for name in result.sensors[:count]])
    spread.set_yticks([])
    reach = 1.7 * max(1, np.abs([result.level_deviations, result.spread_deviations]).max())
    for axes, title, shifts, deviations in (
        (level, "Shift of level (mean)", result.level_shift, result.level_deviations),
        (spread, "Shift of spread (deviation)", result.spread_shift, result.spread_deviations),
    ):
        bars = axes.barh(range(count), deviations[:count], color=np.where(abs(deviations[:count]) >= 1, ALARM, MAIN))
        axes.bar_label(bars, [f"{shift:+.3g}" for shift in shifts[:count]], padding=2, fontsize=8)
        axes.axvline(0, color=INK, linewidth=0.8)
        axes.set(title=title, xlabel="deviations (labels: own units)", xlim=(-reach, reach), ylim=(n_lines - 0.5, -0.5))
    old, new = [pair.reference_correlation for pair in pairs], [pair.correlation for pair in pairs]
    relations.hlines(range(len(pairs)), old, new, color=QUIET)
    relations.plot(old, range(len(pairs)), "o", color=QUIET, label="was")
    relations.plot(new, range(len(pairs)), "o", color=ALARM, label="is")
    relations.set_yticks(range(len(pairs)), [", ".join(as_label(name, 14) for name in pair.sensors) for pair in pairs])
    relations.set(title="Changed relations", xlabel="correlation", xlim=(-1.1, 1.1), ylim=(n_lines - 0.5, -0.5))
    relations.legend(loc="lower right", bbox_to_anchor=(1.05, 0.98), ncols=2, columnspacing=0, handletextpad=0)
    now = f"{time_label(result.first_time)} to {time_label(result.last_time)}"
    return f"{now}, against {time_label(result.reference_first_time)} to {time_label(result.reference_last_time)}"


def _trace(result: EntryList[Any], panels: list[Axes], sensors: list[str]) -> None:
    """Give the panels the range as their axis, and draw a sensor's readings in each but the first."""
    stream, asked = result._stream, result._arguments
    whole = stream.describe(asked.get("start"), asked.get("end"))
    ends = np.array([whole.first_time, whole.last_time + 1])
    if sensors:
        _draw_readings(stream, ends, whole.n_rows, panels[1:], sensors)
    for axes, sensor in zip(panels[1:], sensors, strict=True):
        axes.set_title(as_label(sensor, 80))
    time_axis(panels[-1], ends)
    panels[-1].set_xlim(*ends)


def _draw_readings(stream: Any, ends: Any, n_rows: int, panels: list[Axes], sensors: list[str]) -> None:
    """The rows; or if they are too many or pruned, each window's mean and limits, from the summaries."""
    if n_rows <= _MOST_ROWS_READ:
        with suppress(PrunedError):
            times, rows = stream.reconstruct(*ends, sensors=sensors)
            for axes, values in zip(panels, rows.T, strict=True):
                series(axes, times, values, MAIN)
            return
    edges = np.unique(np.append(ends[0] + (ends[1] - ends[0]) // _WINDOWS * np.arange(_WINDOWS), ends[1]))
    table = np.full((len(sensors), 3, len(edges) - 1), np.nan)
    for number, window in enumerate(pairwise(edges)):
        with suppress(EmptyRangeError):
            found = stream.describe(*window, sensors=sensors)
            places = [sensors.index(name) for name in found.sensors]
            table[places, :, number] = np.column_stack([found.min, found.mean, found.max])
    for axes, columns in zip(panels, table, strict=True):
        (x, low), (_, mean), (_, high) = (steps(edges[:-1], edges[1:], column) for column in columns)
        axes.fill_between(x, low, high, color=MAIN, alpha=0.3, linewidth=0)
        axes.plot(x, mean, color=MAIN, linewidth=0.8)

"""The layout of the plot of each kind of result."""

from functools import singledispatch
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..errors import PrunedError
from ..queries.describe import Description
from ..queries.results import PCAResult, RangeResult, SVDResult
from ..queries.similar import Matches
from ..queries.timeline import Timeline
from ..types import Floats
from .marks import (
    ALARM,
    INK,
    MAIN,
    OTHERS,
    QUIET,
    WIDTH,
    as_label,
    heat_map,
    heaviest,
    series,
    steps,
    time_axis,
    time_label,
)

_MOST_COMPONENTS = 15
_LEFT_VECTORS = 4
_TRACES = 3
_TRACED_MATCHES = 3


@singledispatch
def draw(result: object, figure: Figure) -> str:
    """Fill the figure and return its heading. Register a function here for each type of result."""
    raise NotImplementedError(type(result))


@draw.register
def _pca(result: PCAResult, figure: Figure) -> str:
    figure.set_size_inches(WIDTH, _loadings_height(result, result.components_))
    _components(figure, result, result.explained_variance_ratio_, result.components_, "variance")
    return _heading("PCA", result)


@draw.register
def _svd(result: SVDResult, figure: Figure) -> str:
    height = _loadings_height(result, result.Vt)
    count = 0 if result.U is None else min(result.U.shape[1], _LEFT_VECTORS)
    figure.set_size_inches(WIDTH, height + 1.2 * count)
    upper: Any = figure
    if result.U is not None and result.times is not None and count:
        upper, lower = figure.subfigures(2, height_ratios=[height - 0.5, 1.2 * count + 0.5], squeeze=False).flat
        panels = lower.subplots(count, sharex=True, squeeze=False)[:, 0]
        for number, axes in enumerate(panels):
            series(axes, result.times, result.U[:, number], MAIN)
            axes.set_ylabel(f"u{number + 1}")
            axes.margins(x=0)
        panels[0].set_title("Each pattern's course over time (left singular vectors)")
        time_axis(panels[-1], result.times)
    if len(result.s):
        _components(upper, result, result.energy_ratio, result.Vt, "energy")
    return _heading("SVD", result)


@draw.register
def _description(result: Description, figure: Figure) -> str:
    shown = heaviest(np.nansum(np.square(result.correlation), axis=0))
    names = [result.sensors[column] for column in shown]
    side = min(4 + 0.12 * len(names), WIDTH - 1)
    figure.set_size_inches(max(side + 1, 8.5), side)
    axes = figure.subplots()
    heat_map(axes, result.correlation[np.ix_(shown, shown)], names, names, "correlation")
    axes.set_title(
        _selection_title(len(shown), result, "most correlated") or "Red move together, blue against each other"
    )
    return _heading("Correlations", result)


@draw.register
def _timeline(result: Timeline, figure: Figure) -> str:
    figure.set_size_inches(WIDTH, 5.5)
    angles, values = figure.subplots(2, sharex=True)
    angles.fill_between(*steps(result.start, result.end, result.angle), color=ALARM, linewidth=0.3)
    angles.set(
        title="How differently the sensors move than in the window before (angle)",
        ylabel="degrees",
        ylim=(0, 90),
        yticks=range(0, 91, 30),
    )
    # Per row, so that a window with fewer rows does not look quieter.
    sizes = result.singular_values[:, : len(OTHERS)] / np.sqrt(result.n_rows)[:, None]
    for number, column in enumerate(sizes.T):
        values.plot(*steps(result.start, result.end, column), color=OTHERS[number], linewidth=1, label=f"s{number + 1}")
    values.set(title="Size of the main patterns (singular values)", ylabel="for each row", ylim=0)
    values.legend(loc="upper left", bbox_to_anchor=(1, 1))
    time_axis(values, result.start)
    return f"Timeline of {len(result.sensors):,} sensors in {len(result.start):,} windows"


@draw.register
def _matches(result: Matches, figure: Figure) -> str:
    stream, asked = result._stream, result._arguments
    query = stream.describe(asked["start"], asked["end"], sensors=asked.get("sensors"))
    whole = stream.describe(sensors=query.sensors)
    # The sensors that vary most in the queried range, relative to their whole history.
    order = np.argsort(-query.std / np.where(whole.std > 0, whole.std, 1), kind="stable")[:_TRACES]
    sensors = [query.sensors[column] for column in order]
    figure.set_size_inches(WIDTH, 2.4 + 1.7 * len(sensors))
    history, *panels = figure.subplots(1 + len(sensors))

    history.axvspan(query.first_time, query.last_time, color=INK, linewidth=1)
    traces = [("query", INK, asked["start"], asked["end"])]
    for rank, match in enumerate(result):
        colour = OTHERS[rank] if rank < _TRACED_MATCHES else QUIET
        ends: Any = np.array([match.start, match.end])
        history.plot(ends, [match.distance] * 2, color=colour, linewidth=7, solid_capstyle="projecting")
        history.annotate(str(rank + 1), (ends[0], match.distance), (0, 6), textcoords="offset points")
        if rank < _TRACED_MATCHES:
            traces.append((f"{rank + 1}: {time_label(match.start)}", colour, match.start, match.end))
    extent = np.array([whole.first_time, whole.last_time])
    time_axis(history, extent)
    history.set(title="The query (black) and its matches in the stream's history", ylabel="distance", xlim=extent)
    history.set_ylim(np.multiply([-0.1, 1.35], max((match.distance for match in result), default=0) or 1).tolist())

    unit, size = _time_unit(np.array([query.first_time, query.last_time]))
    for number, (label, colour, start, end) in enumerate(traces):
        try:
            times, rows = stream.reconstruct(start, end, sensors=sensors)
        except PrunedError:
            panels[0].plot([], color=colour, label=f"{label} (pruned)")
            continue
        offsets = (times - times[0]).astype(np.int64) / size
        for axes, values in zip(panels, rows.T, strict=True):
            series(axes, offsets, values, colour, label=label, zorder=9 - number, alpha=0.8 if number else 1)
    for axes, sensor in zip(panels, sensors, strict=True):
        axes.set_title(as_label(sensor, 80))
        axes.margins(x=0)
    panels[-1].set_xlabel(f"{unit} from the start of each range")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(traces))
    return f"Ranges like {time_label(query.first_time)} to {time_label(query.last_time)}"


def _heading(kind: str, result: RangeResult) -> str:
    return f"{kind} of {result.n_rows:,} rows, {time_label(result.first_time)} to {time_label(result.last_time)}"


def _selection_title(count: int, result: RangeResult, which: str) -> str:
    return f"The {count} {which} of {len(result.sensors):,} sensors" if count < len(result.sensors) else ""


def _loadings_height(result: RangeResult, vectors: Floats) -> float:
    return 2.2 + 0.065 * max(len(as_label(name)) for name in result.sensors) + 0.2 * min(len(vectors), _MOST_COMPONENTS)


def _components(figure: Any, result: RangeResult, shares: Floats, vectors: Floats, measure: str) -> None:
    """Draw each component's share of the `measure` as a bar, beside a heat map of the loadings."""
    count = min(len(vectors), _MOST_COMPONENTS)
    bars, table = figure.subplots(1, 2, sharey=True, width_ratios=[1, 6])
    shown = heaviest(shares @ np.square(vectors))
    names = [result.sensors[column] for column in shown]
    heat_map(table, vectors[:count, shown], [str(number + 1) for number in range(count)], names, "loading")
    table.set_title(_selection_title(len(shown), result, "heaviest") or "Sensors that move together (loadings)")
    drawn = bars.barh(range(count), shares[:count], color=MAIN)
    bars.bar_label(drawn, [f"{share:.1%}" for share in shares[:count]], padding=2, fontsize=8)
    bars.set(title=f"{measure.capitalize()}: {shares[:count].sum():.1%}", xticks=[], xlim=(0, 1.6 * shares[0] or 1))
    bars.set_ylabel("component" if count == len(vectors) else f"the first {count} of {len(vectors):,} components")
    bars.spines["bottom"].set_visible(False)


def _time_unit(ends: NDArray[Any]) -> tuple[str, float]:
    """The name and the size of a unit that suits an axis between these two times."""
    if ends.dtype.kind != "M":
        return "rows", 1
    length = int(np.ptp(ends.view(np.int64)))
    units = (("days", 86_400e9), ("hours", 3600e9), ("minutes", 60e9), ("seconds", 1e9))
    return next((unit for unit in units if length >= 3 * unit[1]), ("milliseconds", 1e6))

"""The experiments as plots, with a column for each data set."""

from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from . import experiments as e
from .experiments import Series

_STYLES = {
    e.OURS: ("#0072b2", "o"),
    e.OURS_RAW: ("#56b4e9", "o"),
    e.OURS_NO_U: ("#009e73", "o"),
    e.CUT_ONCE: ("#d55e00", "s"),
    e.CUT_EACH_ROW: ("#e69f00", "s"),
    e.LAPACK: ("#000000", "^"),
    e.TALL: ("#cc79a7", "v"),
    e.RANDOMIZED: ("#888888", "D"),
}


class Axis(NamedTuple):
    label: str
    place: int  # in a point
    unit: float = 1


def draw_all(found: dict[str, dict[str, Series]], folder: Path) -> None:
    query, kept = Axis("query time (ms)", 1, 1e-3), Axis("kept (MB)", 2, 1e6)
    error = Axis("squared error (%), at 0.99, 0.98 and 0.95", 0, 0.01)
    _draw(found["query_time"], Axis("rows in the range", 0), [query], folder / "query-time.png")
    _draw(found["storage_time"], Axis("rows", 0), [Axis("time to store (ms)", 1, 1e-3)], folder / "storage-time.png")
    worst = Axis("variance lost, worst sensor (%)", 1, 0.01)
    _draw(found["space"], Axis("times smaller than float64", 0), [worst], folder / "space.png")
    _draw(found["trade_off"], error, [query, kept], folder / "trade-off.png")
    _draw(found["block_size"], Axis("rows in a block", 0), [query, kept], folder / "block-size.png")


def _draw(results: dict[str, Series], across: Axis, ups: list[Axis], file: Path) -> None:
    figure = Figure(figsize=(11, 0.8 + 2.9 * len(ups)), layout="constrained")
    grid = figure.subplots(len(ups), len(results), squeeze=False, sharey="row")
    for row, up in zip(grid, ups, strict=True):
        for axes, series in zip(row, results.values(), strict=True):
            for order, (name, points) in enumerate(series.items()):
                colour, marker = _STYLES[name]
                x, y = ([point[axis.place] / axis.unit for point in points] for axis in (across, up))
                axes.loglog(x, y, color=colour, marker=marker, markersize=5, label=name, zorder=20 - order)
            axes.grid(alpha=0.3)
            for axis in (axes.xaxis, axes.yaxis):
                low, high = axis.get_view_interval()
                subs = (
                    (1,) if high > 100 * low else (1, 3) if high > 20 * low else (1, 2, 5) if high > 4 * low else "all"
                )
                axis.set_major_locator(LogLocator(subs=subs))
                axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
                axis.set_minor_formatter(NullFormatter())
        row[0].set_ylabel(up.label)
    for top, bottom, title in zip(grid[0], grid[-1], results, strict=True):
        top.set_title(title)
        bottom.set_xlabel(across.label)
    figure.legend(*grid[0][0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(file, dpi=90)

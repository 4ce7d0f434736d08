"""Plots of results. matplotlib is an optional dependency, so it is loaded only when a plot is asked for."""

import os
import warnings
from os import PathLike
from typing import TYPE_CHECKING, Any

from ..errors import BadRequestError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE: Any = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "text.usetex": False,
}


def check_can_plot(path: str | PathLike[str] | None) -> None:
    """Raise BadRequestError if matplotlib is missing, or cannot write a file with `path`'s suffix."""
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError:
        raise BadRequestError('plots need matplotlib: in the clone, run pip install ".[plot]"') from None
    if path is not None and os.path.splitext(path)[1][1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise BadRequestError(f"a plot's file should end in .png, .svg or .pdf, and {os.fspath(path)!r:.200} does not")


def plot(result: object, path: str | PathLike[str] | None, title: str | None) -> "Figure":
    """What a result's `plot` method calls. `queries.results` finds this function by its name."""
    check_can_plot(path)
    import matplotlib
    from matplotlib.figure import Figure

    from . import bands, control_charts, investigation  # noqa: F401 (they register their plots)
    from .figures import draw
    from .marks import as_label

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        if path is None:
            from matplotlib import pyplot

            figure = pyplot.figure(layout="constrained")
        else:  # pyplot would keep it, and perhaps start a window system
            figure = Figure(layout="constrained")
        heading = draw(result, figure)
        figure.suptitle(as_label(title or heading, 120), x=0.01, ha="left", fontsize=12, fontweight="bold")
        if path is not None:
            figure.savefig(path, dpi=130)
    return figure

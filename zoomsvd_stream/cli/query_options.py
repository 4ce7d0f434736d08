"""What the commands that query a stream share: their flags, and how the answer is printed."""

from contextlib import ExitStack
from contextvars import copy_context
from datetime import UTC
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from . import options, typed_times
from .options import flag, option
from .output.terminal import show_json

if TYPE_CHECKING:
    from ..kafka.client import Client
    from ..store import Store


# A number, or text such as 15m. The stream interprets it, since only it knows whether it counts rows or time.
_length = typed_times.number_or_text

# Flags that several queries have, by the name of the query's argument. A flag that is not given leaves the query its
# own default. The queries' declarations need numpy, so --help cannot read them: a test checks that the two agree.
_SHARED = {
    "k": option("-k N", "How many components to find.  [default: enough to reach --energy]", type=int),
    "energy": option("--energy SHARE", "Without -k: the share to explain, 0 to 1.  [default: as stored]", type=float),
    "center": flag("--center", "Subtract each sensor's mean first.", default=None),
    "scale": flag("--scale", "Divide each sensor by its standard deviation. Use it if units differ.", default=None),
    "sensors": option(
        "--sensor NAME", "Use only this sensor; may repeat.", "sensors", type=options.name, multiple=True
    ),
    "window": option(
        "--window LENGTH",
        "Such as 15m; without times, a count of rows.  [default: about 40 windows]",
        type=_length,
    ),
    "step": option("--step LENGTH", "How far apart to try ranges.  [default: a quarter of the range]", type=_length),
}

stream = click.argument("stream", type=options.name)
_plot = option("--plot FILE", "Also draw the answer, as .png, .svg or .pdf.", type=Path)


def arguments(*shared: str, ranged: bool = True, **own: options.Decorator) -> options.Decorator:
    """Adds a query's flags: the time range, the `shared` ones by name, and its `own`.

    The command gets `arguments`, a dict of those that were given, ready to pass to the query.
    """

    def given(bounds: dict[str, Any] | None = None, **values: Any) -> dict[str, Any]:
        return options.given(**values, **(bounds or {}))

    bounds = {"bounds": options.time_range} if ranged else {}
    return options.group("arguments", given, **bounds, **{name: _SHARED[name] for name in shared}, **own)


class Question(NamedTuple):
    """What the command line says about a query: its arguments, where to ask it, and how to give the answer."""

    arguments: dict[str, Any]
    backend: options.StoreOrClient
    as_json: bool
    plot: Path | None

    def ask(self, query: str, stream: str, **defaults: Any) -> None:
        """Call the stream's method `query`, and print its result. The command line overrides `defaults`."""
        with self.backend as opened:
            self.show(getattr(opened[stream], query)(**defaults | self.arguments), stream)

    def show(self, result: Any, subject: str) -> None:
        """Print a result, and draw it if --plot was given. `subject` names the stream in headings."""
        from .output import alarms, findings, layout, render, trends  # noqa: F401 (they register their layouts)

        self.draw(result)
        if self.as_json:
            show_json(result)
        else:
            render.show(*layout.lay_out(result, subject), *render.warnings(result.warnings))

    def draw(self, result: Any) -> None:
        """Save the result's plot if --plot was given, with its times in the zone of --timezone."""
        if self.plot is not None:
            from ..plots.marks import ZONE

            drawing = copy_context()
            drawing.run(ZONE.set, typed_times.zone() or UTC)
            drawing.run(result.plot, self.plot)


def with_dates(arguments: dict[str, Any], opened: "Store | Client") -> dict[str, Any]:
    """The arguments, with times such as 2017 read as dates or as numbers, to suit the command's STREAM or STREAMS."""
    given = click.get_current_context().params
    names = set(given.get("streams") or [given.get("stream")])
    return typed_times.settled(arguments, lambda: (info for info in opened.streams() if info.name in names))


def _question(
    arguments: dict[str, Any], backend: options.StoreOrClient, plot: Path | None = None, **others: Any
) -> Question:
    with ExitStack() as stack:  # closes the backend if the question is refused
        opened = stack.enter_context(backend)
        if plot is not None:  # a picture that cannot be drawn is refused before the query runs
            from ..plots import check_can_plot

            check_can_plot(plot)
        arguments = with_dates(arguments, opened)
        stack.pop_all()
    return Question(arguments, backend, plot=plot, **others)


def question(*shared: str, plots: bool = True, writes: bool = False, **own: Any) -> options.Decorator:
    """Adds all that a query's command takes but the stream: `arguments(*shared, **own)`, where to ask, and the output.

    The command gets `question`. `writes` is for a query that changes the store.
    """
    parts = {"arguments": arguments(*shared, **own), "backend": options.backend(writes), "as_json": options.as_json}
    return options.group("question", _question, **parts, **({"plot": _plot} if plots else {}))

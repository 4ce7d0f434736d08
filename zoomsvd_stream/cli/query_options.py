"""What the commands that ask about a stream share: their flags, and how an answer is given."""

from pathlib import Path
from typing import Any, NamedTuple

import click

from . import options


def _length(text: str) -> int | float | str:
    """Only the stream knows whether a number is of rows or of seconds."""
    return text if text.startswith("now") else options.time_value(text)


# The flag for each argument that a query declares. The declarations need numpy, so --help cannot read them; a test
# holds the commands to them instead. A flag that is not given leaves the query its own default.
FLAGS = {
    "k": click.option("-k", type=int, help="How many components.  [default: as many as keep --energy]"),
    "energy": click.option("--energy", type=float, help="The share to keep without -k.  [default: the stream's]"),
    "center": click.option("--center", is_flag=True, default=None, help="Subtract each sensor's mean."),
    "scale": click.option("--scale", is_flag=True, default=None, help="Divide each sensor by its deviation."),
    "sensors": click.option(
        "--sensor", "sensors", metavar="NAME", type=options.name, multiple=True, help="Use this sensor; may repeat."
    ),
    "window": click.option(
        "--window", metavar="LENGTH", type=_length, help="As 15m, or rows without times.  [default: about 40 in all]"
    ),
    "step": click.option(
        "--step", metavar="LENGTH", type=_length, help="Between windows tried.  [default: a quarter of the range]"
    ),
}

stream = click.argument("stream", type=options.name)


def arguments(*names: str, ranged: bool = True, **own: options.Decorator) -> options.Decorator:
    """Gives `arguments`: those of the query's that were given, with the range's."""

    def given(bounds: dict[str, Any] | None = None, **values: Any) -> dict[str, Any]:
        return {name: value for name, value in values.items() if value not in (None, ())} | (bounds or {})

    bounds = {"bounds": options.time_range} if ranged else {}
    return options.group("arguments", given, **bounds, **{name: FLAGS[name] for name in names}, **own)


class Output(NamedTuple):
    as_json: bool
    plot: Path | None = None

    def give(self, result: Any, subject: str) -> None:
        from .output import findings, render  # noqa: F401  findings adds its layouts to render's

        if self.plot is not None:
            result.plot(self.plot)
        render.show_json(result) if self.as_json else render.show(render.answer(result, subject))


def _output(as_json: bool, plot: Path | None) -> Output:
    if plot is not None:  # refused before the work
        from ..plots import check_can_plot

        check_can_plot(plot)
    return Output(as_json, plot)


# Each gives `output`.
printed = options.group("output", Output, as_json=options.as_json)
plotted = options.group(
    "output",
    _output,
    as_json=options.as_json,
    plot=click.option("--plot", metavar="FILE", type=Path, help="Also draw it, as .png, .svg or .pdf."),
)


def ask(query: str, stream: str, arguments: dict[str, Any], source: options.Source, output: Output) -> None:
    with source as opened:
        output.give(getattr(opened[stream], query)(**arguments), stream)

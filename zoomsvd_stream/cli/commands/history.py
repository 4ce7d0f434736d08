"""Commands that look into a stream's history."""

from typing import Any

import click

from .. import options, query_options
from ..query_options import Output


@click.command()
@query_options.stream
@query_options.arguments("sensors")
@options.source
@query_options.plotted
def describe(stream: str, arguments: dict[str, Any], source: options.Source, output: Output) -> None:
    """Each sensor's statistics in a range, and their correlations.

    \b
    Example:
      zoomsvd describe pump-1 --store plant.zsvd --last 1d
    """
    query_options.ask("describe", stream, arguments, source, output)


@click.command()
@query_options.stream
@query_options.arguments(
    "window",
    "sensors",
    k=click.option("-k", type=int, help="How many components.  [default: 5]"),
    scale=click.option("--scale/--no-scale", default=None, help="Divide by the range's deviations.  [default: scale]"),
)
@options.source
@query_options.plotted
def timeline(stream: str, arguments: dict[str, Any], source: options.Source, output: Output) -> None:
    """When did the sensors begin to move in another way?

    Shows each window's leading singular values, and how far its components turned from the window before.

    \b
    Example:
      zoomsvd timeline pump-1 --store plant.zsvd --last 7d --window 6h --plot week.png
    """
    query_options.ask("timeline", stream, arguments, source, output)


@click.command()
@query_options.stream
@query_options.arguments(
    "step",
    "sensors",
    top=click.option("--top", type=int, help="How many matches.  [default: 5]"),
    metric=click.option(
        "--metric",
        type=click.Choice(["distribution", "shape"]),
        help="Means and covariances, or the course of the first component.  [default: distribution]",
    ),
    raw=click.option("--raw", is_flag=True, default=None, help="For shape: neither centre nor scale the rows."),
    search_start=click.option("--search-start", metavar="TIME", type=options.time_value, help="Search from here on."),
    search_end=click.option("--search-end", metavar="TIME", type=options.time_value, help="Search up to here."),
)
@options.source
@query_options.plotted
def similar(stream: str, arguments: dict[str, Any], source: options.Source, output: Output) -> None:
    """When did the stream behave as in this range?

    \b
    Example:
      zoomsvd similar pump-1 --store plant.zsvd --last 10m --top 3
    """
    if not {"start", "end"} & set(arguments):
        raise click.UsageError("Say which range to look for, with --start and --end, or --last")
    query_options.ask("similar", stream, {"start": None, "end": None, **arguments}, source, output)


COMMANDS = [describe, timeline, similar]

"""Commands that look for what went wrong: health, changes and compare."""

import click

from .. import options, query_options
from ..options import option
from ..query_options import Question, question
from ..where_option import where


@click.command()
@query_options.stream
@question("sensors")
def health(stream: str, question: Question) -> None:
    """Find sensors that are stuck, silent or spiking.

    A sensor is stuck if it keeps one value for far longer than it ordinarily does, and silent if it has no value for
    far longer. A spike is a few readings far from those around them. States, set points and sensors that often rest at
    zero are left alone.

    \b
    Example:
      zoomsvd health pump-1 --store plant.zsvd --last 30d
    """
    question.ask("health", stream)


@click.command()
@query_options.stream
@question("sensors", top=option("--top N", "How many changes to show.  [default: 10]", type=int), where=where)
def changes(stream: str, question: Question) -> None:
    """Find when the machine started to behave differently.

    A change may be in the sensors' levels, in their spreads, or in how they move together. A size of 1 is about as much
    as one sensor's level moving by one standard deviation. To see what a change was, use compare.

    \b
    Example:
      zoomsvd changes pump-1 --store plant.zsvd --last 30d --where running=1 --plot changes.png
    """
    question.ask("changes", stream)


@click.command()
@query_options.stream
@question(
    "sensors",
    reference_start=option(
        "--reference-start TIME",
        "Compare with the rows from this time.  [default: four times the range's length earlier]",
        type=options.time_value,
    ),
    reference_end=option(
        "--reference-end TIME",
        "Compare with the rows up to this time.  [default: the range's start]",
        type=options.time_value,
    ),
    where=where,
)
def compare(stream: str, question: Question) -> None:
    """Show how a range differs from the time before it.

    For each sensor it gives the shift of its level (the mean) and of its spread (the standard deviation), in its own
    units and in the reference's deviations. It also lists the pairs whose correlation changed most.

    \b
    Example:
      zoomsvd compare pump-1 --store plant.zsvd --last 7d
    """
    question.ask("compare", stream, start=None)

"""The trend command."""

from importlib import import_module

import click

from .. import query_options
from ..options import option
from ..query_options import Question, question


@click.command()
@query_options.stream
@question("sensors", points=option("--points N", "The most buckets to give.  [default: 1000]", type=int))
def trend(stream: str, question: Question) -> None:
    """Show how each sensor ran over a range of any length.

    It cuts the range into buckets of time, and gives each sensor's minimum, mean and maximum in each, so no spike is
    lost. Pruned history still shows. A range with no more rows than --points gives its rows.

    \b
    Example:
      zoomsvd trend pump-1 --store plant.zsvd --last 90d --sensor flow --plot flow.png
    """
    import_module("..output.trends", __package__)  # which registers the layout
    question.ask("trend", stream)

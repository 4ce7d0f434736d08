"""Commands that analyse a range of time: trend, svd, pca, pool, describe, timeline and similar."""

import click

from ...escaping import listed
from .. import options, query_options
from ..options import flag, option
from ..query_options import Question, question
from ..where_option import where

_compute_u = flag("--compute-u/--no-compute-u", "U is slower.  [default: only with --json or --plot]", default=None)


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
    question.ask("trend", stream)


@click.command()
@query_options.stream
@question("k", "energy", "center", "scale", "sensors", where=where, compute_u=_compute_u)
def svd(stream: str, question: Question) -> None:
    """Compute the singular value decomposition of a range.

    The rows equal U times s times Vt. Each component has a course over time (a column of U), a size (its singular
    value, in s) and a weight for each sensor (a row of Vt). To see which sensors move together, use pca instead.

    \b
    Example:
      zoomsvd svd pump-1 --store plant.zsvd --start 2026-03-01 -k 3 --json
    """
    # The table does not show U, and the rest is faster and more exact without it.
    question.ask("svd", stream, compute_u=question.as_json or question.plot is not None)


@click.command()
@query_options.stream
@question("k", "energy", "scale", "sensors", where=where)
def pca(stream: str, question: Question) -> None:
    """Find which sensors move together in a range.

    This is principal component analysis (PCA). A component is a pattern in which sensors rise and fall together. For
    each, the table gives its share of all the variance, and the sensors with the largest weights in it. Sensors with
    opposite signs move against each other. The error bound is the most that compression can have changed the singular
    values, which measure the components' sizes.

    \b
    Example:
      zoomsvd pca pump-1 -b localhost:9092 --last 1h --scale --plot pca.png
    """
    question.ask("pca", stream)


@click.command()
@click.argument("streams", metavar="STREAM...", nargs=-1, required=True, type=options.name)
@question("k", "energy", "scale", "sensors")
def pool(streams: tuple[str, ...], question: Question) -> None:
    """Run pca on several streams together.

    Use it for a fleet of like machines. Their rows are treated as one table, and sensors are matched by name.

    \b
    Example:
      zoomsvd pool pump-1 pump-2 pump-3 --store plant.zsvd --last 7d --scale
    """
    with question.backend as opened:
        question.show(opened.pool(streams).pca(**question.arguments), listed(streams))


@click.command()
@query_options.stream
@question("sensors", where=where)
def describe(stream: str, question: Question) -> None:
    """Show each sensor's mean, spread and extremes in a range.

    It also lists the pairs of sensors with the strongest correlation: +1 if they move together, -1 if against each
    other. "std" is the standard deviation.

    \b
    Example:
      zoomsvd describe pump-1 --store plant.zsvd --last 1d --where 'speed>=100'
    """
    question.ask("describe", stream)


@click.command()
@query_options.stream
@question(
    "window",
    "sensors",
    k=option("-k N", "How many components to compare.  [default: 5]", type=int),
    scale=flag("--scale/--no-scale", "Divide each sensor by its standard deviation.  [default: scale]", default=None),
)
def timeline(stream: str, question: Question) -> None:
    """Find when the sensors began to move differently.

    It cuts the range into windows, and compares each with the one before. The angle is 0 degrees if the sensors move
    together as they did, and 90 if in unrelated ways. s1, s2 and s3 are the sizes (singular values) of the window's
    three largest components.

    \b
    Example:
      zoomsvd timeline pump-1 --store plant.zsvd --last 7d --window 6h --plot week.png
    """
    question.ask("timeline", stream)


@click.command()
@query_options.stream
@question(
    "step",
    "sensors",
    top=option("--top N", "How many matches to show.  [default: 5]", type=int),
    metric=option(
        "--metric", "What to compare.  [default: distribution]", type=click.Choice(["distribution", "shape"])
    ),
    raw=flag("--raw", "For shape: use the values as they are, not centred and scaled.", default=None),
    search_start=option("--search-start TIME", "Search only from this time on.", type=options.time_value),
    search_end=option("--search-end TIME", "Search only up to this time.", type=options.time_value),
)
def similar(stream: str, question: Question) -> None:
    """Find other times when the stream behaved as in a range.

    The smaller the distance, the closer the match. The metric "distribution" looks for the same levels and the same
    relations between sensors. "shape" looks for the same rise and fall over time.

    \b
    Example:
      zoomsvd similar pump-1 --store plant.zsvd --last 10m --top 3
    """
    if not {"start", "end"} & set(question.arguments):
        raise click.UsageError("Say which range to look for, with --start and --end, or --last")
    question.ask("similar", stream, start=None, end=None)

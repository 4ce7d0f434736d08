"""Commands that decompose a range, from a store or over Kafka: svd, pca and pool."""

from typing import Any

import click

from .. import options, query_options
from ..query_options import Output


@click.command()
@query_options.stream
@query_options.arguments(
    *("k", "energy", "center", "scale", "sensors"),
    compute_u=click.option(
        "--compute-u/--no-compute-u", default=None, help="Whether to compute U.  [default: only with --json or --plot]"
    ),
)
@options.source
@query_options.plotted
def svd(stream: str, arguments: dict[str, Any], source: options.Source, output: Output) -> None:
    """The singular value decomposition of a range.

    \b
    Example:
      zoomsvd svd pump-1 --store plant.zsvd --start 2026-03-01 -k 3 --json
    """
    # A table does not show U, and the rest is faster and more exact without it.
    query_options.ask(
        "svd", stream, {"compute_u": output.as_json or output.plot is not None, **arguments}, source, output
    )


@click.command()
@query_options.stream
@query_options.arguments("k", "energy", "scale", "sensors")
@options.source
@query_options.plotted
def pca(stream: str, arguments: dict[str, Any], source: options.Source, output: Output) -> None:
    """The principal components of a range.

    \b
    Example:
      zoomsvd pca pump-1 -b localhost:9092 --last 1h --scale --plot pca.png
    """
    query_options.ask("pca", stream, arguments, source, output)


@click.command()
@click.argument("streams", metavar="STREAM...", nargs=-1, required=True, type=options.name)
@query_options.arguments("k", "energy", "scale", "sensors")
@options.source
@query_options.plotted
def pool(streams: tuple[str, ...], arguments: dict[str, Any], source: options.Source, output: Output) -> None:
    """The PCA of several streams as one set of rows.

    Sensors are matched by name.

    \b
    Example:
      zoomsvd pool pump-1 pump-2 pump-3 --store plant.zsvd --last 7d --scale
    """
    from ..output.render import listed

    with source as opened:
        output.give(opened.pool(streams).pca(**arguments), listed(streams))


COMMANDS = [svd, pca, pool]

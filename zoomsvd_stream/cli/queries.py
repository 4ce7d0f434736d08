"""Commands that ask a store, directly or over Kafka: svd and pca."""

from typing import Any

import click

from . import options

# The flag for each argument that a query declares. The declarations need numpy, so --help cannot read them; a test
# holds the commands to them instead. A flag that is not given leaves the query its own default.
_ARGUMENTS = {
    "start": click.option(
        "--start", metavar="TIME", type=options.time_value, help="From here on: ISO 8601, or a number as in the rows."
    ),
    "end": click.option("--end", metavar="TIME", type=options.time_value, help="Up to here, but not including it."),
    "k": click.option("-k", type=int, help="How many components.  [default: as many as keep --energy]"),
    "energy": click.option("--energy", type=float, help="The share to keep without -k.  [default: the stream's]"),
    "center": click.option("--center", is_flag=True, default=None, help="Subtract each sensor's mean."),
    "scale": click.option("--scale", is_flag=True, default=None, help="Divide each sensor by its deviation."),
    "sensors": click.option(
        "--sensor", "sensors", metavar="NAME", type=options.name, multiple=True, help="Use this sensor; may repeat."
    ),
    "compute_u": click.option(
        "--compute-u/--no-compute-u", default=None, help="Whether to compute U.  [default: only with --json]"
    ),
}


def _arguments(*names: str) -> options.Decorator:
    def given(**values: Any) -> dict[str, Any]:
        return {name: value for name, value in values.items() if value not in (None, ())}

    return options.group("arguments", given, **{name: _ARGUMENTS[name] for name in names})


_stream = click.argument("stream", type=options.name)


@click.command()
@_stream
@_arguments("start", "end", "k", "energy", "center", "scale", "sensors", "compute_u")
@options.source
@options.as_json
def svd(stream: str, arguments: dict[str, Any], source: options.Source, as_json: bool) -> None:
    """The singular value decomposition of a range.

    \b
    Example:
      zoomsvd svd pump-1 --store plant.zsvd --start 2026-03-01 -k 3 --json
    """
    # A person is not shown U, and the rest is faster and more exact without it.
    _ask("svd", stream, {"compute_u": as_json, **arguments}, source, as_json)


@click.command()
@_stream
@_arguments("start", "end", "k", "energy", "scale", "sensors")
@options.source
@options.as_json
def pca(stream: str, arguments: dict[str, Any], source: options.Source, as_json: bool) -> None:
    """The principal components of a range.

    \b
    Example:
      zoomsvd pca pump-1 -b localhost:9092 --end 2026-03-01T03:00Z --scale
    """
    _ask("pca", stream, arguments, source, as_json)


def _ask(query: str, stream: str, arguments: dict[str, Any], source: options.Source, as_json: bool) -> None:
    from . import render

    with source as opened:
        result = getattr(opened[stream], query)(**arguments)
    render.show_json(result) if as_json else render.show(render.answer(result, stream))


COMMANDS = [svd, pca]

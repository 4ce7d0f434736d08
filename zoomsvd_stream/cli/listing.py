"""The streams command."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import click

from . import options

if TYPE_CHECKING:
    from rich.console import RenderableType

    from ..analysis.listing import StreamInfo


@click.command()
@options.source
@options.as_json
def streams(source: options.Source, as_json: bool) -> None:
    """List the streams, with their rows, span and size.

    \b
    Example:
      zoomsvd streams -b localhost:9092
    """
    from . import render

    with source as opened:
        found = opened.streams()
    render.show_json(found) if as_json else render.show(_laid_out(found))


def _laid_out(found: Sequence["StreamInfo"]) -> "RenderableType":
    from rich.filesize import decimal
    from rich.text import Text

    from .render import line, table, when

    if not found:
        return line("There are no streams yet; add rows with 'zoomsvd import' or 'zoomsvd publish'.")
    rows = (
        (
            info.name,
            f"{info.n_rows:,}",
            f"{len(info.sensors):,}",
            Text(f"{when(info.first_time)}\n{when(info.last_time)}".strip()),
            decimal(info.n_bytes),
        )
        for info in found
    )
    return table(["stream", ">rows", ">sensors", "first, last", ">size"], rows)


COMMANDS = [streams]

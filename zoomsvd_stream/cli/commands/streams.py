"""The streams command."""

import click

from .. import options
from ..output.terminal import show_json


@click.command()
@options.backend()
@options.flag("--partitions", "List the Kafka partitions that have been read, not the streams.", "only_partitions")
@options.as_json
def streams(backend: options.StoreOrClient, only_partitions: bool, as_json: bool) -> None:
    """List the streams, with their rows, times and size.

    A stream is the rows of one machine or one set of sensors. If its rows came from Kafka, three more columns count the
    messages of its topics, as of the last write to the store: those still waiting to be stored (lag), those that could
    not be stored (rejected), and those that Kafka deleted before they were read (lost). A second table says in which
    partitions they are.

    \b
    Example:
      zoomsvd streams -b localhost:9092
    """
    from ..output import inventory, render

    with backend as opened:
        if as_json:
            show_json(opened.partitions() if only_partitions else opened.streams())
        elif only_partitions:
            render.show(*inventory.partitions(opened.partitions()))
        else:
            render.show(*inventory.streams(opened.streams(), opened.partitions()))

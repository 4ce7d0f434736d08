"""The demo command."""

import logging
import signal
from typing import Any

import click

from .. import options
from ..commands import loading
from ..output.terminal import set_up_output

# Keeps a large file's demo short, and its rows, which numpy needs whole, in memory.
MAX_VALUES = 7_000_000


@click.command()
@loading.reading(required=False)
@options.stream_settings
def demo(read: "loading.Reader | None", settings: dict[str, Any]) -> None:
    """See it all work, on a simulated plant or on your CSV FILE.

    Starts a broker, an ingester and a worker, sends rows, asks about ranges, searches the history, raises an alert
    and checks the answers against numpy. It needs no Kafka, and leaves nothing behind.

    \b
    Example:
      zoomsvd demo
      zoomsvd demo pump.csv
    """
    from .story import tell_of_file, tell_of_plant

    set_up_output(level=logging.WARNING)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the temporary store is removed then too
    if read is None:
        tell_of_plant(settings)
    else:
        tell_of_file(
            read(time_unit=settings.get("time_unit"), missing=settings.get("missing"), max_values=MAX_VALUES),
            MAX_VALUES,
            settings,
        )


COMMANDS = [demo]

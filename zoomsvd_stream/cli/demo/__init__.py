"""The demo command."""

import logging
import signal
from typing import Any

import click

from ...consumers.runtime.logs import set_up_log
from ...settings import GRID
from .. import options
from ..file_options import InputFiles, input_files

# The most values read from a file. It keeps the demo short, and the check against numpy needs them all in memory.
MAX_VALUES = 7_000_000


@click.command()
@input_files(required=False)
@options.stream_settings
@options.flag("--web", "End on the web page, which runs until Ctrl-C. It needs the extra web.")
@options.option("--port PORT", "The page's port.", type=click.IntRange(0, 65535), default=8050, show_default=True)
def demo(files: InputFiles | None, settings: dict[str, Any], web: bool, port: int) -> None:
    """See it all work, on a simulated plant or on your CSV FILE.

    It stores the rows, finds when the sensors' behaviour changed, raises an alert, and checks its own answers against
    numpy. It brings its own stand-in for Kafka, so there is nothing to set up, and it leaves nothing behind.

    \b
    Example:
      zoomsvd demo
      zoomsvd demo --web
      zoomsvd demo pump.csv
    """
    from ...consumers.web.access import Access
    from .story import run_on_file, run_on_plant

    if settings.keys() & GRID:
        raise click.UsageError("The demo checks its rows against numpy, so it takes no --interval, --hold or --counter")
    if access := Access(port=port) if web else None:
        access.listen().close()  # a port that is taken is reported now, and not at the end
    set_up_log(level=logging.WARNING)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # as Ctrl-C, so that the temporary store is removed
    if files is None:
        run_on_plant(settings, access)
    else:
        choices = {name: settings.get(name) for name in ("time_unit", "missing")}
        run_on_file(files.read_joined(max_values=MAX_VALUES, **choices), MAX_VALUES, settings, access)

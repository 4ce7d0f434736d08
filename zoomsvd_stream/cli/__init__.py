"""The `zoomsvd` command. Commands import numpy and Kafka when they run, so that --help appears at once."""

import sys
from collections.abc import Sequence
from typing import NoReturn

import click

from ..errors import ZoomSVDError
from . import demo
from .commands import cluster, decompose, export_range, history, loading, monitor, rejected, services, streams, upkeep
from .output.terminal import report, set_up_output

_MODULES = (demo, services, loading, export_range, streams, decompose, history, monitor, rejected, upkeep, cluster)


@click.group(
    commands=[command for module in _MODULES for command in module.COMMANDS],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    invoke_without_command=True,
)
@click.version_option(package_name="zoomsvd-stream")
@click.pass_context
def zoomsvd(context: click.Context) -> None:
    """The SVD or PCA of any time range of a sensor stream, without the raw rows.

    \b
    Example:
      zoomsvd import pump.csv --store plant.zsvd --stream pump-1
      zoomsvd pca pump-1 --store plant.zsvd --start 2026-03-01T02:00Z --scale
    """
    if context.invoked_subcommand is None:
        click.echo(context.get_help())


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command and exit. A mistake is told in one line."""
    set_up_output()
    try:
        sys.exit(zoomsvd.main(arguments, "zoomsvd", standalone_mode=False) or 0)
    except click.UsageError as error:
        message = error.format_message()
        if message.startswith("Got unexpected extra"):  # perhaps half of a password that has a space in it
            message = "There are too many arguments; put quotes around a value that has spaces"
        command = error.ctx.command_path if error.ctx else "zoomsvd"
        report(f"{message}{'' if message.endswith(('.', '?')) else '.'} See '{command} --help'.")
        sys.exit(2)
    except (ZoomSVDError, OSError) as error:
        report(str(error))
        sys.exit(1)
    except click.Abort:
        sys.exit(130)

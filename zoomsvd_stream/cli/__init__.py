"""The `zoomsvd` command.

Each part imports only from those above it:

    typed_times.py            times as people type them, and --timezone
    output/                   what is printed: lines, tables and progress bars
    *option*.py, *config.py   the flags that commands share, and the TOML file that may stand for them
    commands/                 the commands, one file a subject
    demo/                     `zoomsvd demo`

Commands import numpy and Kafka inside their functions, so that --help appears at once.
"""

import io
import sys
from collections.abc import Sequence
from typing import NoReturn

import click

from ..consumers.runtime.logs import set_up_log
from ..errors import ZoomSVDError
from . import demo
from .commands import (
    alerting,
    amendments,
    analyse,
    cluster,
    export_range,
    inspecting,
    investigate,
    loading,
    monitor,
    rejected,
    removal,
    services,
    streams,
    upkeep,
)
from .output.terminal import report_error
from .typed_times import offer_timezone

# Every command, under its heading in --help.
_SECTIONS: dict[str, list[click.Command]] = {
    "Start here": [demo.demo, inspecting.inspect, loading.import_, streams.streams, export_range.export],
    "Analyse": [
        analyse.trend,
        analyse.describe,
        analyse.pca,
        analyse.svd,
        analyse.pool,
        analyse.timeline,
        analyse.similar,
    ],
    "Find faults": [
        investigate.health,
        investigate.changes,
        investigate.compare,
        monitor.baseline,
        monitor.check,
        monitor.score,
        alerting.alerts,
    ],
    "Run the services": [services.serve, services.ingest, services.worker, services.web, cluster.cluster],
    "Work with Kafka's topics": [loading.publish, services.backfill, rejected.dead_letters],
    "Look after a store": [upkeep.verify, upkeep.backup, removal.prune, removal.drop],
    "Mend a stream": [amendments.configure, amendments.rename_sensor, amendments.erase],
}


class _SectionedGroup(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for heading, commands in _SECTIONS.items():
            with formatter.section(heading):
                formatter.write_dl([(f"{command.name:13}", command.get_short_help_str(64)) for command in commands])


@click.group(
    cls=_SectionedGroup,
    commands=[command for commands in _SECTIONS.values() for command in commands],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    invoke_without_command=True,
)
@click.version_option(package_name="zoomsvd-stream")
@click.pass_context
def zoomsvd(context: click.Context) -> None:
    """Store sensor data compactly, and ask how the sensors behaved in any range of time.

    A store is a folder of streams. A stream is one machine's rows, each with a time and a value for each sensor. Rows
    come from files or from Kafka. Every command has its own --help.

    \b
    Example:
      zoomsvd import pump.csv --store plant.zsvd --stream pump-1
      zoomsvd pca pump-1 --store plant.zsvd --start 2026-03-01T02:00Z --scale
    """
    if context.invoked_subcommand is None:
        click.echo(context.get_help())


offer_timezone(zoomsvd)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command and exit. An error is one line; the status is 1, or 2 for a mistake in the command line."""
    set_up_log()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show must not be an error
    try:
        sys.exit(zoomsvd.main(arguments, "zoomsvd", standalone_mode=False) or 0)
    except click.UsageError as error:
        message = error.format_message()
        if message.startswith("Got unexpected extra"):  # click would print it, and it may be part of a password
            message = "There are too many arguments; put quotes around a value that has spaces"
        command = error.ctx.command_path if error.ctx else "zoomsvd"
        report_error(f"{message}{'' if message.endswith(('.', '?')) else '.'} See '{command} --help'.")
        sys.exit(2)
    except (ZoomSVDError, OSError) as error:
        report_error(str(error))
        sys.exit(1)
    except click.Abort:
        sys.exit(130)

"""Plain lines, JSON and progress bars. Control characters in a line are escaped. --help loads this file."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Protocol

import click

from ...consumers.runtime.logs import log, log_is_json
from ...escaping import printable

if TYPE_CHECKING:
    from confluent_kafka import Message

    from ...queries.caveats import Caveat


def counted(number: int, noun: str) -> str:
    """A number with its noun.

    >>> counted(1, "row"), counted(2500, "row")
    ('1 row', '2,500 rows')
    """
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def say(*lines: str, err: bool = False) -> None:
    """Print lines on standard output, or with `err` on standard error."""
    for line in lines:
        click.echo(printable(line), err=err)


def show_json(result: object) -> None:
    """Print a result as one JSON document, in the form that a worker's reply has.

    A list has no place for its warnings, so they go to standard error.
    """
    from ...protocol.encoding import to_json
    from ...queries.caveats import WarnedList

    click.echo(b"".join(to_json(result)))
    if isinstance(result, WarnedList):
        say(*map(warning_line, result.warnings), err=True)


def warning_line(warning: "Caveat") -> str:
    return f"warning ({warning.code}): {warning.message}"


def warn_skipped(record: "Message", why: str) -> None:
    say(f"warning: skipped {record.topic()} partition {record.partition()}, offset {record.offset()}: {why}", err=True)


def report_error(message: str) -> None:
    """Print the error that ends a command. If a service logs JSON, this line is JSON too."""
    if log_is_json():
        log.error("%s", message)
    else:
        say(f"error: {message}", err=True)


class ProgressCallback(Protocol):
    def __call__(self, done: int, total: int | None = None, /) -> None:
        """Move the bar. `done` counts from the start, and a `total` replaces the one given before."""


@contextmanager
def progress(task: str, total: int | None = None, unit: str = "rows") -> Iterator[ProgressCallback]:
    """A bar on standard error for the length of a `with` block, if that is a terminal. `unit` may be "bytes"."""
    if not sys.stderr.isatty():
        yield lambda done, total=None: None
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.DownloadColumn() if unit == "bytes" else bars.TextColumn(f"{{task.completed:,.0f}} {unit}"),
        bars.TimeRemainingColumn(),
    )
    # rich redirects standard output to standard error while it draws. That must not happen to a pipe or a file.
    with bars.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()
    ) as bar:
        line = bar.add_task(printable(task), total=total)
        yield lambda done, total=None: bar.update(line, completed=done, total=total)

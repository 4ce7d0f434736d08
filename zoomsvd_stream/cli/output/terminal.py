"""Lines for standard output, standard error and the log, in which users' text stays text."""

import io
import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Protocol

import click

if TYPE_CHECKING:
    from confluent_kafka import Message

log = logging.getLogger("zoomsvd")


def printable(text: str) -> str:
    r"""Text with its control characters spelled out, so that it cannot move the cursor or forge a line.

    >>> print(printable("°C \x1b[2J\n"))
    °C \x1b[2J\n
    """
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def say(line: str) -> None:
    click.echo(printable(line))


def warn_skipped(record: "Message", why: str) -> None:
    place = f"{record.topic()} partition {record.partition()}, offset {record.offset()}"
    click.echo(printable(f"warning: skipped {place}: {why}"), err=True)


def report(error: str) -> None:
    if logs_json():
        log.error("%s", error)
    else:
        click.echo(f"error: {printable(error)}", err=True)


class Advance(Protocol):
    def __call__(self, done: int, total: int | None = None, /) -> None:
        """`done` counts from the start. A `total` replaces the one given before."""


@contextmanager
def progress(task: str, total: int | None = None, unit: str = "rows") -> Iterator[Advance]:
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
    # rich would move standard output to standard error, which is only harmless if both are the terminal.
    with bars.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=sys.stdout.isatty()
    ) as bar:
        line = bar.add_task(printable(task), total=total)
        yield lambda done, total=None: bar.update(line, completed=done, total=total)


def set_up_output(role: str = "zoomsvd", level: int = logging.INFO, as_json: bool = False) -> None:
    """Log to standard error, one event a line, and let no name fail for the terminal's encoding."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    log.handlers = [_Lines(role, as_json)]
    log.setLevel(level)


def logs_json() -> bool:
    return any(isinstance(handler, _Lines) and handler.as_json for handler in log.handlers)


class _Lines(logging.Handler):
    def __init__(self, role: str, as_json: bool) -> None:
        super().__init__()
        self.role, self.as_json = role, as_json

    def emit(self, record: logging.LogRecord) -> None:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        event = {"time": moment, "role": self.role, "level": record.levelname, "message": self.format(record)}
        line = json.dumps(event) if self.as_json else printable(" ".join(event.values()))
        # Looked up each time, because a progress bar stands in for it. A log that is gone must not stop the work.
        with suppress(OSError, ValueError):
            sys.stderr.write(f"{line}\n")
            sys.stderr.flush()

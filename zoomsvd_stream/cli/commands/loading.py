"""Commands that load files: import, into a store, and publish, into Kafka."""

import json
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ...errors import BadRequestError, ZoomSVDError
from ...settings import Settings, unused_notice
from .. import options
from ..file_options import InputFiles, input_files
from ..options import flag, option
from ..output.file_accounts import account_as_json, print_accounts, print_warnings
from ..output.terminal import counted, progress, say

if TYPE_CHECKING:
    from ...files.importing import Job
    from ...files.table import Table
    from ...kafka.connection import Connection
    from ...storage.transaction import Snapshot

# These two say how to read a file. Unlike the other settings, they may differ from those of a stream that exists.
_FILE_SETTINGS = ("time_unit", "missing")

_NEVER_MERGED = (
    "Skipped rows had values of sensors that the stream lacked; join the files first, or use another stream."
)

_stream = option("--stream NAME", "The stream to add the rows to, such as pump-1.", type=options.name, required=True)
_dry_run = flag("--dry-run", "Only say how the files would be read.")


@contextmanager
def _snapshot_if_any(store_path: Path) -> "Iterator[Snapshot | None]":
    """A snapshot of the store, or None if there is no store yet. It creates nothing."""
    from ...storage.database import Database

    try:
        database = Database(store_path, readonly=True)
    except BadRequestError:  # if the store is not simply missing, opening it to write will report the cause
        yield None
    else:
        with closing(database), database.read() as snapshot:
            yield snapshot


@click.command("import")
@options.store()
@_stream
@option(
    "--overlap",
    "What to do if the stream has rows in a file's time span: skip the rows it has, or add all.  [default: refuse]",
    type=click.Choice(["refuse", "skip", "add"]),
    default="refuse",
)
@_dry_run
@options.as_json
@input_files()
@options.stream_settings
def import_(
    store_path: Path,
    stream: str,
    overlap: str,
    dry_run: bool,
    as_json: bool,
    files: InputFiles,
    settings: dict[str, Any],
) -> None:
    """Add files' rows to a store, without Kafka.

    A FILE is CSV or similar text (which may be compressed), Parquet or .npy; - is standard input. The command works out
    how to read it, and says what it found. If it guessed wrong, correct it with a flag below; --dry-run lets you look
    first. Every file is checked to its end before any row is stored. If the import is interrupted, run it again.

    \b
    Example:
      zoomsvd import pump.csv --store plant.zsvd --stream pump-1
      zoomsvd import may.csv june.csv --store plant.zsvd --stream fan --timezone Europe/Berlin
    """
    from ...files import importing
    from ...storage import catalog
    from ...store import Store

    with _snapshot_if_any(store_path) as snapshot:
        known = snapshot and catalog.find(snapshot, stream)
    if known:
        with Store(store_path, readonly=True) as store:  # stream() refuses settings that differ
            store.stream(stream, **{key: value for key, value in settings.items() if key not in _FILE_SETTINGS})
    tables = files.read_each(
        time_unit=settings.get("time_unit") or (known.settings.time_unit if known else None),
        missing=(*settings.get("missing", ()), *(known.settings.missing if known else ())),
    )
    if not as_json:
        print_accounts(tables)
    if not known:
        _check_new_stream(stream, Settings.checked(**settings), tables)
    with _snapshot_if_any(store_path) as snapshot:
        jobs = importing.prepare(snapshot, stream, tables, overlap)
    if not dry_run:
        with Store(store_path) as store, progress("Importing", sum(job.table.n_rows for job in jobs)) as advance:
            if not known:
                store.stream(stream, **settings)
            try:
                importing.run(store._database, stream, jobs, overlap, advance)
            except (ZoomSVDError, KeyboardInterrupt):
                if added := sum(job.n_added for job in jobs):
                    say(f"Stopped after {counted(added, 'row')}; the same command imports the rest.", err=True)
                raise
    _print_outcome(stream, jobs, dry_run, as_json)


def _check_new_stream(stream: str, settings: Settings, tables: "Sequence[Table]") -> None:
    """Refuse or report settings that do not suit the files, before the stream is created with them."""
    if any(table.span is None for table in tables):
        settings.check_row_clock(stream)
    if patterns := settings.unused_patterns([sensor for table in tables for sensor in table.sensors]):
        say(f"warning: {unused_notice(patterns, stream)}", err=True)


def _print_outcome(stream: str, jobs: "list[Job]", dry_run: bool, as_json: bool) -> None:
    added, passed = sum(job.n_added for job in jobs), sum(job.start + job.n_skipped for job in jobs)
    for job in jobs:
        if job.dropped_new:
            job.table.account.warnings.append(_NEVER_MERGED)
        if as_json or job.dropped_new:
            print_warnings([job.table], first=0 if as_json else -1)  # without --json, the others are printed
    if as_json:
        outcome = {"stream": stream, "dry_run": dry_run, "n_added": added, "n_present": passed}
        click.echo(json.dumps({**outcome, "files": [account_as_json(job.table) for job in jobs]}))
        return
    present = f"; it had {passed:,} already" if passed else ""
    if dry_run:
        say(f"A dry run: nothing was added to {stream}{present}.")
    else:
        say(f"Imported {counted(added, 'row')} into {stream}{present}.")


@click.command()
@options.kafka()
@option("-t --topic TOPIC", "The topic to send to. It is created if it is missing.", required=True)
@_stream
@options.timeout
@_dry_run
@input_files()
@options.time_unit
@option("--missing VALUE", 'A value that means "no reading", as -9999; may repeat.', type=float, multiple=True)
def publish(
    connection: "Connection", topic: str, stream: str, timeout: float, dry_run: bool, files: InputFiles, **choices: Any
) -> None:
    """Send files' rows to a Kafka topic.

    Files are read as by import, and checked to their end before any row is sent. Rows in Kafka need times. If a file
    has none, give the true ones with --start and --rate; otherwise its rows get the time of sending.

    \b
    Example:
      zoomsvd publish pump.csv -b localhost:9092 -t sensors --stream pump-1
    """
    from ...kafka.publisher import Publisher
    from ...times import format_time

    table = files.read_joined(**choices)
    if dry_run:
        say("A dry run: nothing was sent.")
        return
    with Publisher(connection.brokers, topic, config=connection.properties, timeout=timeout) as publisher:
        if table.span is None:
            # The times differ, so that a range can end at any row. They are close, so that the next file comes later.
            now = time.time_ns() // 1000 * 1000
            table = table.clocked(now, Fraction(1000))
            say(f"Rows in Kafka need times, so these are 1 microsecond apart from {format_time(now)}.")
        with progress("Publishing", table.n_rows) as advance:
            for times, rows in table.chunks():
                assert times is not None
                publisher.publish(stream, rows, times.view("datetime64[ns]"), table.sensors)
                advance(publisher.n_delivered)
            publisher.flush()
    say(f"Published {counted(publisher.n_delivered, 'row')} of {stream} to the topic {topic}.")

"""Commands that load files: import, into a store, and publish, into Kafka."""

import json
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ...errors import ZoomSVDError
from .. import options
from ..file_options import InputFiles, document, reading, tell, warn
from ..output.terminal import counted, progress, say

if TYPE_CHECKING:
    from ...files.importing import Job
    from ...kafka.connection import Connection
    from ...storage.transaction import Snapshot

__all__ = ["COMMANDS", "InputFiles", "reading"]

# These say how to read a file, so a stream that exists takes a file with other values than its own.
_OF_THE_FILE = ("time_unit", "missing")

_NEVER_MERGED = (
    "Skipped rows had values of sensors that the stream lacked; join the files first, or use another stream."
)

_stream = click.option("--stream", metavar="NAME", type=options.name, required=True, help="The stream to add to.")
_dry_run = click.option("--dry-run", is_flag=True, help="Only say how the files would be read.")


@contextmanager
def _looking_at(store_path: Path) -> "Iterator[Snapshot | None]":
    """None if there is no store yet."""
    from ...storage.database import Database

    with ExitStack() as stack:
        try:
            database = Database(store_path, readonly=True)
        except ZoomSVDError as error:
            if error.code != "bad_request":  # if it is not only missing, opening it for writing will tell
                raise
            yield None
        else:
            stack.callback(database.close)
            yield stack.enter_context(database.read())


@click.command("import")
@options.store()
@_stream
@click.option(
    "--overlap",
    type=click.Choice(["refuse", "skip", "add"]),
    default="refuse",
    help="If the stream has rows in a file's span: skip those it has, or add all.  [default: refuse]",
)
@_dry_run
@options.as_json
@reading()
@options.stream_settings
def import_(
    store_path: Path,
    stream: str,
    overlap: str,
    dry_run: bool,
    as_json: bool,
    read: InputFiles,
    settings: dict[str, Any],
) -> None:
    """Add files' rows to a store, without Kafka.

    A FILE is CSV or the like (also compressed), Parquet or .npy; - is standard input. How to read it is worked out and
    told, and each guess has a flag. Every file is checked to its end first. If the import is interrupted, the same
    command finishes it.

    \b
    Example:
      zoomsvd import pump.csv --store plant.zsvd --stream pump-1
      zoomsvd import may.csv june.csv --store plant.zsvd --stream fan --timezone Europe/Berlin
    """
    from ...files import importing
    from ...storage import catalog
    from ...store import Store

    with _looking_at(store_path) as snapshot:
        known = snapshot and catalog.find(snapshot, stream)
    if known:
        with Store(store_path, readonly=True) as store:  # which refuses other settings
            store.stream(stream, **{key: value for key, value in settings.items() if key not in _OF_THE_FILE})
    tables = read.tables(
        time_unit=settings.get("time_unit") or (known.settings.time_unit if known else None),
        missing=(*settings.get("missing", ()), *(known.settings.missing if known else ())),
    )
    if not as_json:
        tell(tables)
    with _looking_at(store_path) as snapshot:
        jobs = importing.prepare(snapshot, stream, tables, overlap)
    if not dry_run:
        with Store(store_path) as store, progress("Importing", sum(job.table.n_rows for job in jobs)) as advance:
            if not known:
                store.stream(stream, **settings)
            try:
                importing.run(store._database, stream, jobs, overlap, advance)
            except (ZoomSVDError, KeyboardInterrupt):
                if added := sum(job.n_added for job in jobs):
                    click.echo(f"Stopped after {counted(added, 'row')}; the same command imports the rest.", err=True)
                raise
    _tell_outcome(stream, jobs, dry_run, as_json)


def _tell_outcome(stream: str, jobs: "list[Job]", dry_run: bool, as_json: bool) -> None:
    added, passed = sum(job.n_added for job in jobs), sum(job.start + job.n_skipped for job in jobs)
    for job in jobs:
        if job.dropped_new:
            job.table.account.warnings.append(_NEVER_MERGED)
        if as_json or job.dropped_new:
            warn([job.table], first=0 if as_json else -1)  # a person has seen the others
    if as_json:
        files = [document(job.table) for job in jobs]
        click.echo(
            json.dumps({"stream": stream, "dry_run": dry_run, "n_added": added, "n_present": passed, "files": files})
        )
        return
    present = f"; it had {passed:,} already" if passed else ""
    if dry_run:
        say(f"A dry run: nothing was added to {stream}{present}.")
    else:
        say(f"Imported {counted(added, 'row')} into {stream}{present}.")


@click.command()
@options.kafka()
@click.option("-t", "--topic", required=True, help="The topic to send to; created if it is missing.")
@_stream
@options.timeout
@_dry_run
@reading()
@options.time_unit
@click.option("--missing", type=float, multiple=True, help="A value that stands for a gap; may repeat.")
def publish(
    connection: "Connection",
    topic: str,
    stream: str,
    timeout: float,
    dry_run: bool,
    read: InputFiles,
    **of_the_file: Any,
) -> None:
    """Send files' rows to a Kafka topic, as msgpack.

    Files are read as by import, and checked to their end first. Rows in Kafka need times: a file without them gets the
    time of sending, unless --start and --rate give the true ones.

    \b
    Example:
      zoomsvd publish pump.csv -b localhost:9092 -t sensors --stream pump-1
    """
    from ...kafka.publisher import Publisher
    from ...times import format_time

    table = read(**of_the_file)
    if dry_run:
        say("A dry run: nothing was sent.")
        return
    with Publisher(connection.brokers, topic, config=connection.properties, timeout=timeout) as publisher:
        if table.span is None:
            # Distinct, so that a range can cut anywhere, yet so close that a file sent next comes after this one.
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


COMMANDS = [import_, publish]

"""Commands that load files: import, into a store, and publish, into Kafka."""

import json
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, contextmanager
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ...errors import BadRequestError, ZoomSVDError
from ...settings import Settings, unused_notice
from .. import options
from ..config import Config
from ..file_config import file_config
from ..file_options import InputFiles, input_files
from ..options import flag, option
from ..output.file_accounts import account_as_json, print_accounts, print_warnings
from ..output.terminal import counted, progress, say

if TYPE_CHECKING:
    from ...files.importing import Job
    from ...files.table import Table
    from ...kafka.connection import Connection
    from ...kafka.publisher import Publisher
    from ...storage.transaction import Snapshot

# These two say how to read a file. Unlike the other settings, they may differ from those of a stream that exists.
_FILE_SETTINGS = ("time_unit", "missing")

_NEVER_MERGED = (
    "Skipped rows had values of sensors that the stream lacked; join the files first, or use a stream with --interval."
)

_stream = option("--stream NAME", "The stream to add the rows to, such as pump-1.", type=options.name)
_stream_from = option("--stream-from COLUMN", "In place of --stream: the column that names each line's stream.")
_dry_run = flag("--dry-run", "Only show how the files would be read: the plan, and the first rows.")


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
@_stream_from
@file_config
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
    stream: str | None,
    stream_from: str | None,
    config: Config,
    overlap: str,
    dry_run: bool,
    as_json: bool,
    files: InputFiles,
    settings: dict[str, Any],
) -> None:
    """Add files' rows to a store, without Kafka.

    A FILE is CSV or similar text (which may be compressed), Parquet, .npy, Excel, TDMS or JSON Lines; - is standard
    input. The command works out how to read it, and says what it found. If it guessed wrong, correct it with a flag
    below; --dry-run lets you look first. Every file is checked to its end before any row is stored. If the import is
    interrupted, run it again.

    \b
    Example:
      zoomsvd import pump.csv --store plant.zsvd --stream pump-1
      zoomsvd import may.csv june.csv --store plant.zsvd --stream fan --timezone Europe/Berlin
      zoomsvd import history.csv --store home.zsvd --stream home --interval 1m
    """
    from ...files import importing

    _check_one_of(stream, stream_from)

    def destination(name: str) -> _Destination:
        return _Destination(store_path, name, config.settings_for(name) | settings)

    # With --stream, the stream's own settings say how to read the files. Otherwise the files first name the streams.
    named = destination(stream) if stream else None
    more = {"stream_from": stream_from, **(named.file_settings if named else _only(settings, _FILE_SETTINGS))}
    tables = files.read_each(**more)
    by_stream = _by_stream(tables, stream)
    targets = [named] if named else [destination(name) for name in by_stream]
    for target in targets:
        target.take(by_stream[target.name])
    if not as_json:
        print_accounts(tables)
    with _snapshot_if_any(store_path) as snapshot:
        for target in targets:
            if not target.exists:
                _check_new_stream(target.name, target.settings, target.tables)
            target.jobs = importing.prepare(snapshot, target.name, target.tables, overlap, target.is_gridded)
    if not dry_run:
        _run(store_path, targets, overlap)
    _print_outcome(stream, targets, files.choices | more if dry_run else None, as_json)


class _Destination:
    """A stream that files go into, which need not exist yet."""

    def __init__(self, store_path: Path, name: str, given: dict[str, Any]) -> None:
        from ...storage import catalog, imports
        from ...store import Store

        with _snapshot_if_any(store_path) as snapshot:
            known = catalog.find(snapshot, name) if snapshot else None
            self._units = imports.load_units(snapshot, known) if snapshot and known else {}
        if known:
            with Store(store_path, readonly=True) as store:  # stream() refuses settings that differ
                store.stream(name, **_only(given, given.keys() - _FILE_SETTINGS))
        self.name, self.given, self.exists = name, given, known is not None
        self.settings = known.settings if known else Settings.checked(**given)
        self.is_gridded = bool(self.settings.interval)
        self.file_settings = {
            "time_unit": given.get("time_unit") or self.settings.time_unit,
            "missing": tuple(dict.fromkeys((*given.get("missing", ()), *self.settings.missing))),
        }
        self.tables: list[Table] = []
        self.jobs: list[Job] = []
        self.n_rows_gained = 0

    def take(self, tables: "list[Table]") -> None:
        from ...files.row_checks import drop_unaligned
        from ...files.units import in_same_units

        self.tables = list(in_same_units(tables, self._units))
        if self.is_gridded:
            drop_unaligned(tables)


def _only(settings: dict[str, Any], keys: Collection[str]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key in keys}


def _check_one_of(stream: str | None, stream_from: str | None) -> None:
    if stream and stream_from:
        raise click.UsageError("Give only one of --stream and --stream-from")
    if not stream and not stream_from:
        raise click.UsageError("Missing option '--stream'.")


def _by_stream(tables: "Sequence[Table]", stream: str | None) -> "dict[str, list[Table]]":
    found: dict[str, list[Table]] = {}
    for table in tables:
        found.setdefault(stream or str(table.stream), []).append(table)
    return found


def _run(store_path: Path, targets: list[_Destination], overlap: str) -> None:
    from ...files import importing
    from ...storage import catalog
    from ...storage.ranges import Span, StreamReader
    from ...store import Store
    from ...times import EARLIEST, LATEST

    def n_rows(name: str) -> int:
        with store._database.read() as snapshot:
            return StreamReader(snapshot, catalog.require(snapshot, name)).count(Span(EARLIEST, LATEST + 1))

    with Store(store_path) as store:
        for target in targets:
            if not target.exists:
                store.stream(target.name, **target.given)
        try:
            for target in targets:
                n_before = n_rows(target.name) if target.is_gridded else 0
                with progress("Importing", sum(job.table.n_rows for job in target.jobs)) as advance:
                    importing.run(store._database, target.name, target.jobs, overlap, advance)
                n_added = sum(job.n_added for job in target.jobs)
                target.n_rows_gained = max(n_rows(target.name) - n_before, 0) if target.is_gridded else n_added
        except (ZoomSVDError, KeyboardInterrupt):
            if added := sum(job.n_added for target in targets for job in target.jobs):
                say(f"Stopped after {counted(added, 'row')}; the same command imports the rest.", err=True)
            raise


def _check_new_stream(stream: str, settings: Settings, tables: "Sequence[Table]") -> None:
    """Refuse or report settings that do not suit the files, before the stream is created with them."""
    if any(table.span is None for table in tables):
        settings.check_row_clock(stream)
    if patterns := settings.unused_patterns([sensor for table in tables for sensor in table.sensors]):
        say(f"warning: {unused_notice(patterns, stream)}", err=True)


def _print_outcome(
    stream: str | None, targets: list[_Destination], dry_flags: dict[str, Any] | None, as_json: bool
) -> None:
    """`dry_flags` are the flags of a dry run, and None for a real one."""
    from ..output.dry_run import first_rows, plan_as_flags, print_preview

    accounts, n_present = [], 0
    for target in targets:
        for job in target.jobs:
            if job.dropped_new:
                job.table.account.warnings.append(_NEVER_MERGED)
            if as_json or job.dropped_new:
                print_warnings([job.table], first=0 if as_json else -1)  # without --json, the others are printed
            accounts.append(account_as_json(job.table))
            if as_json and dry_flags:
                accounts[-1]["plan"] = plan_as_flags(job.table, dry_flags)
                accounts[-1]["first_rows"] = first_rows(job.table, target.settings)
        passed = sum(job.start + job.n_skipped for job in target.jobs)
        n_present += passed
        present = f"; it had {passed:,} already" if passed else ""
        if as_json:
            continue
        if dry_flags:
            if target is targets[0]:
                print_preview(target.tables[0], target.settings, dry_flags)
            say(f"A dry run: nothing was added to {target.name}{present}.")
        elif target.is_gridded:
            rows, lines = counted(target.n_rows_gained, "row"), sum(job.n_added for job in target.jobs)
            say(f"Imported {rows} into {target.name}, on its interval, from {lines:,} of the files' rows{present}.")
        else:
            say(f"Imported {counted(target.n_rows_gained, 'row')} into {target.name}{present}.")
    if as_json:
        n_added = sum(target.n_rows_gained for target in targets)
        outcome = {"stream": stream, "dry_run": bool(dry_flags), "n_added": n_added, "n_present": n_present}
        click.echo(json.dumps({**outcome, "files": accounts}))


@click.command()
@options.kafka()
@option("-t --topic TOPIC", "The topic to send to. It is created if it is missing.", required=True)
@_stream
@_stream_from
@file_config
@options.timeout
@_dry_run
@input_files()
@options.time_unit
@option("--missing VALUE", 'A value that means "no reading", as -9999; may repeat.', type=float, multiple=True)
@options.group(
    "grid",
    options.given,
    interval=option("--interval LENGTH", "Send one row for each such interval, as 1s, from readings that come apart."),
    hold=option("--hold LENGTH", "With an interval, how long a reading stands for its sensor.  [default: 1h]"),
    counters=option(
        "--counter PATTERN", "Send these sensors as rates a second; may repeat.", "counters", multiple=True
    ),
)
def publish(
    connection: "Connection",
    topic: str,
    stream: str | None,
    timeout: float,
    dry_run: bool,
    files: InputFiles,
    config: Config,
    grid: dict[str, Any],
    **choices: Any,
) -> None:
    """Send files' rows to a Kafka topic.

    Files are read as by import, and checked to their end before any row is sent. Rows in Kafka need times. If a file
    has none, give the true ones with --start and --rate; otherwise its rows get the time of sending.

    \b
    Example:
      zoomsvd publish pump.csv -b localhost:9092 -t sensors --stream pump-1
    """
    from ...files.gridding import on_grid
    from ...files.row_checks import drop_unaligned
    from ...files.table import joined
    from ...files.units import in_same_units
    from ...kafka.publisher import Publisher
    from ..output.dry_run import print_preview

    _check_one_of(stream, choices["stream_from"])
    settings = Settings.checked(**grid)
    tables = files.read_each(**choices)
    parts = {name: list(in_same_units(each, {})) for name, each in _by_stream(tables, stream).items()}
    if settings.interval:
        drop_unaligned(tables)
    print_accounts(tables)
    by_stream = {name: on_grid(each, grid) if settings.derives_rows else joined(each) for name, each in parts.items()}
    if dry_run:
        print_preview(tables[0], settings, files.choices | choices)
        say("A dry run: nothing was sent.")
        return
    with Publisher(connection.brokers, topic, config=connection.properties, timeout=timeout) as publisher:
        for name, table in by_stream.items():
            n_before = publisher.n_delivered
            _send(publisher, name, table)
            say(f"Published {counted(publisher.n_delivered - n_before, 'row')} of {name} to the topic {topic}.")


def _send(publisher: "Publisher", stream: str, table: "Table") -> None:
    from ...times import format_time

    if table.span is None:
        # The times differ, so that a range can end at any row. They are close, so that the next file comes later.
        now = time.time_ns() // 1000 * 1000
        table = table.clocked(now, Fraction(1000))
        say(f"Rows in Kafka need times, so these are 1 microsecond apart from {format_time(now)}.")
    n_before = publisher.n_delivered
    with progress("Publishing", table.n_rows) as advance:
        for times, rows in table.chunks():
            assert times is not None
            publisher.publish(stream, rows, times.view("datetime64[ns]"), table.sensors)
            advance(publisher.n_delivered - n_before)
        publisher.flush()

"""Tables into a stream, each row once: overlaps are refused or skipped, and an interrupted import goes on."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from xxhash import xxh3_128

from ..errors import BadRequestError, PrunedError
from ..settings import Settings
from ..storage import catalog
from ..storage.database import Database
from ..storage.erasures import load_erasures, without_erased
from ..storage.imports import ImportProgress, add_units, all_progress, forget, progress_of, rows_at
from ..storage.ranges import Span, StreamReader
from ..storage.readings import most_rows
from ..storage.regridding import settle
from ..storage.transaction import Snapshot, Transaction
from ..storage.writer import Writer, admitting
from ..times import format_time
from ..types import Ints
from .table import Chunk, Table, sliced

_MOST_VALUES = 2**22
_CURE = "give --overlap skip to import only the rest, or --overlap add to import every row, or use another stream"


@dataclass
class Job:
    """One file's import."""

    table: Table
    key: str
    found: ImportProgress | None = None  # the store's record under that key; no other process may change it meanwhile
    start: int = 0  # the rows before this one are in the stream already
    n_added: int = 0
    n_skipped: int = 0
    sensors_before: frozenset[str] = frozenset()  # the stream's sensors when this import began
    dropped_new: bool = False  # some skipped rows had values of sensors that the stream lacked


class _Checksum:
    """A checksum of a table's first rows. It does not depend on how they were cut into chunks."""

    def __init__(self, table: Table, n_rows: int) -> None:
        self._times, self._rows = xxh3_128(repr(table.sensors).encode()), xxh3_128()
        for chunk in sliced(table.chunks(), 0, n_rows) if n_rows else ():
            self.add(chunk)

    def add(self, chunk: Chunk) -> None:
        self._rows.update(np.ascontiguousarray(chunk.rows).data)
        if chunk.times is not None:
            self._times.update(np.ascontiguousarray(chunk.times).data)

    def value(self) -> bytes:
        return xxh3_128(self._times.digest() + self._rows.digest()).digest()


def prepare(
    snapshot: Snapshot | None, name: str, tables: Sequence[Table], overlap: str, gridded: bool = False
) -> list[Job]:
    """Find where each table's import starts, or refuse it, before anything is written.

    `snapshot` is None if there is no store yet. `overlap` is "refuse", "skip" or "add". On a `gridded` stream,
    one with an interval, files that have no sensor in common do not overlap, as they fill the same rows.
    """
    stored = catalog.find(snapshot, name) if snapshot else None
    definition = stored or catalog.Definition(name, 0, Settings())
    for table in tables:
        definition = admitting(definition, table.sensors, len(table.sensors), table.span is not None)
    jobs = _jobs(tables, overlap, gridded)
    if not snapshot or not stored:
        return jobs
    stream, records = StreamReader(snapshot, stored), all_progress(snapshot, stored)
    known = []
    for job in jobs:
        job.found = progress_of(snapshot, stored, job.key)
        known.append(_recognised(job, records))
        job.start = known[-1].done if known[-1] else 0
    # If only some files are in, the command was interrupted between two, or has been given more.
    repeated = all(job.start == job.table.n_rows for job in jobs)
    starts = {record.first_row for record in records if record not in known}
    for job, record in zip(jobs, known, strict=True):
        grown = record is not None and record.done == record.total < job.table.n_rows
        if repeated or grown:
            if overlap == "refuse":
                which = f"the first {job.start:,} rows" if grown else "all the rows"
                raise BadRequestError(f"{name!r:.200} has {which} of {job.table.account.file} already; {_CURE}")
            job.start = 0 if overlap == "add" else job.start
        elif overlap != "add" and not job.table.span and job.found and job.found.done > job.start:
            raise BadRequestError(
                f"{job.table.account.file} was imported into {name!r:.200} before, but read in another way; read it "
                "as then, use another stream, or give --overlap add"
            )
        elif overlap != "add" and not job.table.span and not record and _Checksum(job.table, 1).value() in starts:
            raise BadRequestError(
                f"{job.table.account.file} starts like a file that {name!r:.200} has, and may be a shorter or changed "
                "copy; without times it cannot be told which rows are new, so give --overlap add if all are"
            )
        elif overlap == "refuse" and job.table.span and job.start < job.table.n_rows:
            _refuse_stored(stream, job, *job.table.span)
    return jobs


def _jobs(tables: Sequence[Table], overlap: str, gridded: bool) -> list[Job]:
    """A job for each table, in order of time so that no rows come late. Overlaps between the tables are checked."""
    jobs: dict[str, Job] = {}
    twins = _twins(tables) if overlap != "add" else {}
    ordered = sorted(tables, key=lambda table: table.span or ())
    latest: dict[str, Table] = {}  # the last table that had each sensor; without a grid, all count as one
    for table in ordered:
        key, twin, sensors = table.digest, twins.get(id(table)), table.sensors if gridded else [""]
        earlier = filter(None, map(latest.get, sensors))
        crossed = next((one for one in earlier if one.span and table.span and table.span[0] <= one.span[1]), None)
        latest |= dict.fromkeys(sensors, table)
        if overlap == "refuse" and (other := twin or crossed):
            raise BadRequestError(f"the rows of {table.account.file} overlap those of {other.account.file}; {_CURE}")
        while key in jobs:
            key += "+"
        if not twin:
            jobs[key] = Job(table, key)
    return list(jobs.values())


def _twins(tables: Sequence[Table]) -> dict[int, Table]:
    """Find tables without times that are the start of another table. Maps the id of each to that other table."""
    untimed = sorted((table for table in tables if not table.span), key=lambda table: -table.n_rows)
    alike: dict[bytes, list[Table]] = {}
    twins = {}
    for table in untimed if len(untimed) > 1 else ():
        longer = alike.setdefault(_Checksum(table, untimed[-1].n_rows).value(), [])
        own = _Checksum(table, table.n_rows).value() if longer else None
        if twin := next((other for other in longer if _Checksum(other, table.n_rows).value() == own), None):
            twins[id(table)] = twin
        else:
            longer.append(table)
    return twins


def _recognised(job: Job, records: list[ImportProgress]) -> ImportProgress | None:
    """The record of an earlier import of this file, or else of the import that stored most of its first rows."""
    table = job.table
    first_row = _Checksum(table, 1).value()
    alike = [record for record in records if record.first_row == first_row and record.done <= table.n_rows]
    alike.sort(key=lambda record: (record == job.found, record.done), reverse=True)
    return next((record for record in alike if _Checksum(table, record.done).value() == record.rows_done), None)


def _refuse_stored(stream: StreamReader, job: Job, first: int, last: int) -> None:
    """Refuse the job if the stream has rows within the span of those that remain to be imported."""
    if job.start:
        (times, _), *_ = sliced(job.table.chunks(), job.start - 1, job.start)
        assert times is not None
        first = int(times[0]) + 1
    sensors = set(stream.definition.current_names(job.table.sensors))
    merges = stream.definition.settings.interval and (job.start or sensors.isdisjoint(stream.definition.sensors))
    if first <= last and not merges and (count := stream.count(Span(first, last + 1))):
        raise BadRequestError(
            f"{job.table.account.file} would overlap {count:,} of the rows of {stream.definition.name!r:.200}, between "
            f"{format_time(first)} and {format_time(last)}; {_CURE}"
        )
    for erasure in load_erasures(stream.snapshot, stream.definition):
        if erasure.overlaps(first, last) and not sensors.isdisjoint(erasure.sensors or sensors):
            erased = f"a range that was erased from {stream.definition.name!r:.200}"
            raise BadRequestError(f"{job.table.account.file} overlaps {erased}; {_CURE}")


def run(database: Database, name: str, jobs: list[Job], overlap: str, advance: Callable[[int], None]) -> None:
    """Import the jobs. Each chunk is committed together with the progress, so an interrupted import can go on.

    `advance` is told how many rows have been dealt with.
    """
    # Files that are added once more lose their records together, so that this import too can be finished later.
    if again := [job for job in jobs if job.found and job.found.done > job.start]:
        database.write(partial(_forget, name, again))
        for job in again:
            job.found = None
    done = 0
    for job in jobs:
        with database.read() as snapshot:
            definition = catalog.require(snapshot, name)
        job.sensors_before = frozenset(definition.sensors)
        checksum, first_row = _Checksum(job.table, job.start), _Checksum(job.table, 1).value()
        progress = ImportProgress(job.start, job.table.n_rows, first_row, checksum.value())
        for chunk, turns in _remaining(job, overlap == "skip", definition.settings):
            checksum.add(chunk)
            after = progress._replace(done=progress.done + len(chunk.rows), rows_done=checksum.value())
            added = database.write(partial(_store, name, job, chunk, turns, after))
            job.found = progress = after
            job.n_added, job.n_skipped = job.n_added + added, job.n_skipped + len(chunk.rows) - added
            advance(done + progress.done)
        done += job.table.n_rows
    settle(database, name)


def _forget(name: str, jobs: list[Job], transaction: Transaction) -> None:
    definition = catalog.require(transaction, name)
    for job in jobs:
        forget(transaction, definition, job.key)


def _remaining(job: Job, with_turns: bool, settings: Settings) -> Iterator[tuple[Chunk, Ints | None]]:
    """The chunks still to import, and each row's turn: how many of the file's rows before it have its time."""
    done, last, run_length = 0, None, 0
    for times, rows in _bounded(job.table.chunks(), settings) if job.start < job.table.n_rows else ():
        turns = None
        if times is not None and with_turns:
            turns = np.arange(len(times)) - times.searchsorted(times) + run_length * (times == last)
            last, run_length = times[-1], int(turns[-1]) + 1
        rest = slice(max(job.start - done, 0), None)
        done += len(rows)
        if done > job.start:
            yield Chunk(None if times is None else times[rest], rows[rest]), None if turns is None else turns[rest]


def _bounded(chunks: Iterable[Chunk], settings: Settings) -> Iterator[Chunk]:
    """Halve chunks until each fits in a transaction. On a grid, one reading may be held for thousands of rows."""
    for times, rows in chunks:
        n_values = rows.size if times is None else most_rows(settings, times) * rows.shape[1]
        if times is not None and len(rows) > 1 and n_values > _MOST_VALUES + rows.size:
            yield from _bounded(map(Chunk, np.array_split(times, 2), np.array_split(rows, 2)), settings)
        else:
            yield Chunk(times, rows)


def _store(
    name: str, job: Job, chunk: Chunk, turns: Ints | None, after: ImportProgress, transaction: Transaction
) -> int:
    """Write a chunk and the progress after it, and return the number of rows added. `turns` means skip stored rows."""
    (times, rows), definition = chunk, catalog.require(transaction, name)
    if progress_of(transaction, definition, job.key) != job.found:
        raise BadRequestError(f"another process is importing {job.table.account.file} too; let that one finish")
    if times is not None and turns is not None:
        try:
            if definition.settings.interval:  # a reading that comes again changes nothing, and its row may lack it
                new = np.ones(len(times), bool)
            else:  # with a coarse clock several rows have one time, and only as many are skipped as the stream has
                new = turns >= rows_at(StreamReader(transaction, definition), times)
        except PrunedError:
            raise PrunedError(
                f"{job.table.account.file} overlaps rows that were pruned, so it cannot be told which of its rows are "
                "new; cut those off the file, or give --overlap add"
            ) from None
        names = definition.current_names(job.table.sensors)
        unknown = [column for column, sensor in enumerate(names) if sensor not in job.sensors_before]
        job.dropped_new |= not np.isnan(rows[~new][:, unknown]).all()
        times, rows = without_erased(load_erasures(transaction, definition), times[new], rows[new], names)
    if len(rows):
        catalog.drop_hidden(transaction, name)  # a rebuild that is under way would lose these rows
        writer = Writer(transaction)
        slot = writer.admit(name, job.table.sensors, rows.shape[1], definition.settings, timed=times is not None)
        writer.append(slot, slot.stream.state.next_row + np.arange(len(rows)) if times is None else times, rows)
        writer.flush()
        units = job.table.account.units
        add_units(transaction, definition, {sensor: units[sensor] for sensor in job.table.sensors if sensor in units})
    after.save(transaction, definition, job.key)
    return len(rows)

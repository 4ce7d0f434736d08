"""From a scanned file to its rows, as the plan says: times put in UTC, events dropped, lines sorted, tags pivoted."""

from collections import Counter
from collections.abc import Callable, Iterator
from copy import deepcopy

import numpy as np

from ..errors import TooLargeError
from ..limits import MAX_VALUE
from ..storage.readings import BAD_QUALITY
from ..types import Ints
from .arranging import TimedLines, count_steps, in_order, pivoted
from .plan import Plan
from .row_checks import RowChecks
from .scan import Scan
from .series import Series
from .table import Account, Chunk, Table, distinct, sliced
from .tally import NO_LABEL
from .time.zones import ends_repeated_hour, given_zone, has_unclear_name, second_passes, to_utc

MAX_STREAMS = 256  # each takes a pass over the file's values


def build_tables(plan: Plan, scan: Scan, digest: str, max_values: int | None) -> list[Table]:
    """A table for each stream. Its rows are gone through once here, to count them and to look for doubtful ones."""
    series = Series(plan, scan)
    if len(series.streams) > MAX_STREAMS:
        raise TooLargeError(f"it names {len(series.streams):,} streams, and one file may have {MAX_STREAMS}; split it")
    times = [scan.spool.put(utc) for utc in _in_utc(plan, scan, series)] if plan.time.parts else []

    def table_of(stream: str | None) -> Table:
        account, slots = deepcopy(scan.account), series.slots(stream)
        sensors = tuple(distinct(list(series.streams[stream].values())))
        source = _rows(plan, scan, series, times, slots, account)
        most = 2**62 if max_values is None else max_values // len(sensors)
        checks = RowChecks(plan, sensors)
        for chunk in sliced(source(), 0, most):
            account.gaps += _make_gaps(chunk, plan)
            checks.add(chunk)
        account.skipped_lines = +account.skipped_lines  # drops the counts of zero
        account.warnings += checks.warnings()

        def chunks() -> Iterator[Chunk]:
            for chunk in sliced(source(), 0, most):
                _make_gaps(chunk, plan)
                yield chunk

        table = Table(sensors, checks.n_rows, checks.n_gaps, checks.span, chunks, account, plan, digest, stream)
        return table.clocked(plan.time.origin or 0, plan.time.step * 10**9) if plan.time.step else table

    return list(map(table_of, series.streams))


def _rows(
    plan: Plan, scan: Scan, series: Series, times: list[Callable[[], Ints]], slots: Ints, account: Account
) -> Callable[[], Iterator[Chunk]]:
    """A function that gives one stream's rows, in order of time."""
    if not times:
        return lambda: (Chunk(None, values) for values in series.readings())
    events, has_sensor = [column.index for column in plan.columns if column.marks_events], np.max(slots, axis=1) >= 0

    def lines() -> Iterator[TimedLines]:
        n_events = 0
        parts = zip(times, series.numbers(), series.readings(), scan.labels(events), strict=True)
        for load, numbers, values, notes in parts:
            found, wanted = TimedLines(load(), numbers, values), has_sensor[numbers]
            if events:
                is_event = wanted & (notes.to_numpy() != NO_LABEL).any(axis=1) & np.isnan(values).all(axis=1)
                n_events, wanted = n_events + int(is_event.sum()), wanted & ~is_event
            if wanted.any():
                yield found if wanted.all() else found.take(wanted)
        if n_events:
            account.skipped_lines["event"] = n_events

    if plan.tags or plan.stream is not None:
        long = in_order(lines, slots.shape[1], scan.spool)
        return lambda: (chunk for part in long() for chunk in pivoted(part, slots))
    ordered = lines
    if count_steps(load() for load in times).down:
        account.notes.append("Its lines are not in order of time, and were sorted.")
        ordered = in_order(lines, slots.shape[1], scan.spool)
    return lambda: (Chunk(part.times, part.values) for part in ordered())


def _in_utc(plan: Plan, scan: Scan, series: Series) -> Iterator[Ints]:
    """The lines' times in UTC. Those in the hour that comes twice in autumn are first decided all together."""
    order, zone = plan.time.date_order, given_zone(plan.time.zone or "UTC")

    def readings() -> Iterator[tuple[Ints, Ints, Ints]]:
        for written, zoned in zip(scan.times(order), scan.zoned(), strict=True):
            earlier, later = written.copy(), written.copy()
            earlier[~zoned], later[~zoned] = to_utc(written[~zoned], zone)
            yield written, earlier, later

    if zone.utcoffset(None) is not None:  # a fixed offset
        yield from (earlier for _, earlier, _ in readings())
        return
    repeated = [
        np.array([written, numbers, later])[:, earlier != later]
        for (written, earlier, later), numbers in zip(readings(), series.numbers(), strict=True)
    ]
    local, numbers, in_second_pass = np.hstack(repeated)
    steps = count_steps(scan.times(order))
    second, doubts = second_passes(local, numbers, zone, descending=steps.down > steps.up)
    # Only one of the two passes is called CST, and the lines of the other name their offset.
    if scan.unclear_zone and len(named := in_second_pass[~ends_repeated_hour(local, zone)]):
        second, doubts = ends_repeated_hour(local, zone) | has_unclear_name(int(named[0]), zone), []
    scan.account.warnings += doubts
    for _, earlier, later in readings():
        twice = np.flatnonzero(earlier != later)
        moved, second = twice[second[: len(twice)]], second[len(twice) :]
        earlier[moved] = later[moved]
        yield earlier


def _make_gaps(chunk: Chunk, plan: Plan) -> Counter[str]:
    """Turn the `missing` numbers, and those too large to store, into gaps. Returns how many there were of each."""
    found = {f"beyond {MAX_VALUE:g} in size, which cannot be stored": np.abs(chunk.rows) > MAX_VALUE}
    if plan.missing:
        with np.errstate(over="ignore"):  # a float32 file has -999.9 as -999.900024
            narrowed = np.array(plan.missing, np.float32)
        # A code too small for float32 becomes 0 there, and must not take the true zeros with it.
        found["that --missing names"] = np.isin(chunk.rows, [*plan.missing, *narrowed[narrowed != 0].tolist()])
    for marked in found.values():
        chunk.rows[marked] = BAD_QUALITY
    return Counter({why: int(np.count_nonzero(marked)) for why, marked in found.items()})

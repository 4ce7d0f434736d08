"""From a scanned file to its rows, as the plan says: times put in UTC, events dropped, lines sorted, tags pivoted."""

from collections.abc import Callable, Iterator, Sequence
from unicodedata import normalize

import numpy as np
import pandas as pd

from ..limits import MAX_VALUE
from ..types import Ints
from .arranging import TimedLines, count_steps, in_order, pivoted
from .plan import EMPTY, SENSOR, Plan
from .scan import Scan
from .sentinels import Sentinels
from .table import Chunk, Table, check_width, distinct, sliced
from .tally import NO_LABEL
from .time.zones import given_zone, has_unclear_name, second_passes, to_utc


def build_table(plan: Plan, scan: Scan, digest: str, max_values: int | None) -> Table:
    """Go through the rows once, to count them and to add warnings to the account. The table can give them again."""
    rows, account = _ChunkBuilder(plan, scan), scan.account
    sensors = rows.sensors()
    source = rows.timed() if plan.time.parts else rows.untimed
    most = 2**62 if max_values is None else max_values // len(sensors)

    def chunks() -> Iterator[Chunk]:
        return _with_gaps(sliced(source(), 0, most), plan.missing)

    n_rows = n_gaps = n_repeats = 0
    span: tuple[int, int] | None = None
    sentinels = Sentinels(len(sensors))
    for times, values in chunks():
        n_rows += len(values)
        n_gaps += int(np.count_nonzero(np.isnan(values)))
        sentinels.add(values)
        if times is not None:
            n_repeats += int(np.count_nonzero(times[1:] == times[:-1]) + bool(span and span[1] == times[0]))
            span = span[0] if span else int(times[0]), int(times[-1])
    account.skipped_lines = +account.skipped_lines  # drops the counts of zero
    account.warnings += sentinels.warnings(sensors)
    if n_repeats:
        account.warnings.append(
            f"{n_repeats:,} of its rows repeat a time, and all were kept. If clocks went back, give --timezone; if "
            "several devices share the file, --tag-column."
        )
    table = Table(sensors, n_rows, n_gaps, span, chunks, account, plan, digest)
    return table.clocked(plan.time.origin or 0, plan.time.step * 10**9) if plan.time.step else table


class _ChunkBuilder:
    """Puts a scan's columns together as rows. In long format, a series is one combination of tags."""

    def __init__(self, plan: Plan, scan: Scan) -> None:
        self._plan, self._scan, self._account = plan, scan, scan.account
        self._values = [column.index for column in plan.with_role(SENSOR)]
        self._events = [column.index for column in plan.columns if column.marks_events]
        for index in self._values:
            self._account.status_words.update(scan.tallies[index].words)
        self._series = pd.DataFrame()  # a line for each, in the order of their first appearance
        for labels in scan.labels(plan.tags) if plan.tags else ():
            self._series = pd.concat([self._series, labels]).drop_duplicates()
            check_width(len(self._series) * len(self._values))

    def sensors(self) -> tuple[str, ...]:
        """Their names. Unnamed columns are numbered; an empty one keeps its number, as the next file may fill it."""
        numbered = enumerate(self._plan.with_role(SENSOR, EMPTY))
        names = distinct([column.name or f"s{number}" for number, column in numbered if column.role == SENSOR])
        if not self._plan.tags:
            return tuple(names)
        labels = [[*self._scan.tallies[index].labels, "untagged"] for index in self._plan.tags]  # NO_LABEL is -1
        tags = [".".join(map(list.__getitem__, labels, codes)) for codes in self._series.to_numpy().tolist()]
        names = distinct(tags if len(names) == 1 else [f"{tag}.{name}" for tag in tags for name in names])
        spellings: dict[str, str] = {}
        for name in names:
            if (other := spellings.setdefault(normalize("NFKC", name).casefold().strip(". "), name)) != name:
                self._account.warnings.append(
                    f"The tags {other!r} and {name!r} are spelled alike, but are two sensors."
                )
                break
        return tuple(names)

    def untimed(self) -> Iterator[Chunk]:
        return (Chunk(None, values) for values in self._scan.values(self._values))

    def timed(self) -> Callable[[], Iterator[Chunk]]:
        """A function that gives the rows in order of time."""
        scan = self._scan
        times = [scan.spool.put(utc) for utc in self._in_utc()]

        def lines() -> Iterator[TimedLines]:
            n_events = 0
            parts = zip(
                times, self._series_numbers(), scan.values(self._values), scan.labels(self._events), strict=True
            )
            for load, series, values, notes in parts:
                found = TimedLines(load(), series, values)
                if self._events:
                    is_event = (notes.to_numpy() != NO_LABEL).any(axis=1) & np.isnan(values).all(axis=1)
                    found = found.take(~is_event)
                    n_events += int(is_event.sum())
                if len(found.times):
                    yield found
            if n_events:
                self._account.skipped_lines["event"] = n_events

        if self._plan.tags:
            long = in_order(lines, len(self._values), scan.spool)
            return lambda: (chunk for part in long() for chunk in pivoted(part, len(self._series)))
        ordered = lines
        if count_steps(load() for load in times).down:
            self._account.notes.append("Its lines are not in order of time, and were sorted.")
            ordered = in_order(lines, len(self._values), scan.spool)
        return lambda: (Chunk(part.times, part.values) for part in ordered())

    def _series_numbers(self) -> Iterator[Ints]:
        """For each line, the number of its series; 0 in a file without tags."""
        for labels in self._scan.labels(self._plan.tags):
            if self._plan.tags:
                yield pd.MultiIndex.from_frame(self._series).get_indexer(pd.MultiIndex.from_frame(labels))
            else:
                yield np.zeros(len(labels), np.int64)

    def _in_utc(self) -> Iterator[Ints]:
        """The lines' times in UTC. Those in the hour that comes twice in autumn are first decided all together."""
        scan, order, zone = self._scan, self._plan.time.date_order, given_zone(self._plan.time.zone or "UTC")

        def readings() -> Iterator[tuple[Ints, Ints, Ints]]:
            for written, zoned in zip(scan.times(order), scan.zoned(), strict=True):
                earlier, later = written.copy(), written.copy()
                earlier[~zoned], later[~zoned] = to_utc(written[~zoned], zone)
                yield written, earlier, later

        if zone.utcoffset(None) is not None:  # a fixed offset
            yield from (earlier for _, earlier, _ in readings())
            return
        repeated = [
            np.array([written, series, later])[:, earlier != later]
            for (written, earlier, later), series in zip(readings(), self._series_numbers(), strict=True)
        ]
        local, series, in_second_pass = np.hstack(repeated)
        if scan.unclear_zone:  # only one of the two passes is called CST, and lines of the other name their offset
            second = np.full(len(local), len(local) and has_unclear_name(int(in_second_pass[0]), zone), bool)
        else:
            steps = count_steps(scan.times(order))
            second, n_undecided = second_passes(local, series, descending=steps.down > steps.up)
            if n_undecided:
                self._account.warnings.append(
                    f"The order of the lines does not tell whether {n_undecided:,} of them came before or after the "
                    "clocks went back, so they were taken as before; if the logger's clock does not change, give "
                    "--timezone as an offset."
                )
        for _, earlier, later in readings():
            twice = np.flatnonzero(earlier != later)
            moved, second = twice[second[: len(twice)]], second[len(twice) :]
            earlier[moved] = later[moved]
            yield earlier


def _with_gaps(chunks: Iterator[Chunk], missing: Sequence[float]) -> Iterator[Chunk]:
    """Turn the `missing` numbers, and those too large to store, into gaps."""
    with np.errstate(over="ignore"):
        codes = [*missing, *np.array(missing, np.float32).tolist()]  # a float32 file has -999.9 as -999.900024
    for chunk in chunks:
        chunk.rows[~(np.abs(chunk.rows) <= MAX_VALUE)] = np.nan
        if codes:
            chunk.rows[np.isin(chunk.rows, codes)] = np.nan
        yield chunk

"""Reads a file from its bytes to a `Table`, step by step."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC
from fractions import Fraction
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np

from ..errors import BadRequestError, BadRowError, ZoomSVDError
from ..limits import MAX_VALUE
from . import arrays
from .anchor import Anchor
from .assembly import Assembly
from .choices import Choices, find_columns
from .columns import Column
from .delimited import read_text
from .opening import opened
from .scan import Scan
from .sentinels import Sentinels
from .sheet import Sheet, distinct
from .spool import Spool
from .table import Account, Chunk, Table, check_width, sliced
from .tags import find_tags, value_column
from .timing import Timing

Watch = Callable[[int, int], None]

_TYPED = {"parquet": arrays.read_parquet, "npy": arrays.read_npy, "npz": arrays.read_npz}


def read_table(path: Path, *, max_values: int | None = None, **choices: Any) -> Table:
    """Check a file, and describe it. With `max_values`, only as many of its first rows as hold that many are given."""
    return Reader(Choices(**choices)).read(path, max_values=max_values)


class Reader:
    """Reads files that follow one another: rows that --rate gives times go on from one file to the next."""

    def __init__(self, choices: Choices) -> None:
        self._choices = choices
        self._spool = Spool()
        self._n_clocked = 0

    def read(self, path: Path, watch: Watch = lambda done, total: None, max_values: int | None = None) -> Table:
        """`watch` is told how many of the file's bytes have been read."""
        account, choices = Account("standard input" if str(path) == "-" else str(path)), self._choices
        try:
            with opened(path, account) as file:
                typed = _TYPED.get(account.format)
                sheet = typed(file.content, choices) if typed else read_text(file.content, choices, account)
                reading = _Reading(sheet, choices, account, self._spool)
                reading.scan.run(lambda: watch(file.position(), file.size), max_values)
            table = replace(reading.table(max_values), digest=file.digest)
            sheet.release()
            return table if table.span else self._clocked(table, reading.timing.anchor)
        except ZoomSVDError as error:
            if str(error).startswith("cannot read"):
                raise
            joint = "," if re.match(r"(line|row) \d", str(error)) else ":"
            raise type(error)(f"{account.file}{joint} {error}") from None

    def _clocked(self, table: Table, anchor: Anchor) -> Table:
        choices, account = self._choices, table.account
        step = 1 / Fraction(str(choices.rate)) if choices.rate else None if choices.no_time else anchor.preamble.step()
        start = anchor.origin() if step else None
        if step is None or start is None:
            if choices.rate or choices.start is not None:
                raise BadRequestError("it has no times, so give --start and --rate together, or neither")
            if step:
                account.notes.append(
                    f"The preamble gives {float(1 / step):g} rows a second; --start makes times of it."
                )
            return table
        account.time_kind = f"{float(1 / step):g} rows a second{'' if choices.rate else ', as the preamble says'}"
        if choices.start is not None:
            start += int(self._n_clocked * step * 10**9)
            self._n_clocked += table.n_rows
        return table.clocked(start, step * 10**9)


class _Reading:
    def __init__(self, sheet: Sheet, choices: Choices, account: Account, spool: Spool) -> None:
        self._sheet, self._choices, self._account, self._spool = sheet, choices, account, spool
        self._chosen = find_columns("--sensor", choices.sensor, sheet.names)
        self._tags = find_columns("--tag-column", choices.tag_column, sheet.names)
        excluded = set(find_columns("--exclude", choices.exclude, sheet.names))
        self.timing = Timing(sheet, choices, account, {*excluded, *self._chosen, *self._tags})
        clock = self.timing.clock
        self._skipped = dict.fromkeys(self.timing.others, "another time") | dict.fromkeys(excluded, "excluded")
        taken = {*self._skipped, *(clock.columns if clock else ())}
        columns = [Column(sheet, index, index in self._tags) for index in range(len(sheet.names)) if index not in taken]
        self.scan = Scan(sheet, clock, columns, choices, account, spool)

    def table(self, max_values: int | None) -> Table:
        scan, clock, account = self.scan, self.timing.clock, self._account
        order = scan.date_order(self._order_hint(clock.columns)) if clock else ""
        values = [column for column in scan.columns if not self._skip(column)]
        tags = self._find_tags(order, values)
        values = [column for column in values if column not in tags]
        if tags and not self._chosen and (value := value_column(values)):
            self._skipped |= {column.index: "beside the values" for column in values if column is not value}
            values = [value]
        if not values:
            raise BadRowError("no column holds a sensor's numbers; check --separator and --decimal, or give --sensor")
        check_width(len(values))
        for column in values:
            self._check_marks(column)
            account.status_words.update(column.words)
        for column in tags:
            self._skipped.pop(column.index, None)
        account.tag_columns = [column.label for column in tags]
        account.skipped_columns = {self._sheet.label(index): why for index, why in sorted(self._skipped.items())}

        assembly = Assembly(scan, values, tags, account)
        sensors = tuple(assembly.sensors(self._names(values)))
        if tags and (alike := _alike(sensors)):
            account.warnings.append(f"The tags {alike[0]!r} and {alike[1]!r} are spelled alike, but are two sensors.")
        chunks: Callable[[], Iterator[Chunk]] = assembly.untimed
        if clock:
            if scan.all_zoned and not account.timezone:
                account.timezone_from = "values"
            chunks = assembly.timed(
                order, UTC if scan.all_zoned else self.timing.anchor.zone(clock.columns), self._spool
            )
        account.skipped_lines = +account.skipped_lines
        most = 2**62 if max_values is None else max_values // len(sensors)
        return _measured(sensors, lambda: _with_gaps(sliced(chunks(), 0, most), self._choices.missing), account)

    def _order_hint(self, columns: tuple[int, ...]) -> str | None:
        heading = " ".join(map(self._sheet.heading, columns)).lower()
        spelled = re.search(r"\b([dmytj])\1*[-/.]([dmt])\2*[-/.]([dytja])\3*\b", heading)
        return "".join(spelled.groups()).translate(str.maketrans("tja", "dyy")) if spelled else None

    def _skip(self, column: Column) -> bool:
        if self._chosen:
            why = None if column.index in self._chosen else "not chosen"
        elif column.is_text:
            why = "text"
            if column.hides_numbers:
                example = next(iter(column.words))
                self._account.warnings.append(
                    f"{column.label!r} was skipped as text, as {example!r:.40} is no plain number; if it is a sensor, "
                    "save its numbers alone."
                )
        elif column.is_identifier:
            why = "identifier"
        elif not column.n_numbers:
            why = "empty"
        else:
            why = "row counter" if len(self.scan.columns) > 1 and column.is_counter(self.scan.n_lines) else None
        if why:
            self._skipped[column.index] = why
        return bool(why)

    def _find_tags(self, order: str, values: list[Column]) -> list[Column]:
        if not self._tags:
            guess = order and values and not self._choices.wide
            return find_tags(self.scan, order, values, self._account) if guess else []
        if not order:
            raise BadRequestError("--tag-column needs times, to tell which lines make a row; give --time-column")
        tags = [column for index in self._tags for column in self.scan.columns if column.index == index]
        if len(tags) < len(self._tags) or any(column.is_full for column in tags):
            raise BadRequestError("--tag-column names the time, an excluded column, or one with too many tags")
        return tags

    def _check_marks(self, column: Column) -> None:
        if column.doubtful and not self._choices.decimal:
            line, cell = column.doubtful
            mark = f"mark in {cell!r} of {column.label!r:.60}"
            if column.foreign or not self._sheet.decimal:
                cause = f"the {mark} may part thousands or decimals; give --decimal . or --decimal ,"
                raise self._sheet.fault(line, cause)
            self._account.notes.append(f"The {mark} was taken to part thousands; --decimal says otherwise.")
        if column.foreign and self._sheet.decimal:
            self._account.warnings.append(
                f"{column.label!r:.60} has numbers with another decimal mark than {self._sheet.decimal!r}, and "
                "they were read by it; if its cells are no numbers, give --exclude."
            )

    def _names(self, values: list[Column]) -> list[str]:
        """Unnamed sensors are numbered. An empty column keeps its number, as the next file may fill it."""
        counted = [c for c in self.scan.columns if c in values or self._skipped.get(c.index) == "empty"]
        numbers = {column.index: number for number, column in enumerate(counted)}
        return distinct([column.name or f"s{numbers[column.index]}" for column in values])


def _alike(names: Sequence[str]) -> tuple[str, str] | None:
    seen: dict[str, str] = {}
    for name in names:
        if (other := seen.setdefault(normalize("NFKC", name).casefold().strip(". "), name)) != name:
            return other, name
    return None


def _with_gaps(chunks: Iterator[Chunk], missing: Sequence[float]) -> Iterator[Chunk]:
    with np.errstate(over="ignore"):
        codes = [*missing, *np.array(missing, np.float32).tolist()]  # a float32 file has -999.9 as -999.900024
    for chunk in chunks:
        chunk.rows[~(np.abs(chunk.rows) <= MAX_VALUE)] = np.nan
        if codes:
            chunk.rows[np.isin(chunk.rows, codes)] = np.nan
        yield chunk


def _measured(sensors: tuple[str, ...], chunks: Callable[[], Iterator[Chunk]], account: Account) -> Table:
    n_rows = n_gaps = n_repeats = 0
    ends: list[int] = []
    sentinels = Sentinels(len(sensors))
    for times, rows in chunks():
        n_rows += len(rows)
        n_gaps += int(np.count_nonzero(np.isnan(rows)))
        sentinels.add(rows)
        if times is not None:
            n_repeats += int(np.count_nonzero(times[1:] == times[:-1])) + (ends[-1:] == [times[0]])
            ends = [ends[0] if ends else int(times[0]), int(times[-1])]
    account.warnings += sentinels.warnings(sensors)
    if n_repeats:
        account.warnings.append(
            f"{n_repeats:,} of its rows repeat a time, and all were kept. If clocks went back, give --timezone; if "
            "several devices share the file, --tag-column."
        )
    return Table(sensors, n_rows, n_gaps, (ends[0], ends[1]) if ends else None, chunks, account)

"""The flags that say how to read files."""

import codecs
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import BadRequestError
from . import options
from .options import flag, option
from .output.file_accounts import ORDERS, SEPARATORS, print_accounts
from .output.terminal import progress
from .typed_times import file_start

if TYPE_CHECKING:
    from ..files import Table


@dataclass(frozen=True)
class InputFiles:
    """The files of a command line, with its flags for them."""

    paths: Sequence[Path]
    choices: dict[str, Any]

    def read_joined(self, *, max_values: int | None = None, **more: Any) -> "Table":
        """Read the files, print how each was read, and return them as one table."""
        from ..files.table import joined
        from ..files.units import in_same_units

        tables = list(in_same_units(self.read_each(max_values=max_values, **more), {}))
        print_accounts(tables)
        return joined(tables)

    def read_each(self, *, max_values: int | None = None, **more: Any) -> "list[Table]":
        """A table for each file, or for each stream that a file names.

        `more` adds to the flags, and reading stops after about `max_values` values.
        """
        from ..files import read_tables
        from ..files.spool import Spool

        choices = self.choices | {name: value for name, value in more.items() if value is not None}
        spool, n_rows = Spool(), 0
        tables: list[Table] = []
        for file in self.paths:
            with progress(f"Reading {file.name}", unit="bytes") as watch:
                tables += read_tables(
                    file, max_values=max_values, spool=spool, watch=watch, rows_before=n_rows, **choices
                )
            table = tables[-1]
            n_rows += table.n_rows if table.plan.time.step else 0
            if (table.span is None) != (tables[0].span is None):
                timed, untimed = (each.account.file for each in sorted((tables[0], table), key=lambda t: not t.span))
                raise BadRequestError(f"{timed} has times and {untimed} has none; load them apart, into two streams")
            if max_values is not None and (max_values := max_values - table.n_rows * len(table.sensors)) < 10_000:
                break
        return tables


def _state(text: str) -> tuple[str, float]:
    word, _, number = text.rpartition("=")
    with suppress(ValueError):
        if word.strip() and math.isfinite(float(number)):
            return word.strip(), float(number)
    raise ValueError(f"need a word and its number, as in running=1, not {text!r:.60}")


def _unit(text: str) -> tuple[str, str]:
    pattern, equals, unit = text.rpartition("=")
    if not unit.strip():
        raise ValueError(f"need a unit, or a pattern and a unit as in 'Power*=W', not {text!r:.60}")
    return pattern if equals else "*", unit.strip()


def _separator(text: str) -> str:
    mark = SEPARATORS.get(text, text.replace("\\t", "\t"))
    if len(mark) != 1 or mark in '"\r\n' or mark.isalnum():
        raise ValueError(f"need one mark such as ';', or one of {', '.join(SEPARATORS)}")
    return mark


def _encoding(text: str) -> str:
    try:
        return codecs.lookup(text).name
    except LookupError:
        raise ValueError(f"{text!r} is not known; try cp1252, cp1251 or shift_jis") from None


def _input_files(
    paths: Sequence[Path], no_header: bool, day_first: bool, month_first: bool, year_first: bool, **given: Any
) -> InputFiles | None:
    orders = [order for order, chosen in zip(ORDERS, (day_first, month_first, year_first), strict=True) if chosen]
    for clash, flags in (
        (len(orders) > 1, "--day-first, --month-first and --year-first"),
        (no_header and given["header_line"], "--no-header and --header-line"),
        (given["no_time"] and given["time_column"], "--no-time and --time-column"),
        (given["no_time"] and given["time_per_sensor"], "--no-time and --time-per-sensor"),
        (given["wide"] and given["tag_column"], "--wide and --tag-column"),
    ):
        if clash:
            raise click.UsageError(f"Give only one of {flags}")
    if given["rate"] and given["start"] is None:
        raise click.UsageError("Give --start and --rate together")
    if (given["data_line"] or 2**63) <= (given["header_line"] or 0):
        raise click.UsageError("--data-line must come after --header-line")
    given |= {"date_order": next(iter(orders), None), "header_line": 0 if no_header else given["header_line"]}
    return InputFiles(paths, given) if paths else None


def input_files(*, required: bool = True) -> options.Decorator:
    """Adds FILE... and the flags that say how to read it. The command gets `files`, which is None without a file."""
    columns, line = partial(option, multiple=True), click.IntRange(1)
    return options.group(
        "files",
        _input_files,
        paths=click.argument(
            "paths", metavar="FILE..." if required else "[FILE...]", type=Path, nargs=-1, required=required
        ),
        sensor=columns("--sensor COLUMNS", "Take only these as sensors: names, patterns ('T_*') or numbers (2,5-9)."),
        include=columns("--include COLUMNS", "Take these too, though they look like counters, ids, times or text."),
        exclude=columns("--exclude COLUMNS", "Leave these columns out."),
        ignore=columns("--ignore PATTERN", "Leave out any columns and tags that match, as 'sun.*'."),
        time_column=columns(
            "--time-column --time-field COLUMNS", "The column with the time. If several, the date or year first."
        ),
        time_per_sensor=flag("--time-per-sensor", "Each sensor has the time column that stands beside it."),
        no_time=flag("--no-time", "No column holds the time."),
        time_format=option("--time-format FORMAT", "How times are written, such as '%d.%m.%Y %H:%M', or excel."),
        day_first=flag("--day-first", "Read 01/02/2026 as 1 February."),
        month_first=flag("--month-first", "Read 01/02/2026 as 2 January."),
        year_first=flag("--year-first", "Read 26/02/01 as 1 February 2026."),
        timezone=option("--timezone ZONE", "The zone of times that name none, such as Europe/Berlin or +01:00."),
        start=option("--start TIME", "For a file without dates: when its rows start.", type=file_start),
        rate=option("--rate HZ", "For a file without times: rows per second. Needs --start.", type=options.positive),
        tag_column=columns(
            "--tag-column --sensor-from COLUMNS", "If each line has one sensor's value: the column that names it."
        ),
        value_field=columns("--value-field COLUMNS", "With tags: the column that holds their values."),
        quality_field=option("--quality-field COLUMN", "The column that says whether a line's readings are good."),
        good=columns("--good VALUE", "A good quality, as 192; may repeat. Any other makes the readings gaps."),
        state=columns("--state WORD=NUMBER", "Read a word as a number, as running=1; may repeat.", type=_state),
        unit=columns("--unit [PATTERN=]UNIT", "For cells such as '1.2 kW': the unit to store, as W.", type=_unit),
        wide=flag("--wide", "Each sensor has its own column; do not look for a tag column."),
        sheet=option("--sheet NAME", "The sheet of a workbook, or the group of a TDMS file."),
        separator=option("--separator MARK", "The mark between fields, such as ';', tab or space.", type=_separator),
        decimal=option("--decimal", "The decimal mark.", type=click.Choice([".", ","])),
        encoding=option("--encoding NAME", "The text encoding, such as cp1251 or shift_jis.", type=_encoding),
        header_line=option("--header-line N", "The number of the line with the columns' names.", type=line),
        no_header=flag("--no-header", "No line holds the columns' names."),
        data_line=option("--data-line N", "The number of the line with the first row.", type=line),
        names=option("--names A,B,...", "Give the columns these names, from the first on.", type=options.name),
        bad_lines=option(
            "--bad-lines",
            "What to do with a line that has too many or too few fields, or no readable time.  [default: stop]",
            type=click.Choice(["stop", "skip", "pad"]),
            default="stop",
        ),
    )

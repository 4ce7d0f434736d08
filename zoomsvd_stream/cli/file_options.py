"""The flags that say how to read files, and the account of how they were read."""

import codecs
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import BadRequestError
from . import options
from .options import flag, option
from .output.terminal import counted, progress, say
from .typed_times import file_start

if TYPE_CHECKING:
    from ..files import Table

_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " ", "pipe": "|"}
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_ZONE_SOURCES = {
    "flag": "",
    "header": ", as the header says",
    "preamble": ", as the preamble says",
    "default": ", as the file names none (see --timezone)",
}
_LAYOUT_KEYS = ("format", "compression", "encoding", "separator", "decimal", "header_line", "data_line")
_LISTED = 60


@dataclass(frozen=True)
class InputFiles:
    """The files of a command line, with its flags for them."""

    paths: Sequence[Path]
    choices: dict[str, Any]

    def read_joined(self, *, max_values: int | None = None, **more: Any) -> "Table":
        """Read the files, print how each was read, and return them as one table."""
        from ..files.table import joined

        tables = self.read_each(max_values=max_values, **more)
        print_accounts(tables)
        return joined(tables)

    def read_each(self, *, max_values: int | None = None, **more: Any) -> "list[Table]":
        """A table for each file. `more` adds to the flags, and reading stops after about `max_values` values."""
        from ..files import read_table
        from ..files.spool import Spool

        choices = self.choices | {name: value for name, value in more.items() if value is not None}
        spool, tables, n_rows = Spool(), [], 0
        for file in self.paths:
            with progress(f"Reading {file.name}", unit="bytes") as watch:
                table = read_table(file, max_values=max_values, spool=spool, watch=watch, rows_before=n_rows, **choices)
            tables.append(table)
            n_rows += table.n_rows if table.plan.time.step else 0
            if (table.span is None) != (tables[0].span is None):
                timed, untimed = (each.account.file for each in sorted((tables[0], table), key=lambda t: not t.span))
                raise BadRequestError(f"{timed} has times and {untimed} has none; load them apart, into two streams")
            if max_values is not None and (max_values := max_values - table.n_rows * len(table.sensors)) < 10_000:
                break
        return tables


def _separator(text: str) -> str:
    mark = _SEPARATORS.get(text, text.replace("\\t", "\t"))
    if len(mark) != 1 or mark in '"\r\n' or mark.isalnum():
        raise ValueError(f"need one mark such as ';', or one of {', '.join(_SEPARATORS)}")
    return mark


def _encoding(text: str) -> str:
    try:
        return codecs.lookup(text).name
    except LookupError:
        raise ValueError(f"{text!r} is not known; try cp1252, cp1251 or shift_jis") from None


def _input_files(
    paths: Sequence[Path], no_header: bool, day_first: bool, month_first: bool, year_first: bool, **given: Any
) -> InputFiles | None:
    orders = [order for order, chosen in zip(_ORDERS, (day_first, month_first, year_first), strict=True) if chosen]
    for clash, flags in (
        (len(orders) > 1, "--day-first, --month-first and --year-first"),
        (no_header and given["header_line"], "--no-header and --header-line"),
        (given["no_time"] and given["time_column"], "--no-time and --time-column"),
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
        exclude=columns("--exclude COLUMNS", "Leave these columns out."),
        time_column=columns("--time-column COLUMNS", "The column with the time. If several, the date or year first."),
        no_time=flag("--no-time", "No column holds the time."),
        time_format=option("--time-format FORMAT", "How times are written, such as '%d.%m.%Y %H:%M', or excel."),
        day_first=flag("--day-first", "Read 01/02/2026 as 1 February."),
        month_first=flag("--month-first", "Read 01/02/2026 as 2 January."),
        year_first=flag("--year-first", "Read 26/02/01 as 1 February 2026."),
        timezone=option("--timezone ZONE", "The zone of times that name none, such as Europe/Berlin or +01:00."),
        start=option("--start TIME", "For a file without dates: when its rows start.", type=file_start),
        rate=option("--rate HZ", "For a file without times: rows per second. Needs --start.", type=options.positive),
        tag_column=columns("--tag-column COLUMNS", "If each line has one sensor's value: the column that names it."),
        wide=flag("--wide", "Each sensor has its own column; do not look for a tag column."),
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


def account_as_json(table: "Table") -> dict[str, Any]:
    """The plan and the account, as `--json` prints them."""
    from ..times import format_time

    first, last = map(format_time, table.span) if table.span else (None, None)
    plan, account = table.plan, table.account
    return {
        "file": account.file,
        "sensors": table.sensors,
        "n_rows": table.n_rows,
        "n_gaps": table.n_gaps,
        "first_time": first,
        "last_time": last,
        **{key: getattr(plan, key) or None for key in _LAYOUT_KEYS},
        "decimal": plan.decimal or "." if plan.separator else None,
        "time_columns": plan.labels(plan.time.columns),
        "time_kind": plan.time.description,
        "date_order": plan.time.date_order,
        "timezone": plan.time.zone,
        "timezone_from": plan.time.zone_from,
        "tag_columns": plan.labels(plan.tags),
        "skipped_columns": plan.skipped,
        **vars(account),
    }


def print_accounts(tables: "Sequence[Table]") -> None:
    """Print how each file was read, leaving out what it has in common with the file before it."""
    before: list[str] = []
    for table in tables:
        size = f"{counted(table.n_rows, 'row')} of {counted(len(table.sensors), 'sensor')}"
        say(f"Read {table.account.file}: {size}, {counted(table.n_gaps, 'gap')}.")
        lines = [f"  {label:<8} {text}" for label, text in _account(table) if text]
        say(*(line for line in lines if line not in before))
        before = lines
        print_warnings([table])


def print_warnings(tables: "Sequence[Table]", first: int = 0) -> None:
    """Print each file's warnings, from the index `first` on."""
    for table in tables:
        for warning in table.account.warnings[first:]:
            say(f"warning: {table.account.file}: {warning}", err=True)


def _account(table: "Table") -> Iterator[tuple[str, str]]:
    """The label and text of each line of a file's account. The text is empty if there is nothing to say."""
    from ..times import format_time

    plan, rule, account = table.plan, table.plan.time, table.account
    layout = [plan.compression, plan.encoding or plan.format]
    if plan.separator:
        marks = {mark: f"{name}s" for name, mark in _SEPARATORS.items()}
        layout += [
            f"separated by {marks.get(plan.separator, repr(plan.separator))}",
            "decimal comma" if plan.decimal == "," else None,
            f"names on line {plan.header_line}" if plan.header_line else "no header",
            f"rows from line {plan.data_line}" if plan.data_line != (plan.header_line or 0) + 1 else None,
        ]
    yield "format", ", ".join(filter(None, layout))
    if table.span:
        source = f" in {' + '.join(map(repr, plan.labels(rule.columns)))}" if rule.columns else ""
        order = f", {_ORDERS[rule.date_order]}" if rule.date_order else ""
        yield "time", f"{rule.description}{source}{order}"
        zone = rule.zone_from
        yield "zone", f"{rule.zone}{_ZONE_SOURCES[zone]}" if zone in _ZONE_SOURCES else "given by the times"
        yield "span", f"{format_time(table.span[0])} to {format_time(table.span[1])}"
    else:
        yield "time", "no column; rows are numbered (see --time-column, or --start and --rate)"
    yield "tags", " + ".join(map(repr, plan.labels(plan.tags))) + " (long format; see --wide)" * bool(plan.tags)
    yield "sensors", _listed(table.sensors)
    skipped = plan.skipped
    for why in dict.fromkeys(skipped.values()):
        yield "skipped", f"{_listed([name for name, one in skipped.items() if one == why])} ({why})"
    yield "left out", ", ".join(counted(count, f"{why} line") for why, count in account.skipped_lines.items())
    yield "words", _words(account.status_words)
    yield from (("note", note) for note in account.notes)


def _listed(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name) if "," in name else name for name in names[:_LISTED])
    return f"{shown} and {len(names) - _LISTED:,} more" if len(names) > _LISTED else shown


def _words(words: Counter[str]) -> str:
    """Says which words, such as "Bad Input", stood where numbers should be."""
    commonest = ", ".join(f"{word[:30]!r} ({count:,})" for word, count in words.most_common(5))
    return commonest and f"{words.total():,} in place of numbers, read as gaps: {commonest}{', ...' * (len(words) > 5)}"

"""The flags that say how to read files, and the account of how they were read."""

import codecs
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from . import options
from .output.terminal import counted, printable, progress, say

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

    files: Sequence[Path]
    choices: dict[str, Any]

    def __call__(self, *, max_values: int | None = None, **more: Any) -> "Table":
        """All the files as one table, having said how each was read."""
        from ..files.table import joined

        tables = self.tables(max_values=max_values, **more)
        tell(tables)
        return joined(tables)

    def tables(self, *, max_values: int | None = None, **more: Any) -> "list[Table]":
        from ..errors import BadRequestError
        from ..files import read_table
        from ..files.spool import Spool

        choices = self.choices | {name: value for name, value in more.items() if value is not None}
        spool, tables, n_rows = Spool(), [], 0
        for file in self.files:
            with progress(f"Reading {file.name}", unit="bytes") as watch:
                table = read_table(file, max_values=max_values, spool=spool, watch=watch, rows_before=n_rows, **choices)
            tables.append(table)
            n_rows += table.n_rows if table.plan.time.step else 0
            if (table.span is None) != (tables[0].span is None):
                timed, untimed = sorted((tables[0], table), key=lambda table: table.span is None)
                raise BadRequestError(
                    f"{timed.account.file} has times and {untimed.account.file} has none; load them apart"
                )
            if max_values is not None and (max_values := max_values - table.n_rows * len(table.sensors)) < 10_000:
                break
        return tables


def _separator(text: str) -> str:
    mark = _SEPARATORS.get(text, text.replace("\\t", "\t"))
    if len(mark) != 1 or mark in '"\r\n' or mark.isalnum():
        raise ValueError(f"need one mark, or one of {', '.join(_SEPARATORS)}")
    return mark


def _encoding(text: str) -> str:
    try:
        return codecs.lookup(text).name
    except LookupError:
        raise ValueError(f"{text!r} is not known; try cp1252, cp1251 or shift_jis") from None


def _input_files(
    files: Sequence[Path], no_header: bool, day_first: bool, month_first: bool, year_first: bool, **given: Any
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
    return InputFiles(files, given) if files else None


def _columns(flag: str, text: str) -> options.Decorator:
    return click.option(flag, metavar="COLUMNS", multiple=True, help=text)


def _flag(flag: str, text: str) -> options.Decorator:
    return click.option(flag, is_flag=True, help=text)


def reading(*, required: bool = True) -> options.Decorator:
    """FILE... and how to read them. Gives `read`, which is None without a file."""
    line = click.IntRange(1)
    return options.group(
        "read",
        _input_files,
        files=click.argument(
            "files", metavar="FILE..." if required else "[FILE...]", type=Path, nargs=-1, required=required
        ),
        sensor=_columns("--sensor", "Only these are sensors: names, patterns such as 'T_*', or numbers such as 2,5-9."),
        exclude=_columns("--exclude", "These are not sensors."),
        time_column=_columns("--time-column", "The time, or its parts from the year or the date down."),
        no_time=_flag("--no-time", "No column is the time."),
        time_format=click.option("--time-format", metavar="FORMAT", help="As '%d.%m.%Y %H:%M', or excel."),
        day_first=_flag("--day-first", "01/02/2026 is in February."),
        month_first=_flag("--month-first", "01/02/2026 is in January."),
        year_first=_flag("--year-first", "26/02/01 is in 2026."),
        timezone=click.option("--timezone", metavar="ZONE", help="Of times without one: Europe/Berlin, or +01:00."),
        start=click.option(
            "--start", metavar="TIME", type=options.time_value, help="When rows without dates start, or count from."
        ),
        rate=click.option("--rate", metavar="HZ", type=options.positive, help="With --start: rows a second."),
        tag_column=_columns("--tag-column", "Long format: these say which sensor a line belongs to."),
        wide=_flag("--wide", "Not long format: every line is a row."),
        separator=click.option("--separator", metavar="MARK", type=_separator, help="Between fields: ';', tab, space."),
        decimal=click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
        encoding=click.option("--encoding", metavar="NAME", type=_encoding, help="As cp1251 or shift_jis."),
        header_line=click.option("--header-line", metavar="N", type=line, help="The line with the columns' names."),
        no_header=_flag("--no-header", "No line has names."),
        data_line=click.option("--data-line", metavar="N", type=line, help="The line with the first row."),
        names=click.option(
            "--names", metavar="A,B,...", type=options.name, help="Name the columns, from the first on."
        ),
        bad_lines=click.option(
            "--bad-lines",
            type=click.Choice(["stop", "skip", "pad"]),
            default="stop",
            help="For lines with too many or too few fields, or no readable time.  [default: stop]",
        ),
    )


def document(table: "Table") -> dict[str, Any]:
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


def tell(tables: "Sequence[Table]") -> None:
    """What a file has in common with the one before it is not said again."""
    before: list[str] = []
    for table in tables:
        size = f"{counted(table.n_rows, 'row')} of {counted(len(table.sensors), 'sensor')}"
        say(f"Read {table.account.file}: {size}, {counted(table.n_gaps, 'gap')}.")
        lines = [f"  {label:<8} {text}" for label, text in _account(table) if text]
        for line in lines:
            if line not in before:
                say(line)
        before = lines
        warn([table])


def warn(tables: "Sequence[Table]", first: int = 0) -> None:
    for table in tables:
        for warning in table.account.warnings[first:]:
            click.echo(printable(f"warning: {table.account.file}: {warning}"), err=True)


def _account(table: "Table") -> Iterator[tuple[str, str]]:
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
    commonest = ", ".join(f"{word[:30]!r} ({count:,})" for word, count in words.most_common(5))
    return commonest and f"{words.total():,} in place of numbers, read as gaps: {commonest}{', ...' * (len(words) > 5)}"

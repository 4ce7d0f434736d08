"""How a file was read, for people and for programs."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from ...escaping import listed
from .terminal import counted, say

if TYPE_CHECKING:
    from ...files import Table

SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": " ", "pipe": "|"}
ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_ZONE_SOURCES = {
    "flag": "",
    "header": ", as the header says",
    "preamble": ", as the preamble says",
    "default": ", as the file names none (see --timezone)",
}
_LAYOUT_KEYS = ("format", "maker", "compression", "encoding", "separator", "decimal", "header_line", "data_line")
_LISTED = 60


def account_as_json(table: "Table") -> dict[str, Any]:
    """The plan and the account, as `--json` prints them."""
    from ...times import format_time

    first, last = map(format_time, table.span) if table.span else (None, None)
    plan, account = table.plan, table.account
    return {
        "file": account.file,
        **({"stream": table.stream} if table.stream else {}),
        "sensors": table.sensors,
        "n_rows": table.n_rows,
        "n_gaps": table.n_gaps,
        "first_time": first,
        "last_time": last,
        **{key: getattr(plan, key) or None for key in _LAYOUT_KEYS},
        **({"sheet": plan.sheet} if plan.sheet else {}),
        **({"format": "xlsx", "encoding": None, "separator": None} if plan.is_workbook else {}),
        "decimal": plan.decimal or "." if plan.separator else None,
        "time_columns": plan.labels(plan.time.columns),
        "time_kind": plan.time.description,
        "date_order": plan.time.date_order,
        "timezone": plan.time.zone,
        "timezone_from": plan.time.zone_from,
        "tag_columns": [] if plan.pairs else plan.labels(plan.tags),
        "time_per_sensor": bool(plan.pairs),
        "skipped_columns": plan.skipped,
        **vars(account),
    }


def print_accounts(tables: "Sequence[Table]") -> None:
    """Print how each file was read, leaving out what it has in common with the file before it."""
    before: list[str] = []
    for table in tables:
        size = f"{counted(table.n_rows, 'row')} of {counted(len(table.sensors), 'sensor')}"
        stream = f" for {table.stream}" if table.stream else ""
        say(f"Read {table.account.file}{stream}: {size}, {counted(table.n_gaps, 'gap')}.")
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
    from ...times import format_time

    plan, rule, account = table.plan, table.plan.time, table.account
    layout = [plan.maker and f"{plan.maker} export", plan.compression, plan.encoding or plan.format]
    if plan.is_workbook:
        layout[-1] = f"Excel workbook, sheet {plan.sheet!r}"
    elif plan.sheet:
        layout.append(f"group {plan.sheet!r}")
    if plan.separator:
        marks = {mark: f"{name}s" for name, mark in SEPARATORS.items()}
        layout += [
            None if plan.is_workbook else f"separated by {marks.get(plan.separator, repr(plan.separator))}",
            "decimal comma" if plan.decimal == "," else None,
            f"names on line {plan.header_line}" if plan.header_line else "no header",
            f"rows from line {plan.data_line}" if plan.data_line != (plan.header_line or 0) + 1 else None,
        ]
    yield "format", ", ".join(filter(None, layout))
    if table.span:
        source = f" in {' + '.join(map(repr, plan.labels(rule.columns)))}" if rule.columns else ""
        source = " in a column for each sensor" if plan.pairs else source
        order = f", {ORDERS[rule.date_order]}" if rule.date_order else ""
        yield "time", f"{rule.description}{source}{order}"
        zone = rule.zone_from
        yield "zone", f"{rule.zone}{_ZONE_SOURCES[zone]}" if zone in _ZONE_SOURCES else "given by the times"
        yield "span", f"{format_time(table.span[0])} to {format_time(table.span[1])}"
    else:
        yield "time", "no column; rows are numbered (see --time-column, or --start and --rate)"
    if plan.tags and not plan.pairs:
        yield "tags", " + ".join(map(repr, plan.labels(plan.tags))) + " (long format; see --wide)"
    for column in plan.with_role("quality"):
        yield "quality", f"{column.label!r}, where good is {' or '.join(plan.good)}"
    yield "sensors", _listed(table.sensors)
    yield "units", _listed([f"{sensor} in {unit}" for sensor, unit in account.units.items() if sensor in table.sensors])
    yield "states", ", ".join(f"{word!r} is {number:g}" for word, number in account.states.items())
    skipped = plan.skipped
    for why in dict.fromkeys(skipped.values()):
        names = [name for name, one in skipped.items() if one == why]
        n_numbers = sum(account.skipped_numbers.get(name, 0) for name in names)
        cure = f", with {counted(n_numbers, 'number')} that --include keeps" if n_numbers else ""
        yield "skipped", f"{_listed(names)} ({why}){cure}"
    for why in dict.fromkeys(account.skipped_tags.values()):
        names = [name for name, one in account.skipped_tags.items() if one == why]
        cure = "; see --state" if why == "text" else ""
        yield "skipped", f"the tags {_listed(names)} ({why}{cure})"
    yield "left out", ", ".join(counted(count, f"{why} line") for why, count in account.skipped_lines.items())
    yield "words", _words(account.status_words)
    yield from (("gaps", f"{counted(count, 'number')} {why}") for why, count in account.gaps.items())
    yield from (("note", note) for note in account.notes)


def _listed(names: Sequence[str]) -> str:
    return listed([repr(name) if "," in name else name for name in names], _LISTED)


def _words(words: Counter[str]) -> str:
    """Says which words, such as "Bad Input", stood where numbers should be."""
    commonest = ", ".join(f"{word[:30]!r} ({count:,})" for word, count in words.most_common(5))
    more = ", ..." if len(words) > 5 else ""
    return commonest and f"{words.total():,} in place of numbers, read as gaps: {commonest}{more}; see --state"

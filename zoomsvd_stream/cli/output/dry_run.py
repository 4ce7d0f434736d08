"""What a dry run shows: a file's first rows as they would be stored, and its plan as the flags that would set it."""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import EmptyRangeError
from ...files.detect.time_rule import ORDER_FLAGS
from ...files.gridding import on_grid
from ...files.plan import EXCLUDED, QUALITY, SENSOR, Plan
from ...files.table import Chunk, Table, sliced
from ...monitoring.baseline import grid_of
from ...settings import Settings
from ...times import format_time
from .terminal import say

_ROWS, _SENSORS = 5, 6


def first_rows(table: Table, settings: Settings) -> dict[str, Any]:
    """The first `times` and `rows`, with None for a gap. They are as read, without the loss from compression."""
    times, rows = _on_grid(table, settings) if settings.derives_rows else _joined(sliced(table.chunks(), 0, _ROWS))
    return {
        "times": None if times is None else list(map(format_time, times.tolist())),
        "rows": [[None if np.isnan(value) else value for value in row] for row in rows.tolist()],
    }


def _joined(chunks: Iterable[Chunk]) -> Chunk:
    times, rows = zip(*chunks, strict=True)
    return Chunk(None if times[0] is None else np.concatenate(times), np.concatenate(rows))


def _on_grid(table: Table, settings: Settings) -> Chunk:
    """The rows that the readings of the first few intervals make."""
    interval, n_readings = settings.interval or 1, 0
    places: list[int] = []
    for times, _ in table.chunks():
        assert times is not None
        # A counter's first reading makes no row, so one more interval is taken than is shown.
        places = np.union1d(places, times // interval).astype(int).tolist()[: _ROWS + 1]
        n_wanted = int(np.count_nonzero(times // interval <= places[-1]))
        n_readings += n_wanted
        if n_wanted < len(times):
            break
    start = replace(table, n_rows=n_readings, chunks=lambda: sliced(table.chunks(), 0, n_readings))
    with suppress(EmptyRangeError):
        return _joined(sliced(on_grid([start], grid_of(settings, table.sensors)).chunks(), 0, _ROWS))
    return Chunk(np.empty(0, np.int64), np.empty((0, len(table.sensors))))


def plan_as_flags(table: Table, given: dict[str, Any]) -> dict[str, Any]:
    """The `[files]` table of a --config file: the flags that were `given`, and one for each guess."""
    plan, rule, account = table.plan, table.plan.time, table.account
    flags: dict[str, Any] = {"sheet": plan.sheet}
    if plan.separator:
        if not plan.is_workbook:
            flags |= {"encoding": plan.encoding, "separator": plan.separator, "decimal": plan.decimal}
        flags |= {"header-line": plan.header_line, "no-header": not plan.header_line, "data-line": plan.data_line}
    flags |= {"time-column": _named(plan, rule.columns), "time-per-sensor": bool(plan.pairs)}
    flags |= {"no-time": not table.span, "time-unit": rule.unit if rule.factor == 1 else None}
    flags |= {"time-format": "excel" if "spreadsheet day" in dict(rule.parts).values() else None}
    flags |= {name: order in (rule.date_order, given.get("date_order")) for order, name in ORDER_FLAGS.items()}
    if not plan.pairs:
        flags |= {"tag-column": _named(plan, plan.tags), "wide": not plan.tags}
        flags |= {"value-field": _named(plan, plan.values), "good": plan.good, "ignore": plan.ignore}
        flags |= {"quality-field": "".join(_named(plan, [column.index for column in plan.with_role(QUALITY)]))}
        if not given.get("sensor"):
            sensors = [column.index for column in plan.with_role(SENSOR) if column.index not in plan.values]
            skipped = [c.index for c in plan.columns if c.label in account.skipped_numbers or c.role == EXCLUDED]
            flags |= {"include": _named(plan, sensors), "exclude": _named(plan, skipped)}
    flags["unit"] = [f"{sensor}={unit}" for sensor, unit in (*plan.units, *account.units.items())]
    flags["state"] = [f"{word}={number!r}" for word, number in plan.states]
    for key, value in given.items():
        name = key.replace("_", "-")
        if key not in ("date_order", "header_line") and value != "stop" and not flags.get(name):
            flags[name] = value
    # A start of 0 is a choice, unlike any other false value.
    return {name: value for name, value in flags.items() if value or (name == "start" and value is not None)}


def _named(plan: Plan, indices: Iterable[int]) -> list[str]:
    return [plan.columns[index].name or str(index + 1) for index in indices]


def print_preview(table: Table, settings: Settings, given: dict[str, Any]) -> None:
    first, shown = first_rows(table, settings), table.sensors[:_SENSORS]
    more = f", in {len(shown)} of its {len(table.sensors):,} sensors" if len(shown) < len(table.sensors) else ""
    say("", f"The first rows of {table.account.file}{more}:")
    labels = first["times"] or map(str, range(len(first["rows"])))
    cells = (["gap" if value is None else f"{value:.12g}" for value in row[:_SENSORS]] for row in first["rows"])
    lines = [["time" if table.span else "row", *shown], *([one, *row] for one, row in zip(labels, cells, strict=True))]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    say(*("  " + "  ".join(map(str.rjust, line, widths)) for line in lines))
    say("", "Its plan. Save these lines for --config, to read other files in the same way:", "  [files]")
    # JSON's text, numbers and lists are TOML's too.
    flags = plan_as_flags(table, given)
    say(*(f"  {name} = {json.dumps(value, ensure_ascii=False)}" for name, value in flags.items()), "")

"""The role of each column: the time, a sensor, a tag, or skipped for some reason."""

import re
from dataclasses import replace

import numpy as np

from ...errors import BadRequestError, BadRowError
from .. import words
from ..arranging import count_steps
from ..cells import read_number, split_unit
from ..plan import EMPTY, EXCLUDED, OTHER_TIME, SENSOR, TAG, TIME, Column, Plan
from ..scan import Scan
from ..table import check_width
from ..tally import NO_LABEL, Tally
from .candidates import Candidate
from .choices import Choices, find_columns
from .head import Head
from .tags import FEW_WORDS, find_tags, is_text, value_column
from .time_columns import find_time

_NOT_CHOSEN = "not chosen"
_NUMBER_INSIDE = re.compile(r"[^\d]{0,12}\d+[.,]\d+[^\d]{0,12}|[-+]?\d+ ?[^\d]{1,6}")
_ROWS_OF_A_COUNTER = 20


def draft(plan: Plan, head: Head) -> Plan:
    """Add the time rule, and the roles that the flags and the first lines tell."""
    choices, names = head.choices, [column.full_name for column in head.columns]
    chosen = set(find_columns("--sensor", choices.sensor, names))
    tags = find_columns("--tag-column", choices.tag_column, names)
    excluded = find_columns("--exclude", choices.exclude, names)
    rule, other_times = find_time(head, barred={*chosen, *tags, *excluded})
    roles = (
        dict.fromkeys(other_times, OTHER_TIME) | dict.fromkeys(rule.columns, TIME) | dict.fromkeys(excluded, EXCLUDED)
    )
    columns = []
    for column in head.columns:
        role = roles.get(column.index, _NOT_CHOSEN if chosen and column.index not in chosen else SENSOR)
        columns.append(_planned(column, role, is_tag=column.index in tags))
    return replace(plan, columns=tuple(columns), tags=tuple(tags), time=rule)


def _planned(column: Candidate, role: str, is_tag: bool) -> Column:
    name, sample = column.full_name, column.cells[:20]
    units = {split[1] if (split := split_unit(cell)) else "" for cell in sample if cell.lstrip("+-")[:1].isdigit()}
    unit = units.pop() if len(units) == 1 else ""
    wordy = not unit and 2 * sum(not read_number(cell, ".") for cell in sample) > len(sample)
    # Tags may be numbers, so any column that may turn out to hold tags keeps its labels.
    labelled = is_tag or wordy or _has_identifier_name(name) or words.is_named(name, words.WHAT)
    return Column(column.index, name, role, unit, labelled)


def complete(plan: Plan, scan: Scan, choices: Choices) -> Plan:
    """Decide by the whole file which of the parsed columns are sensors, and which are tags."""
    roles = {tally: tally.column.role if choices.sensor else _role(tally, scan) for tally in scan.tallies.values()}
    values = [tally for tally, role in roles.items() if role == SENSOR]
    tags = _tags(plan, scan, values, choices)
    values = [tally for tally in values if tally not in tags]
    if tags and not choices.sensor and (value := value_column(values)):
        roles |= {tally: "beside the values" for tally in values if tally is not value}
        values = [value]
    if not values:
        raise BadRowError("no column holds a sensor's numbers; check --separator and --decimal, or give --sensor")
    check_width(len(values))
    for tally in values:
        _check_decimal_marks(tally, scan, choices)
    events = [] if tags else _event_columns(scan, values)
    columns = list(plan.columns)
    for tally, role in (roles | dict.fromkeys(tags, TAG)).items():
        columns[tally.index] = replace(tally.column, role=role, marks_events=tally.index in events)
    return replace(plan, columns=tuple(columns), tags=tuple(tally.index for tally in tags))


def _role(tally: Tally, scan: Scan) -> str:
    """SENSOR, or the reason why the column is not one."""
    if is_text(tally):
        n_with_numbers = sum(bool(_NUMBER_INSIDE.fullmatch(word)) for word in tally.words)
        if FEW_WORDS < len(tally.words) < 2 * n_with_numbers:  # as when the unit changes
            scan.account.warnings.append(
                f"{tally.label!r} was skipped as text, as {next(iter(tally.words))!r:.40} is not a plain number; if it "
                "is a sensor, save its numbers alone."
            )
        return "text"
    if len(tally.labels) == 1 and _has_identifier_name(tally.name):
        return "identifier"
    if not tally.n_numbers:
        return EMPTY
    return "row counter" if len(scan.tallies) > 1 and _is_row_counter(tally, scan) else SENSOR


def _has_identifier_name(name: str) -> bool:
    return bool(words.IDENTIFIER.fullmatch(name)) or words.is_named(name, words.WHERE)


def _is_row_counter(tally: Tally, scan: Scan) -> bool:
    """Whole numbers that count. The less the column's name says so, the more strictly they must count."""
    named = words.is_named(tally.name, words.ROW_NUMBER)
    hinted = tally.name == "#" or words.is_named(tally.name, words.MAYBE_ROW_NUMBER)
    if not (named or hinted or tally.index == 0) or tally.n_numbers < scan.n_lines:
        return False
    if not all((np.isfinite(part) & (part == np.floor(part))).all() for part in scan.values([tally.index])):
        return False
    if tally.index == 0 and tally.name in ("", "#") and any(column.name for column in scan.plan.columns):
        return True
    steps, n_steps = count_steps(part[:, 0] for part in scan.values([tally.index])), scan.n_lines - 1
    if named:
        return max(steps.up, steps.down_by_one) >= 0.9 * n_steps
    if hinted:
        return max(steps.up_by_one, steps.down_by_one) >= 0.9 * n_steps > 0
    return scan.n_lines >= _ROWS_OF_A_COUNTER and steps.up_by_one == n_steps


def _tags(plan: Plan, scan: Scan, values: list[Tally], choices: Choices) -> list[Tally]:
    if not plan.tags:
        guess = plan.time.parts and values and not choices.wide
        return find_tags(scan, plan.time.date_order, values) if guess else []
    if not plan.time.parts:
        raise BadRequestError("--tag-column needs times, to tell which lines make a row; give --time-column")
    if any(index not in scan.tallies or scan.tallies[index].is_full for index in plan.tags):
        raise BadRequestError("--tag-column names the time, an excluded column, or one with too many tags")
    return [scan.tallies[index] for index in plan.tags]


def _check_decimal_marks(tally: Tally, scan: Scan, choices: Choices) -> None:
    """Check the decimal mark that the first lines suggested against the rest of a column."""
    decimal = scan.plan.decimal
    if tally.doubtful and not choices.decimal:
        line, cell = tally.doubtful
        mark = f"mark in {cell!r} of {tally.label!r:.60}"
        if tally.foreign or not decimal:
            cause = f"the {mark} may separate thousands or decimals; give --decimal . or --decimal ,"
            raise BadRowError(f"{scan.plan.place} {line}: {cause}")
        scan.account.notes.append(f"The {mark} was taken to separate thousands; if it does not, give --decimal.")
    if tally.foreign and decimal:
        scan.account.warnings.append(
            f"{tally.label!r:.60} has numbers with another decimal mark than {decimal!r}, and was read with that "
            "other mark; if its cells are not numbers, give --exclude."
        )


def _event_columns(scan: Scan, values: list[Tally]) -> list[int]:
    """The text columns that are empty beside most readings. A logger writes its events there."""
    texts = [index for index, tally in scan.tallies.items() if is_text(tally) and tally.n_words < scan.n_lines]
    if not texts:
        return []
    n_beside, n_readings = np.zeros(len(texts)), 0
    for numbers, labels in zip(scan.values([tally.index for tally in values]), scan.labels(texts), strict=True):
        has_readings = ~np.isnan(numbers).all(axis=1)
        n_beside += (labels.to_numpy()[has_readings] != NO_LABEL).sum(axis=0)
        n_readings += int(has_readings.sum())
    return [index for index, count in zip(texts, n_beside, strict=True) if 2 * count < n_readings]

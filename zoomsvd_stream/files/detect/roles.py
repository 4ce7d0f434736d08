"""The role of each column: the time, a sensor, a tag, or skipped for some reason."""

import re
from dataclasses import replace

import numpy as np

from ...errors import BadRequestError, BadRowError
from ...patterns import matches
from .. import words
from ..arranging import count_steps
from ..cells import conversion, read_number, split_unit
from ..formats.annotated import INFLUX
from ..plan import EMPTY, EXCLUDED, OTHER_TIME, PAIRED, QUALITY, SENSOR, TAG, TIME, USED, Column, Plan
from ..scan import Scan
from ..table import check_width
from ..tally import NO_LABEL, Tally
from .candidates import Candidate
from .choices import Choices, find_columns
from .decimal_marks import check_other_mark, check_thousands
from .head import Head
from .tags import FEW_WORDS, combinations, find_tags, is_text, needed_tags, value_column
from .time_columns import find_time

_NOT_CHOSEN, _UNTIMED = "not chosen", "empty, or without a time of its own"
_NUMBER_INSIDE = re.compile(r"[^\d]{0,12}\d+[.,]\d+[^\d]{0,12}|[-+]?\d+ ?[^\d]{1,6}")
_ROWS_OF_A_COUNTER = 20


def draft(plan: Plan, head: Head) -> Plan:
    """Add the time rule, the roles that the flags and the first lines tell, and what the flags say about cells."""
    choices, names = head.choices, [column.full_name for column in head.columns]
    values = find_columns("--value-field", choices.value_field, names)
    chosen = {*find_columns("--sensor", choices.sensor, names), *values}
    included = find_columns("--include", choices.include, names)
    tags = find_columns("--tag-column", choices.tag_column, names)
    stream = find_columns("--stream-from", filter(None, [choices.stream_from]), names)[:1]
    quality = find_columns("--quality-field", filter(None, [choices.quality_field]), names)
    excluded = find_columns("--exclude", choices.exclude, names)
    excluded += [index for index, name in enumerate(names) if any(matches(one, name) for one in choices.ignore)]
    if bool(quality) != bool(choices.good):
        raise BadRequestError("give --quality-field and --good together, as in --quality-field Quality --good 192")
    rule, other_times, pairs = find_time(head, barred={*chosen, *tags, *stream, *quality, *excluded})
    if (pairs or not rule.parts) and (tags or stream or (pairs and quality)):
        raise BadRequestError("--tag-column and the like need one time for each line; give --time-column")
    roles = dict.fromkeys(range(len(names)), _NOT_CHOSEN if choices.sensor else SENSOR)
    for role, indices in (
        (OTHER_TIME, other_times), (SENSOR, [*chosen, *included]), (TAG, [*tags, *stream]), (QUALITY, quality),
        (TIME, rule.columns), (EXCLUDED, excluded),
    ):  # fmt: skip
        roles |= dict.fromkeys(indices, role)
    columns = [_planned(column, roles[column.index]) for column in head.columns]
    plan = replace(
        plan, columns=tuple(columns), tags=tuple(tags), values=tuple(values), stream=next(iter(stream), None),
        time=rule, good=tuple(choices.good), ignore=tuple(choices.ignore), units=tuple(choices.unit),
        states=tuple((word.lower(), number) for word, number in choices.state), missing=tuple(choices.missing),
    )  # fmt: skip
    return _paired(plan, pairs) if pairs else plan


def _planned(column: Candidate, role: str) -> Column:
    name, sample = column.full_name, column.cells[:20]
    wordy = 2 * sum(not (read_number(cell, ".") or split_unit(cell)) for cell in sample) > len(sample)
    # Tags and qualities may be numbers, so any column that may turn out to hold them keeps its labels.
    named = _has_identifier_name(name) or words.is_named(name, words.WHAT, words.QUALITY)
    return Column(column.index, name, role, role in (TAG, QUALITY) or named or (wordy and not _is_value(name)))


def _is_value(name: str) -> bool:
    return words.is_named(name, words.VALUE)


def _paired(plan: Plan, times: dict[int, tuple[int, ...]]) -> Plan:
    """The plan for a file in which `times` gives each sensor's own columns of time."""
    pairs = {index: columns for index, columns in times.items() if plan.columns[index].role == SENSOR}
    used = {index for sensor, columns in pairs.items() for index in (sensor, *columns)}
    roles = {SENSOR: _UNTIMED}
    columns = [replace(c, role=PAIRED if c.index in used else roles.get(c.role, c.role)) for c in plan.columns]
    tag, value = Column(len(columns), "sensor", TAG, labelled=True), Column(len(columns) + 1, "value")
    plan = replace(plan, columns=(*columns, tag, value), tags=(tag.index,), values=(value.index,))
    # The last sensors may have fewer readings, and then the lines end early.
    return replace(plan, pairs=tuple(pairs.items()), min_fields=min(plan.min_fields, 2))


def complete(plan: Plan, scan: Scan, head: Head, given: Choices) -> Plan:
    """Decide by the whole file which of the parsed columns are sensors, and which are tags.

    The head's choices have the flags that the file's maker implies, besides the `given` ones.
    """
    choices = head.choices
    included = find_columns("--include", choices.include, [column.name for column in plan.columns[: plan.width]])
    guessed = [t for t in scan.tallies.values() if t.column.role == SENSOR and not choices.sensor]
    guessed = [tally for tally in guessed if tally.index not in (*included, *plan.values)]
    roles = {tally: _role(tally, scan) if tally in guessed else tally.column.role for tally in scan.tallies.values()}
    values = [tally for tally, role in roles.items() if role == SENSOR]
    tags = _tags(plan, scan, values, choices)
    if plan.maker == INFLUX and tags and not given.tag_column:
        roles |= dict.fromkeys((tag for tag in tags if tag.index != plan.stream), "a tag that names do not need")
        tags = needed_tags(scan, tags)
    values = [tally for tally in values if tally not in tags]
    own = [scan.tallies[index] for index in plan.values if index in scan.tallies]
    if tags and (value := own[0] if own else None if choices.sensor else value_column(values)):
        beside = [tally for tally in values if tally is not value and tally in guessed and _meets(tally, value, scan)]
        roles |= dict.fromkeys(beside, "beside the values")
        values = [tally for tally in values if tally not in beside]
        own = own or [tally for tally in values if _is_value(tally.name) or tally is value]
    elif plan.values and not tags:
        roles |= dict.fromkeys((tally for tally in values if tally in guessed), _NOT_CHOSEN)
        values = [tally for tally in values if tally not in guessed]
    if not values:
        raise BadRowError("no column holds a sensor's numbers; check --separator and --decimal, or give --sensor")
    check_width(len(values))
    for tally in values:
        check_other_mark(tally, scan, is_given=bool(choices.decimal))
    if not choices.decimal:
        check_thousands(values, scan, head.columns)
    events = [] if tags else _event_columns(scan, values)
    columns = list(plan.columns)
    for tally, role in (roles | dict.fromkeys(tags, TAG)).items():
        columns[tally.index] = replace(tally.column, role=role, marks_events=tally.index in events)
        if role not in USED and tally in guessed and tally.n_numbers:
            scan.account.skipped_numbers[tally.label] = tally.n_numbers
        if not plan.good and (role != SENSOR or (len(values) == 2 and value_column(values))) and role != TAG:
            _check_quality(tally, scan)
        if role == "text" and words.is_named(tally.name, words.UNIT_COLUMN):
            _check_unit_column(tally, tags, scan)
    for column in plan.with_role(OTHER_TIME, _UNTIMED):
        if head.columns[column.index].numbers:
            scan.account.skipped_numbers[column.label] = scan.n_lines
    own = own or (values if len(values) == 1 else [])
    return replace(plan, columns=tuple(columns), tags=_indices(tags), values=_indices(own) if tags else ())


def _indices(tallies: list[Tally]) -> tuple[int, ...]:
    return tuple(tally.index for tally in tallies)


def _meets(tally: Tally, value: Tally, scan: Scan) -> bool:
    """Whether a column says something about the values. One that is filled only where they are not has readings."""
    is_remark = words.is_named(tally.name, words.REMARK) or not tally.n_numbers
    return is_remark or any((~np.isnan(part)).all(axis=1).any() for part in scan.values([tally.index, value.index]))


def _role(tally: Tally, scan: Scan) -> str:
    """SENSOR, or the reason why the column is not one."""
    units, states = list(dict.fromkeys(tally.units.values())), dict(scan.plan.states)
    # In long format, one column has the values of all kinds of sensors, and each is judged by its own cells.
    is_values = _is_value(tally.name) and tally.n_numbers
    if is_values and (scan.plan.tags or any(words.is_named(one.name, words.WHAT) for one in scan.tallies.values())):
        return SENSOR
    if any(word.lower() in states for word in tally.words):
        return SENSOR
    if not scan.plan.units and any(conversion(unit, units[0]) is None for unit in units):
        if not words.is_named(tally.name, words.WHAT, words.WHERE):  # tags may be 1A and 1B
            scan.account.warnings.append(
                f"{tally.label!r:.60} was skipped, as it has units of several kinds ({', '.join(units[:5])}); to keep "
                "the values in one of them, give --unit."
            )
        return "text"
    if is_text(tally):
        n_with_numbers = sum(bool(_NUMBER_INSIDE.fullmatch(word)) for word in tally.words)
        if len(tally.words) < 2 * n_with_numbers and (len(tally.words) > FEW_WORDS or scan.n_lines <= FEW_WORDS):
            scan.account.warnings.append(
                f"{tally.label!r} was skipped as text, as {next(iter(tally.words))!r:.40} is not a plain number; if "
                "it is a sensor, name its unit with --unit, or save its numbers alone."
            )
        return "text"
    if len(tally.labels) == 1 and tally.n_numbers and _has_identifier_name(tally.name):
        return "identifier"
    if not tally.n_numbers:
        return SENSOR if tally.words else EMPTY
    return "row counter" if len(scan.tallies) > 1 and _is_row_counter(tally, scan) else SENSOR


def _check_unit_column(tally: Tally, tags: list[Tally], scan: Scan) -> None:
    units = combinations(scan, [*tags, tally])
    units = units[units[tally.index] != NO_LABEL]
    if len(units) > (units.groupby([tag.index for tag in tags]).ngroups if tags else 1):
        scan.account.warnings.append(
            f"One sensor's values have several units in {tally.label!r}, and were not converted. To make a sensor of "
            f"each unit, give --tag-column {','.join(column.label for column in [*tags, tally])!r}."
        )


def _check_quality(tally: Tally, scan: Scan) -> None:
    """Warn of a column that may mark some readings as bad. Systems differ too much in their codes to guess which."""
    is_poor = any(map(words.POOR_QUALITY.fullmatch, tally.words)) or (not tally.words and len(tally.labels) > 1)
    if is_poor and words.is_named(tally.name, words.QUALITY):
        scan.account.warnings.append(
            f"{tally.label!r} may tell the readings' quality ({', '.join(list(tally.labels)[:5]):.100}), but all were "
            f"kept. To make gaps of the bad ones, give --quality-field {tally.label!r} and --good VALUE."
        )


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
    named = plan.tags if plan.stream is None else (*plan.tags, plan.stream)
    if any(index not in scan.tallies or scan.tallies[index].is_full for index in named):
        raise BadRequestError("--tag-column or --stream-from names the time, an excluded column, or too many tags")
    if plan.tags or not (plan.time.parts and values) or choices.wide:
        return [scan.tallies[index] for index in plan.tags]
    return find_tags(scan, plan.time.date_order, values)


def _event_columns(scan: Scan, values: list[Tally]) -> list[int]:
    """The text columns that are empty beside most readings. A logger writes its events there."""
    texts = [index for index, tally in scan.tallies.items() if is_text(tally) and tally.words.total() < scan.n_lines]
    if not texts:
        return []
    n_beside, n_readings = np.zeros(len(texts)), 0
    for numbers, labels in zip(scan.values([tally.index for tally in values]), scan.labels(texts), strict=True):
        has_readings = ~np.isnan(numbers).all(axis=1)
        n_beside += (labels.to_numpy()[has_readings] != NO_LABEL).sum(axis=0)
        n_readings += int(has_readings.sum())
    return [index for index, count in zip(texts, n_beside, strict=True) if 2 * count < n_readings]

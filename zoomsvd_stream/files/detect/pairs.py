"""Whether each sensor has a time column of its own, and which."""

import re
from collections import Counter

from ...errors import BadRequestError, BadRowError
from .candidates import Candidate
from .head import Head


def find_pairs(first: list[Candidate], groups: list[list[Candidate]], head: Head) -> dict[int, tuple[int, ...]]:
    """For each sensor's column, the columns of its time; or nothing, if all have the `first` time.

    `groups` are the sets of columns that tell a time. They are the sensors' own if they alternate with other columns
    and are named alike. If only the names differ, the file can be read in two ways.
    """
    columns, lead, is_told = head.columns, first[0], head.choices.time_per_sensor

    def stem(column: Candidate, side: int) -> Counter[str]:
        """The words of a name that the sensor on one side lacks: `Time`, of `FT2 Time` and of `Time_2`."""
        beside = columns[column.index + side :][:1] if column.index + side >= 0 else []
        return _words(column) - sum(map(_words, beside), Counter[str]())

    def is_alike(column: Candidate, side: int) -> bool:
        if stem(column, side) != stem(lead, side):
            return False
        if stem(lead, side):
            return not column.cells or column.is_text == lead.is_text
        return lead.is_date and column.is_date

    def pairs(starts: list[int], side: int) -> dict[int, tuple[int, ...]]:
        """Give each time the columns on one side of it, up to the next time."""
        times = [tuple(start + column.index - lead.index for column in first) for start in sorted(starts)]
        ends = [-1, *(end for own in times for end in (min(own), max(own))), n_columns]
        between = [range(left + 1, right) for left, right in zip(ends[::2], ends[1::2], strict=True)]
        if side < 0 and between[-1]:  # the columns after the last time would have none
            return {}
        blocks = between[1:] if side > 0 else between[:-1]
        is_in_file = all(0 <= index < len(columns) for own in times for index in own)
        if len(times) < 2 or not is_in_file or not (blocks and all(blocks)):
            return {}
        return {index: own for own, block in zip(times, blocks, strict=True) for index in block}

    n_columns = 1 + max(column.index for column in columns if column.cells or column.full_name)
    for side in (len(first), -1):
        if found := pairs([column.index for column in columns if column is lead or is_alike(column, side)], side):
            return found
    kinds = [(len(group), group[0].is_date, group[0].is_epoch, group[0].has_clock) for group in (first, *groups)]
    rivals = [group[0] for group, kind in zip(groups, kinds[1:], strict=True) if kind == kinds[0] and group != first]
    rivals = [column for column in rivals if is_told or (len(set(column.cells)) > 1 and column.cells != lead.cells)]
    starts = [column.index for column in (lead, *rivals)]
    found = pairs(starts, 1) or pairs(starts, -1)
    if is_told and not found:
        raise BadRequestError("--time-per-sensor: its columns are not times and sensors in turn")
    n_sensors = Counter(own for index, own in found.items() if columns[index].numbers)
    is_regular = len(n_sensors) == len(starts) and len(set(n_sensors.values())) == 1
    if not is_told and is_regular:
        raise BadRowError(
            f"{rivals[0].label!r:.60} may be the time of the sensors beside it, or {lead.label!r:.60} that of all; "
            f"give --time-per-sensor or --time-column {lead.index + 1}, or --no-time if neither is a time"
        )
    return found if is_told else {}


def _words(column: Candidate) -> Counter[str]:
    found = re.findall(r"[A-Z]?[^\W\d_A-Z]+|[A-Z]+(?![a-z])", column.full_name)
    return Counter(word.lower() if len(word) > 1 else word for word in found)  # t is a time, and T a temperature

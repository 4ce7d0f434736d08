"""Whether each sensor has a time column of its own, and which."""

import re

from ...errors import BadRequestError, BadRowError
from .candidates import Candidate
from .head import Head


def find_pairs(first: list[Candidate], groups: list[list[Candidate]], head: Head) -> dict[int, tuple[int, ...]]:
    """For each sensor's column, the columns of its time; or nothing, if all have the `first` time.

    `groups` are the sets of columns that tell a time. They are the sensors' own if they alternate with other columns
    and are named alike. If only the names differ, the file can be read in two ways.
    """
    columns, lead, is_told = head.columns, first[0], head.choices.time_per_sensor

    def stem(column: Candidate) -> set[str]:
        """The words of a name that the sensors beside it lack: `Time`, of `FT2 Time` and of `Time_2`."""
        beside = [columns[i] for i in (column.index - 1, column.index + len(first)) if 0 <= i < len(columns)]
        return _words(column).difference(*map(_words, beside))

    def is_alike(column: Candidate) -> bool:
        if stem(column) != stem(lead):
            return False
        return (bool(stem(lead)) and (not column.cells or column.is_text == lead.is_text)) or (
            lead.is_date and column.is_date
        )

    def pairs(starts: list[int]) -> dict[int, tuple[int, ...]]:
        """Sensors follow their times or, if the last column is a time, come before them."""
        times = [tuple(start + column.index - lead.index for column in first) for start in sorted(starts)]
        ends = [-1, *(end for own in times for end in (min(own), max(own))), n_columns]
        between = [range(left + 1, right) for left, right in zip(ends[::2], ends[1::2], strict=True)]
        blocks = between[1:] if between[-1] else between[:-1]
        if len(times) < 2 or not all(blocks) or min(map(min, times)) < 0 or max(map(max, times)) >= len(columns):
            return {}
        return {index: own for own, block in zip(times, blocks, strict=True) for index in block}

    n_columns = 1 + max(column.index for column in columns if column.cells or column.full_name)
    if found := pairs([column.index for column in columns if column is lead or is_alike(column)]):
        return found
    kinds = [(len(group), group[0].is_date, group[0].is_epoch, group[0].has_clock) for group in (first, *groups)]
    rivals = [group[0] for group, kind in zip(groups, kinds[1:], strict=True) if kind == kinds[0] and group != first]
    rivals = [column for column in rivals if is_told or len(set(column.cells)) > 1]
    found = pairs([column.index for column in (lead, *rivals)])
    if is_told and not found:
        raise BadRequestError("--time-per-sensor: its columns are not times and sensors in turn")
    is_regular = found and len(found) % (len(rivals) + 1) == 0 and (lead.is_date or lead.is_epoch)
    if not is_told and is_regular:
        raise BadRowError(
            f"{rivals[0].label!r:.60} may be the time of the sensors beside it, or {lead.label!r:.60} that of all; "
            f"give --time-per-sensor or --time-column {lead.index + 1}"
        )
    return found if is_told else {}


def _words(column: Candidate) -> set[str]:
    found = re.findall(r"[A-Z]?[^\W\d_A-Z]+|[A-Z]+(?![a-z])", column.full_name)
    return {word.lower() if len(word) > 1 else word for word in found}  # t is a time, and T a temperature

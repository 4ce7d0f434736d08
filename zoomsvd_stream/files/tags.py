"""Long format: whether some columns say which sensor a line belongs to."""

import numpy as np
import pandas as pd

from ..errors import BadRowError
from . import words
from .columns import Column
from .scan import Scan

_SAMPLE = 100_000


def find_tags(scan: Scan, order: str, values: list[Column]) -> list[Column]:
    """The columns whose labels tell apart the lines of one time, or else those that are named like tags."""
    values = [column for column in values if not words.is_named(column.name, words.WHAT, words.WHERE)] or values
    possible = [
        column
        for column in scan.columns
        if column.labels and column not in values and (column.is_text or _has_tag_name(column))
        if not words.is_named(column.name, words.REMARK)
    ]
    value = value_column(values)
    for column in possible:
        if column.is_full and column.is_text and value and words.is_named(column.name, words.WHAT):
            raise BadRowError(f"{column.label!r} has more tags than a stream has room for; split the file")
    possible = [column for column in possible if not column.is_full and 2 * len(column.labels) <= max(scan.n_lines, 8)]
    possible.sort(key=lambda column: not _has_tag_name(column))
    varying = [column for column in possible if len(column.labels) > 1]
    if not varying:
        return [c for c in possible if value and value.name and c.is_text and words.is_named(c.name, words.WHAT)][-1:]

    sample = _sample(scan, order, varying)

    def repeats(columns: list[Column]) -> int:
        return int(sample.duplicated(["time", *(column.index for column in columns)]).sum())

    tags: list[Column] = []
    while rest := [column for column in varying if column not in tags]:
        best = min(rest, key=lambda column: repeats([*tags, column]))
        if repeats([*tags, best]) >= repeats(tags) - 0.01 * len(sample):
            break
        tags.append(best)
    # A clock that is coarser than the rows repeats times too, but no column explains those.
    if repeats([]) < 0.1 * len(sample) or (repeats(tags) > 0.1 * repeats([]) and not all(map(_has_tag_name, tags))):
        tags = []
    # Each sensor may report at moments of its own.
    for column in varying:
        if column in tags or (tags and sample.groupby([t.index for t in tags])[column.index].nunique().max() == 1):
            continue
        takes_turns = np.count_nonzero(np.diff(sample[column.index])) > 2 * len(column.labels)
        if _has_tag_name(column):
            is_tag = takes_turns or (column.is_text and len(values) == 1) or bool(value)
        else:
            is_tag = not tags and value is not None and column.index < value.index
        if is_tag and (column.is_text or not words.is_named(column.name, words.WHAT) or value):
            tags.append(column)
    return sorted(tags, key=lambda column: column.index)


def value_column(values: list[Column]) -> Column | None:
    """The column that holds every sensor's values, if its name says that there is one."""
    named = [column for column in values if words.is_named(column.name, words.VALUE)]
    if len(values) == 1:
        return values[0] if named or not values[0].name else None
    return next((column for column in named if words.plain(column.name) not in ("v", "state")), None)


def _has_tag_name(column: Column) -> bool:
    return words.is_named(column.name, words.WHAT, words.WHERE)


def _sample(scan: Scan, order: str, columns: list[Column]) -> pd.DataFrame:
    """All the lines of some times, wherever in the file they are."""
    one_in = 1 + scan.n_lines // _SAMPLE
    frames: list[pd.DataFrame] = []
    for part in scan.parts:
        times = part.times[order].get()
        chosen = pd.util.hash_array(times) % one_in == 0
        chosen[:100] |= not frames  # so that there are some, however few the times
        codes = {column.index: part.codes(scan.columns.index(column))[chosen] for column in columns}
        frames.append(pd.DataFrame(codes).assign(time=times[chosen]))
    return pd.concat(frames)

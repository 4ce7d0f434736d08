"""Long format: whether some columns say which sensor a line belongs to."""

import numpy as np
import pandas as pd

from ...errors import BadRowError
from .. import words
from ..cells import are_states
from ..plan import QUALITY, TAG
from ..scan import Scan
from ..tally import Tally

FEW_WORDS = 5
_SAMPLE = 100_000


def is_text(column: Tally) -> bool:
    """Whether a column is mostly words. A sensor may be out of order for most of a file, but has few words for that."""
    n_words = column.words.total()
    few = 6 * FEW_WORDS if 10 * column.n_numbers >= n_words else FEW_WORDS
    is_wordy = n_words > column.n_numbers and (column.n_numbers < 2 or len(column.words) > few)
    return is_wordy and not are_states(column.words)


def combinations(scan: Scan, columns: list[Tally]) -> pd.DataFrame:
    """The distinct sets of labels that the lines have in these columns."""
    parts = scan.labels([column.index for column in columns])
    return pd.concat([part.drop_duplicates() for part in parts]).drop_duplicates()


def needed_tags(scan: Scan, tags: list[Tally]) -> list[Tally]:
    """The last of the tags, and those of the others without which two series would have one name."""
    series = combinations(scan, tags)
    for tag in tags[:-1]:
        if not series.duplicated([other.index for other in tags if other is not tag]).any():
            tags = [other for other in tags if other is not tag]
    return tags


def find_tags(scan: Scan, order: str | None, values: list[Tally]) -> list[Tally]:
    """The columns whose labels tell apart the lines of one time, or else those that are named like tags."""
    values = [column for column in values if not _has_tag_name(column)] or values
    value = value_column(values)
    possible = [column for column in scan.tallies.values() if column not in values and _may_be_tag(column)]
    for column in possible:
        if column.is_full and value and words.is_named(column.name, words.WHAT):
            raise BadRowError(f"{column.label!r} has more tags than a stream has room for; split the file")
    # Labels that hardly repeat are notes, unless they stand beside a column named like a value.
    most = scan.n_lines if value else max(scan.n_lines // 2, 4)
    possible = [column for column in possible if not column.is_full and len(column.labels) <= most]
    varying = sorted((column for column in possible if len(column.labels) > 1), key=_has_tag_name, reverse=True)
    if not varying:
        return [c for c in possible if value and value.name and is_text(c) and words.is_named(c.name, words.WHAT)][-1:]

    sample = _sample(scan, order, varying)
    by_time = sample.sort_values("time", kind="stable")
    tags = _separating_lines(sample, varying, one_value=len(values) == 1 or value is not None)
    # Each sensor may also report at moments of its own.
    for column in varying:
        if column in tags or (tags and sample.groupby([tag.index for tag in tags])[column.index].nunique().max() == 1):
            continue
        # Labels take turns in time, whether the file lists their lines so, or one label's after another's.
        n_turns, n_in_file = (int(np.count_nonzero(np.diff(lines[column.index]))) for lines in (by_time, sample))
        takes_turns = n_turns > min(2 * len(column.labels), n_in_file)
        if not _has_tag_name(column):
            is_tag = not tags and value is not None and column.index < value.index
            is_tag &= len(column.labels) < max(scan.n_lines / 2, 3)
        elif is_text(column):
            is_tag = takes_turns or len(values) == 1 or value is not None
        else:
            is_tag = value is not None or (takes_turns and words.plain(column.name).endswith("id"))
        if is_tag:
            tags.append(column)
        elif takes_turns and is_text(column) and len(values) == 1 and not tags:
            scan.account.warnings.append(
                f"If {column.label!r} says which sensor each value of {values[0].label!r} is from, give --tag-column; "
                "--wide says that it does not."
            )
    return sorted(tags, key=lambda column: column.index)


def _may_be_tag(column: Tally) -> bool:
    is_code = (text.removesuffix(".0").isalnum() or text in column.words for text in column.labels)
    numbered = _has_tag_name(column) and all(is_code)
    is_taken = column.column.role in (TAG, QUALITY) or words.is_named(column.name, words.REMARK)
    return bool(column.labels) and (is_text(column) or numbered) and not is_taken


def _separating_lines(sample: pd.DataFrame, columns: list[Tally], one_value: bool) -> list[Tally]:
    """The fewest columns that, with the time, tell the lines apart; or none."""

    def repeats(tags: list[Tally]) -> int:
        return int(sample.duplicated(["time", *(tag.index for tag in tags)]).sum())

    tags: list[Tally] = []
    while rest := [column for column in columns if column not in tags]:
        best = min(rest, key=lambda column: repeats([*tags, column]))
        if repeats([*tags, best]) >= repeats(tags) - 0.01 * len(sample):
            break
        tags.append(best)
    if not tags or repeats([]) < 0.1 * len(sample):
        return []
    if all(is_text(tag) and _has_tag_name(tag) for tag in tags):
        return tags
    # A coarse clock repeats times too, and a column of many labels may separate those lines by chance.
    # Each time then has only a few of the labels, where real tags nearly fill the grid of times and labels.
    grid = sample["time"].nunique() * sample.groupby([tag.index for tag in tags]).ngroups
    return tags if repeats(tags) <= 0.1 * repeats([]) and len(sample) >= (0.25 if one_value else 0.5) * grid else []


def value_column(values: list[Tally]) -> Tally | None:
    """The column that holds every sensor's values, if its name says that there is one."""
    named = [column for column in values if words.is_named(column.name, words.VALUE)]
    if len(values) == 1:
        return values[0] if named or not values[0].name else None
    return next((column for column in named if words.plain(column.name) not in ("v", "state")), None)


def _has_tag_name(column: Tally) -> bool:
    return words.is_named(column.name, words.WHAT, words.WHERE)


def _sample(scan: Scan, order: str | None, columns: list[Tally]) -> pd.DataFrame:
    """The times and labels of about _SAMPLE lines. Of each time, it has all the lines or none."""
    one_in = 1 + scan.n_lines // _SAMPLE
    frames: list[pd.DataFrame] = []
    stream = [] if scan.plan.stream is None else [scan.plan.stream]
    for times, labels in zip(scan.times(order), scan.labels([*(c.index for c in columns), *stream]), strict=True):
        chosen = pd.util.hash_array(times) % one_in == 0
        chosen[:100] |= not frames  # so that there are some, however few the times
        # Lines of different streams are never in one row, so they count as being of different times.
        frames.append(labels.assign(time=times + labels[stream].sum(axis=1).to_numpy(np.int64))[chosen])
    return pd.concat(frames)

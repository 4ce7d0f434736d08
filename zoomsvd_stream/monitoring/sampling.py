"""What a fit reads of a range: its summary, its slow drift and some of its rows, and what those say of each sensor."""

from typing import NamedTuple

import numpy as np

from ..errors import PrunedError
from ..factors.summary import Summary
from ..queries.columns import stored_rows
from ..queries.condition import Allowed
from ..queries.context import QueryContext
from ..queries.examining import ordinary_runs
from ..queries.narrowing import narrowed
from ..queries.overview import Overview
from ..queries.windows import equal_shares, extent, summary_of
from ..storage.ranges import Piece, Span
from ..types import Floats, Ints, Mask
from .model import SMOOTHED_ROWS

_STRETCHES = 32
_SAMPLE_VALUES = 2_000_000
_SORTED_ROWS = 4096  # quantiles come from about so many rows
_RESTING_SHARE = 0.8  # a sensor rests if so many of its rows have one value
_APART = 5  # wild readings are this many times as far from the median as any other
_WILD_SHARE = 0.02  # of the rows. More are no accident, and so they stay
_LEAST_DEVIATIONS = 4  # even in a short range, a wild reading is so far out by the deviation that it inflates


class RangeSample(NamedTuple):
    summary: Summary
    stretch_means: Floats  # the mean of each of several equal parts, which shows slow drift
    runs: list[Floats]  # runs of consecutive stored rows; none if they were pruned

    def ranked(self) -> Floats:
        """Rows from all over the range, with each column sorted."""
        step = (sum(map(len, self.runs)) // _SORTED_ROWS) | 1  # made odd, so never 0
        return np.sort(np.vstack([run[::step] for run in self.runs]), axis=0)

    def resting(self) -> Mask:
        """The sensors that nearly always have one value, as a rain gauge or an error count has."""
        if not self.runs:
            return np.zeros(len(self.summary.mean), bool)
        ranked = self.ranked()
        found: Mask = (ranked == ranked[len(ranked) // 2]).mean(axis=0) >= _RESTING_SHARE
        return found

    def longest_runs(self) -> Floats:
        """What `health` would hold each sensor's next run of one value against. See `Model.longest_runs`."""
        if not self.runs:
            return np.zeros((2, len(self.summary.mean)))
        return ordinary_runs(self.runs)


def sample_of(context: QueryContext, span: Span, columns: Ints) -> RangeSample:
    """Read a range's summary, the means of its stretches, and at most about `_SAMPLE_VALUES` of its stored values."""
    width = len(context.definition.sensors)
    summary = summary_of(context, span, columns)
    rows = extent(context, span)
    stretches = equal_shares(context, rows, min(_STRETCHES, max(rows.n_rows // SMOOTHED_ROWS, 1)))
    means = []
    for stretch in stretches:
        total, counts = np.zeros(width), np.zeros(width)
        for part, *_ in context.parts(stretch):
            total[: len(part.mean)] += part.n_rows * np.nan_to_num(part.mean)
            counts[: len(part.mean)] += part.n_rows * ~np.isnan(part.mean)
        means.append(np.where(counts[columns], total[columns] / np.maximum(counts[columns], 1), summary.mean))
    wanted = max(_SAMPLE_VALUES // len(columns) // len(stretches), 8 * SMOOTHED_ROWS)
    if rows.n_rows <= wanted * len(stretches):
        stretches, wanted = [span], rows.n_rows
    runs = [_first_rows(context, stretch, columns, wanted) for stretch in stretches]
    return RangeSample(summary, np.array(means), [run for run in runs if len(run) >= SMOOTHED_ROWS])


def _first_rows(context: QueryContext, span: Span, columns: Ints, wanted: int) -> Floats:
    """Up to `wanted` stored rows from the start of the range. It stops at a pruned block."""
    found = [np.zeros((0, len(columns)))]
    try:
        for block, start, stop in context.pieces(span):
            found.append(stored_rows(Piece(block, start, min(stop, start + wanted)), columns, filled=True))
            if not (wanted := wanted - len(found[-1])):
                break
    except PrunedError:
        pass
    return np.vstack(found)


def without_wild_rows(
    stream: QueryContext, span: Span, where: dict[str, Allowed], seen: Overview, sample: RangeSample
) -> dict[str, Allowed]:
    """The condition `where`, tightened so that it leaves out the few rows that have a wild reading."""
    summary = sample.summary
    distance = np.fmax(summary.high - summary.mean, summary.mean - summary.low) * np.sqrt(summary.n_rows)
    suspects = np.flatnonzero((distance > _LEAST_DEVIATIONS * summary.spread()) & ~sample.resting())
    for column in suspects.tolist() if sample.runs else ():
        values, name = np.concatenate([run[:, column] for run in sample.runs]), seen.sensors[column]
        values = values[~np.isnan(values)]
        if (band := _tame_band(values, summary.low[column], summary.high[column])) is None:
            continue
        given = where.get(name, Allowed(-np.inf, np.inf))
        tried = where | {name: Allowed(max(band.low, given.low), min(band.high, given.high))}
        if summary.n_rows - narrowed(stream, tried).count(span) <= max(_WILD_SHARE * summary.n_rows, 1):
            where = tried
    return where


def _tame_band(values: Floats, low: float, high: float) -> Allowed | None:
    """The values that are not wild, judged by a sample and the range's limits; None if all of them are.

    Wild readings stand apart. A sensor whose spikes come in all sizes, as a server's load does, has none.
    """
    if len(values) < SMOOTHED_ROWS:
        return None
    middle = float(np.median(values))
    distances = np.sort(np.append(np.abs(values - middle), max(high - middle, middle - low)))
    farthest = distances[-2 - max(int(_WILD_SHARE * len(values)), 1) :]
    if not len(gaps := np.flatnonzero((farthest[1:] > _APART * farthest[:-1]) & (farthest[:-1] > 0))):
        return None
    reach = _APART * float(farthest[gaps[0]])
    return Allowed(middle - reach, middle + reach)

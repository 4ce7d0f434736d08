"""Splits a sequence of cells into segments, within each of which the rows behave alike.

A cell is a short stretch of rows, held as its *moments*: Z'Z for the rows Z, with a column of ones before them. Moments
add up. Rows are taken to be Gaussian, so what two segments lose by sharing one mean and covariance is their *gain*:
n log det S of both together, less that of each. It is twice the logarithm of the likelihood ratio.
"""

import heapq
import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..types import Floats

# The chance that independent Gaussian rows show a change.
_FALSE_CHANGE = 1e-5
# Real rows follow one another, and have heavy tails, so neighbouring cells differ by more than theory says. A change
# must exceed the theory by this many times their usual excess.
_ABOVE_USUAL = 10
# Cells of fewer rows may lie within one slow swing, and then differ less from their neighbours than from distant ones.
_SHORT_ROWS, _ABOVE_USUAL_IF_SHORT = 300, 40
_FULL_CELLS = 3  # a segment of fewer cells may be one heavy tail, and its gain counts for less
_STEP = 5  # standard deviations, of the side that has the larger


class Segment(NamedTuple):
    """The cells from `start` up to `stop`. Cells in which one segment turns into the next belong to neither."""

    start: int
    stop: int
    moments: Floats
    cost: float  # n log det S

    @property
    def n_rows(self) -> float:
        return float(self.moments[0, 0])


class Gaussian(NamedTuple):
    mean: Floats
    covariance: Floats

    @classmethod
    def of(cls, moments: Floats) -> "Gaussian":
        mean = moments[0, 1:] / moments[0, 0]
        return cls(mean, moments[1:, 1:] / moments[0, 0] - np.outer(mean, mean))

    def surprise(self, noise: Floats | float = 0) -> Floats:
        """The matrix Q for which z'Qz is -2 log likelihood of a row z = (1, x), but for a constant.

        `noise` is a variance to add to each sensor's.
        """
        covariance = self.covariance + np.eye(len(self.mean)) * noise
        centring = np.column_stack([-self.mean, np.eye(len(self.mean))])
        form: Floats = centring.T @ np.linalg.solve(covariance, centring)
        form[0, 0] += _log_det(covariance)
        return form


def segments(cells: Floats) -> list[Segment]:
    """Merge the neighbours that gain least, until all that are left differ by more than noise would make them."""
    found = [_segment(number, number + 1, moments) for number, moments in enumerate(cells)]
    if len(found) < 2:
        return found
    unions = [_union(*pair) for pair in pairwise(found)]
    least = _least_gain([gain * _FULL_CELLS for gain, _ in unions], cells)
    edges = pairwise([-1, *stepping_cells(cells), len(cells)])
    stretches = [(step + 1, stop) for step, stop in edges if step + 1 < stop]
    return [each for start, stop in stretches for each in _settled(found[start:stop], unions[start : stop - 1], least)]


def stepping_cells(cells: Floats) -> list[int]:
    """The cells in which a sensor steps to a level that is unlike all that it had before, and stays there.

    The gain may overlook that: it is lost in the wandering of many other sensors, or has had few rows to add up in.
    """
    if len(cells) < 3:
        return []
    sums = np.array([np.broadcast_to(cells[:, 0, :1], cells[:, 0].shape), cells[:, 0], cells.diagonal(0, 1, 2)])
    sides = np.array([sums.cumsum(axis=1)[:, :-2], sums[:, ::-1].cumsum(axis=1)[:, ::-1][:, 2:]])[..., 1:]
    means, squares = sides[:, 1] / sides[:, 0], sides[:, 2] / sides[:, 0]  # by side, cell between them, and sensor
    apart = np.square(means[0] - means[1]) / (squares - np.square(means)).max(axis=0)
    return sorted(set((1 + apart.argmax(axis=0)[apart.max(axis=0) > _STEP**2]).tolist()))


def _settled(found: list[Segment], unions: list[tuple[float, Segment]], least: float) -> list[Segment]:
    found = _merged(found, unions, least)
    # A cell in which a change falls is like neither side. If the sides differ, it is that change and not two.
    kept = found[:1]
    for middle, after in pairwise(found[1:]):
        if middle.stop - middle.start > 1 or _union(kept[-1], after)[0] < least:
            kept.append(middle)
    if len(found) > 1:
        kept.append(found[-1])
    return _merged(kept, [_union(*pair) for pair in pairwise(kept)], least)


def sides(before: Segment, after: Segment) -> list[Gaussian]:
    """The two as Gaussians. One that has too few rows for a covariance of its own borrows from the other's."""
    models, counts = [Gaussian.of(each.moments) for each in (before, after)], [before.n_rows, after.n_rows]
    pooled = np.average([model.covariance for model in models], axis=0, weights=counts)
    borrowed = [min(len(pooled) / n_rows, 1) ** 2 for n_rows in counts]
    return [Gaussian(mean, own + share * (pooled - own)) for (mean, own), share in zip(models, borrowed, strict=True)]


def distance(before: Gaussian, after: Gaussian) -> float:
    """The root of the gain for each row, if both had as many, doubled: a small shift of level gives its deviations."""
    apart = _log_det(_mixture(before, after)) - (_log_det(before.covariance) + _log_det(after.covariance)) / 2
    return 2 * math.sqrt(max(apart, 0))


def sensor_shares(before: Gaussian, after: Gaussian) -> Floats:
    """How much each sensor changed: taken alone, plus a little for the change in how it follows the others."""
    covariances = np.array([_mixture(before, after), before.covariance, after.covariance])
    weights = np.array([1, -0.5, -0.5])
    alone = weights @ np.log(covariances.diagonal(0, 1, 2))
    given_others = -weights @ np.log(np.linalg.inv(covariances).diagonal(0, 1, 2))
    shares: Floats = alone + given_others / 4
    return shares


def best_split(preferences: Floats) -> int:
    """How many of the items belong to the side before, given how much each prefers it. At least one, and not all."""
    return int(np.cumsum(preferences[:-1]).argmax()) + 1


def _mixture(first: Gaussian, second: Gaussian) -> Floats:
    apart = (first.mean - second.mean) / 2
    covariance: Floats = (first.covariance + second.covariance) / 2 + np.outer(apart, apart)
    return covariance


def _log_det(matrix: Floats) -> float:
    return float(np.linalg.slogdet(matrix)[1])


def _segment(start: int, stop: int, moments: Floats) -> Segment:
    n_rows = float(moments[0, 0])
    return Segment(start, stop, moments, n_rows * (_log_det(moments) - len(moments) * math.log(n_rows)))


def _union(first: Segment, second: Segment) -> tuple[float, Segment]:
    """The gain of keeping the two apart, and the segment that they would make."""
    both = _segment(first.start, second.stop, first.moments + second.moments)
    n_cells = min(first.stop - first.start, second.stop - second.start, _FULL_CELLS)
    return (both.cost - first.cost - second.cost) * n_cells / _FULL_CELLS, both


def _least_gain(neighbours: list[float], cells: Floats) -> float:
    """What a change must gain. Without one, a gain is chi-squared, with a degree for each mean and covariance."""
    width = cells.shape[1] - 1
    degrees, is_short = width * (width + 3) / 2, np.median(cells[:, 0, 0]) < _SHORT_ROWS
    usual = sorted(neighbours)[(len(neighbours) - 1) // 2]
    excess = max(usual - float(chdtri(degrees, 0.5)), 0)
    by_chance = float(chdtri(degrees, _FALSE_CHANGE / len(neighbours)))
    return 1.5 * by_chance + excess * (_ABOVE_USUAL_IF_SHORT if is_short else _ABOVE_USUAL)


def _merged(found: list[Segment], unions: list[tuple[float, Segment]], least: float) -> list[Segment]:
    """`unions` has the union of each segment with the next."""
    by_start = {segment.start: segment for segment in found}
    after = {first.start: second.start for first, second in pairwise(found)}
    before = {second: first for first, second in after.items()}
    union_at = {union.start: (gain, union) for gain, union in unions}
    waiting = sorted((gain, union.start) for gain, union in unions)
    while waiting and waiting[0][0] < least:
        gain, start = heapq.heappop(waiting)
        if start not in union_at or union_at[start][0] != gain:  # one of the two has been merged since
            continue
        by_start[start], absorbed = union_at.pop(start)[1], after.pop(start)
        del by_start[absorbed]
        if absorbed in after:
            after[start] = after.pop(absorbed)
            before[after[start]] = start
            del union_at[absorbed]
        for first in (before.get(start), start):
            if first is not None and first in after:
                union_at[first] = _union(by_start[first], by_start[after[first]])
                heapq.heappush(waiting, (union_at[first][0], first))
    return list(by_start.values())

"""Sealing a full block: its exact summary, and its rows compressed as far as the stream's settings allow."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._ext.columns.codec import encode_columns
from .._ext.kernels.compress import compress
from .._ext.kernels.linalg import column_norms, triangular
from .._ext.kernels.screening import screen
from ..settings import Settings
from ..types import NEGLIGIBLE, Floats, Ints, Mask
from .block import ROUNDING_SHARE, Block, ExactBlock
from .codecs import mixed
from .codecs.mixed import CODED, FACTORED, Error
from .codecs.mixed_writing import TruncatedSVD, encode
from .summary import LOSS, Summary

_UNFACTORED = bytes.maketrans(bytes([FACTORED]), bytes([CODED]))
# The share of the usual loss that sealing again may add. With all of it, a few rewrites would double a block's error.
_RESEALING_SHARE = 1 / 64
_ROWS_PER_WILD, _FEW_WILD = 32, 3  # as in screening.pyx
_WILD_SPANS = 4  # how many times wider a few wild readings make a sensor's span


class Sealed(NamedTuple):
    summary: Summary
    record: bytes
    is_lossless: bool  # the record gives back every value exactly


def seal(block: ExactBlock, settings: Settings, sensors: Sequence[str], unfactored: Mask | None = None) -> Sealed:
    """The sensors marked in `unfactored` are stored without loss, unless they have a tolerance."""
    tolerances = _tolerances(settings, tuple(sensors[: block.width]))
    if unfactored is not None:
        tolerances = np.where(unfactored & np.isnan(tolerances), 0, tolerances)
    return _seal(block, settings, tolerances, None)


def reseal(
    old: Block, times: Ints, values: Floats, gaps: Mask | None, settings: Settings, sensors: Sequence[str]
) -> Sealed:
    """Seal rows that replace the block `old`: some of its stored rows, perhaps with new ones among them.

    The times ascend. `values` has its gaps filled, with NaN throughout for an absent sensor, and `gaps` is as
    `Block.gaps` gives it. Only a sensor that `old` had factored loses more, and only in a block's first two
    rewrites. The new block carries the old one's errors, and its summary's `loss` says so.
    """
    values = np.array(values, order="F")
    (n_rows, width), shared = values.shape, min(old.width, values.shape[1])
    peak, loss, settled = np.zeros(width), np.zeros(width), np.zeros(width, bool)
    peak[:shared] = old.errors(0, old.n_rows)[:shared]
    loss[:shared] = old.summary(0, old.n_rows).loss[:shared]
    settled[:shared] = ~old.factored()[:shared]
    peak[np.isnan(values[0])] = 0
    # Factoring the same values again and again stretches them a little each time. So they now become a coded column.
    twice = old.factored_twice() if isinstance(old, mixed.MixedBlock) else np.zeros(shared, bool)
    for sensor in np.flatnonzero(twice[:shared] & (peak[:shared] > 0)):
        changes = _round_column(values[:, sensor], loss[sensor] / math.sqrt(old.n_rows))
        peak[sensor] += changes.max()
        loss[sensor] += column_norms(changes[:, None])[0]
        settled[sensor] = True
    if gaps is not None:  # a filled gap repeats the error of the value before it
        loss[gaps.any(axis=1)] = np.inf
    carried = Error(peak, np.minimum(loss, peak * math.sqrt(n_rows)))

    # Values that lie on their tolerance's grid are smallest there. Any that would move are kept without loss.
    tolerances = _tolerances(settings, tuple(sensors[:width])).copy()
    tolerances[settled & np.isnan(tolerances)] = 0
    settings = replace(settings, energy=1 - (1 - settings.energy) * _RESEALING_SHARE)
    block = ExactBlock(times, values, gaps)
    while True:
        sealed = _seal(block, settings, tolerances, carried)
        moved = settled & (tolerances > 0)
        if moved.any():
            moved &= (np.abs(mixed.MixedBlock(sealed.record).rows(0, n_rows) - values) > 0).any(axis=0)
        if not moved.any():
            return sealed
        tolerances[moved] = 0


def _round_column(column: Floats, error: float) -> Floats:
    """Round in place to a decimal step no larger than `error`, but for the extremes. Returns how far each moved."""
    before, low, high = column.copy(), column.min(), column.max()
    if 1e-15 < error < 1e15:
        inner = (low < column) & (column < high)
        column[inner] = column[inner].round(-math.floor(math.log10(error))).clip(low, high)
    return np.abs(column - before)


@lru_cache(maxsize=64)
def _tolerances(settings: Settings, sensors: tuple[str, ...]) -> Floats:
    """How far the column codec may move each sensor's values. That leaves room for `reconstruct` to round them."""
    tolerances = settings.tolerances(sensors) * (1 - ROUNDING_SHARE)
    tolerances.flags.writeable = False  # it is cached
    return tolerances


def _seal(block: ExactBlock, settings: Settings, tolerances: Floats, carried: Error | None) -> Sealed:
    """Factors the sensors that may be, unless that cannot keep the stream's `energy` in fewer bytes than they take."""
    n_rows, table, centred = block.summary(0, block.n_rows)
    rows, summary = block.values, Summary(n_rows, table, triangular(centred))
    kinds, centred, tamed, factor, runs = screen(rows, table, summary.factor, centred, tolerances)
    if exact := _filled_from_wild(block, summary, kinds):
        tolerances = tolerances.copy()
        tolerances[exact] = 0
        return _seal(block, settings, tolerances, carried)
    if carried:
        table[:, LOSS] = carried.loss

    def finish(kinds: bytes, svd: TruncatedSVD | None) -> tuple[Sealed, int]:
        columns, error = _code(rows, kinds, tolerances, carried) if CODED in kinds else (b"", carried)
        record = encode(block, kinds, svd, columns, error)
        return Sealed(summary, record, not svd and not (error and error.peak.any())), len(record) - len(columns)

    allowed, standardise = 1 - settings.energy, settings.normalize == "zscore"
    if len(tamed) and (found := compress(centred, tamed, factor, runs, allowed, standardise, NEGLIGIBLE)):
        sealed, size = finish(kinds, TruncatedSVD(*found, tamed, runs))
        if size < 8 * centred.size:
            return sealed
    return finish(kinds.translate(_UNFACTORED), None)[0]


def _filled_from_wild(block: ExactBlock, summary: Summary, kinds: bytes) -> list[int]:
    """The factored sensors in which a wild reading fills a long gap, as when a sensor gives 9999 and then fails.

    `screen` sees too many of that value to call it wild, so such a sensor is stored without loss in this block.
    """
    if (gaps := block.gaps()) is None or FACTORED not in kinds:
        return []
    found, rows, spans = [], block.values, (summary.high - summary.low).tolist()
    for sensor in (summary.observed < block.n_rows - block.n_rows // _ROWS_PER_WILD).nonzero()[0].tolist():
        if kinds[sensor] == FACTORED:
            values = rows[:, sensor][~gaps[sensor]]
            values.sort()
            ordinary = values[_FEW_WILD:-_FEW_WILD]
            if len(ordinary) > _FEW_WILD and spans[sensor] > _WILD_SPANS * (ordinary[-1] - ordinary[0]):
                found.append(sensor)
    return found


def _code(rows: Floats, kinds: bytes, tolerances: Floats, carried: Error | None) -> tuple[bytes, Error | None]:
    """The coded sensors as bytes, and the error that their tolerances add to the carried one."""
    # For one block's few numbers, lists are quicker than numpy.
    coded = [sensor for sensor, kind in enumerate(kinds) if kind == CODED]
    given = rows if len(coded) == len(kinds) else rows.T[coded].T
    every = tolerances.tolist()
    limits = [every[sensor] if every[sensor] > 0 else 0.0 for sensor in coded]  # 0 in place of NaN
    if not any(limits):
        return encode_columns(given, np.array(limits)), carried
    changes = np.empty_like(given, order="F")
    columns = encode_columns(given, np.array(limits), changes)
    changes -= given
    peak, loss = np.zeros((2, len(kinds))) if carried is None else np.array(carried)
    peak[coded] += np.abs(changes, out=changes).max(axis=0)
    loss[coded] += column_norms(changes)
    return columns, Error(peak, loss)

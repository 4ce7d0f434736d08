"""Spikes, for `health`: a few readings that lie far outside the *band* which has nearly all of those around them."""

from collections.abc import Iterator

import numpy as np

from ..factors.summary import Summary
from ..types import Floats, Mask
from .spells import SHORTEST, Spell, true_runs

# A spike is at most so many rows. It lies so many bands outside the band that has all but the outer readings.
SPIKE_ROWS, SPIKE_BANDS, _OUTER = 10, 1.5, 0.02
_WILD_BANDS = 100  # beyond this it is a spike even in a sensor that often has bursts
_FAR_BANDS = 10  # beyond this a spike may last until it is long enough to be stuck
_BURSTS = 4  # a band is at least this many times as wide as the sensor's common bursts are high
_MOST_WILD = 0.1  # of a block's readings; any more are another level
_STRETCH_ROWS = 500


def usual_band(values: Floats, moves: bool) -> float:
    """The band of a sensor's livelier stretches. It is wider if the sensor often has bursts that reach outside."""
    length = min(len(values), _STRETCH_ROWS)
    stretches = values[: len(values) - len(values) % length].reshape(-1, length).T
    low, high = _band(stretches)
    if not moves or not (high > low).any():  # a state or a rain gauge: only a reading far beyond its size is a spike
        return _WILD_BANDS * max(float(np.median(np.maximum(high, -low))), float(np.max(high - low)), 1)
    outside = np.maximum(stretches.max(axis=0) - high, low - stretches.min(axis=0))
    width = np.quantile((high - low)[high > low], 0.8, method="lower")
    bursts = outside[outside < _WILD_BANDS * width]
    return float(max(width, _BURSTS * np.quantile(bursts, 0.8, method="lower") if len(bursts) > 4 else 0))


def _band(values: Floats) -> tuple[Floats, Floats]:
    """The limits of each column, without its outer readings."""
    n_outer = min(max(int(_OUTER * len(values)), 2), (len(values) - 1) // 2)
    ordered = np.sort(values, axis=0)
    return ordered[n_outer], ordered[-1 - n_outer]


def may_have_spike(summary: Summary, band: Floats, is_merged: bool) -> Mask:
    """The sensors whose limits are far enough apart for a spike, given their usual `band`."""
    bands = (summary.high - summary.low) / band[: len(summary.table)]
    room: Mask = bands > SPIKE_BANDS + 0.75
    if room.any() and not is_merged:  # a step or a drift widens the deviation too, and a spike hardly does
        farthest = np.maximum(summary.high - summary.mean, summary.mean - summary.low)
        is_brief = farthest * np.sqrt(2 * SPIKE_ROWS + 4 * summary.n_rows * _OUTER) > summary.spread() * 2
        room &= is_brief | (bands > _FAR_BANDS)
    return room


def find_spikes(values: Floats, earlier: Floats, usual: float) -> Iterator[tuple[int, int, float]]:
    """The start, the stop and the farthest reading of each spike among the values. `usual` is the sensor's band."""
    if len(around := np.concatenate([earlier, values])) < 5:
        return
    # Readings such as 9999 may be too many to lie outside the band, so it is made without them.
    middle = np.quantile(around, 0.5, method="lower")
    is_wild = np.abs(around - middle) > _FAR_BANDS * usual
    low, high = _band(around[~is_wild] if is_wild.mean() <= _MOST_WILD else around)
    outside = np.maximum(values - high, low - values) / max(float(high - low), usual)
    # A burst rises and falls, while the readings beside a spike are in the band or near it.
    _, starts, stops = true_runs(outside[None] > SPIKE_BANDS / 5)
    for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
        sizes = outside[start:stop]
        longest = SHORTEST - 1 if sizes.min() > _FAR_BANDS else SPIKE_ROWS
        if stop - start <= longest and sizes.max() > SPIKE_BANDS and sizes.min() > min(sizes.max() / 3, _FAR_BANDS):
            yield start, stop, float(values[start + sizes.argmax()])


def joined_spikes(spikes: list[Spell]) -> list[Spell]:
    """The spikes, with those joined that a block's edge divides."""
    whole: list[Spell] = []
    for spike in sorted(spikes):
        if whole and (last := whole[-1]).sensor == spike.sensor and spike.start <= last.end:
            value = max(last.value, spike.value, key=abs)
            whole[-1] = last._replace(end=spike.end, n_rows=last.n_rows + spike.n_rows, value=value)
        else:
            whole.append(spike)
    return whole

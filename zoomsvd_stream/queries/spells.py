"""Spells: stretches in which a sensor keeps one value, or has none. Which of them are too long to be ordinary?"""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from ..types import Floats, Ints, Mask

# No shorter spell is a fault. A block stores every run of this length exactly, however much else it loses.
SHORTEST = 32
_LONGER = 3  # a fault is over this many times as long as the sensor's longest ordinary spell
# So many of a sensor's spells may be faults: a few, or one in so many rows. Any more are how it behaves.
_FEW, _ROWS_PER_FAULT = 6, 2000
NOTED = 6  # a shorter spell is passed over, unless it may go on in the next block
_RESTS = 4  # a sensor that has been at one value this often rests there
_SELDOM = 0.05  # of its rows
# A sensor with so many runs of just over SHORTEST has more of just under it, which a compressed block does not show.
_NEARLY_SHORT = 3


class Spell(NamedTuple):
    sensor: int
    start: int  # the time of its first row
    end: int  # and of the row after its last
    n_rows: int  # of a run of one value, only those that have a reading
    value: float


def true_runs(mask: Mask) -> tuple[Ints, Ints, Ints]:
    """The row, start and stop of each run of True along the mask's rows.

    >>> [part.tolist() for part in true_runs(np.array([[True, True, False], [False, False, True]]))]
    [[0, 1], [0, 2], [2, 3]]
    """
    padded = np.zeros((len(mask), mask.shape[1] + 2), bool)
    padded[:, 1:-1] = mask
    flat = padded.ravel()
    rows, places = np.divmod(np.flatnonzero(flat[1:] != flat[:-1]), padded.shape[1])
    return rows[::2], places[::2], places[1::2]


def _ordinary(long: list[Spell], short: Counter[int], n_rows: int) -> int:
    """The length of the longest spell that is left, once those that may be faults are set aside."""
    lengths, left = short + Counter(spell.n_rows for spell in long), _FEW + n_rows // _ROWS_PER_FAULT
    for length in sorted(lengths, reverse=True):
        if (left := left - lengths[length]) < 0:
            return length
    return 0


def least_fault(ordinary: Floats | float) -> Floats:
    """The fewest rows in which a spell is a fault, given the sensor's longest ordinary one."""
    least: Floats = np.maximum(_LONGER * ordinary + 1, SHORTEST)
    return least


def _too_long(long: list[Spell], short: Counter[int], n_rows: int) -> list[Spell]:
    least = least_fault(_ordinary(long, short, n_rows))
    return [spell for spell in long if spell.n_rows >= least]


def _lasting(zeros: list[Spell], n_paused: int, n_rows: int) -> list[Spell]:
    """Of a sensor that is at zero only seldom, the spell there that far outlasts all the others together."""
    total = n_paused + sum(spell.n_rows for spell in zeros)
    return [
        spell
        for spell in zeros
        if total - spell.n_rows < min(spell.n_rows / _LONGER, _SELDOM * (n_rows - spell.n_rows))
    ]


class Spells:
    """Collects one kind of spell, block by block, and joins those that go on from one block into the next."""

    def __init__(self) -> None:
        self.long: dict[int, list[Spell]] = defaultdict(list)
        self.short: dict[int, Counter[tuple[int, bool]]] = defaultdict(Counter)  # by length, and whether at zero
        self.going_on: dict[int, Spell] = {}  # by sensor: those that reach the end of the last block
        self._reaching: dict[int, Spell] = {}  # the same for this block

    def add(self, spell: Spell, is_first: bool, is_last: bool) -> None:
        """The flags say whether it has the block's first row, and its last."""
        earlier = self.going_on.get(spell.sensor)
        if is_first and earlier and earlier.value == spell.value:
            del self.going_on[spell.sensor]
            start, end = earlier.start if earlier.n_rows else spell.start, spell.end if spell.n_rows else earlier.end
            spell = spell._replace(start=start, end=end, n_rows=earlier.n_rows + spell.n_rows)
        if is_last:
            self._reaching[spell.sensor] = spell
        else:
            self._close(spell)

    def end_block(self) -> None:
        for spell in self.going_on.values():
            self._close(spell)
        self.going_on, self._reaching = self._reaching, {}

    def silences(self, sensor: int, n_rows: int) -> list[Spell]:
        """Those of the sensor's gaps that are too long."""
        return _too_long(self.long[sensor], self._short_lengths(sensor, True), n_rows)

    def freezes(self, sensor: int, n_rows: int, is_compressed: bool) -> list[Spell]:
        """Those of the sensor's runs that are too long. Where it `is_compressed`, its short runs were not seen."""
        long, short, zeros, n_paused = self._sorted_runs(sensor, n_rows, is_compressed)
        found = _lasting(zeros, n_paused, n_rows) + _too_long(long, short, n_rows)
        # Long runs at a detection limit, or at the end of a scale, must not excuse a freeze at another value.
        for limit, count in Counter(spell.value for spell in long).most_common(1):
            if count >= _RESTS and 2 * count > len(long):
                found += _too_long([spell for spell in long if spell.value != limit], short, n_rows)
        return sorted(set(found))

    def ordinary_runs(self, sensor: int, n_rows: int) -> tuple[float, float]:
        """What `freezes` would hold a further run against: one at another value than zero, and one at zero."""
        long, short, zeros, n_paused = self._sorted_runs(sensor, n_rows, is_compressed=True)
        ordinary, at_rest = _ordinary(long, short, n_rows), n_paused + sum(spell.n_rows for spell in zeros)
        return ordinary, (at_rest or ordinary) if at_rest < _SELDOM * n_rows else np.inf

    def _sorted_runs(
        self, sensor: int, n_rows: int, is_compressed: bool
    ) -> tuple[list[Spell], Counter[int], list[Spell], int]:
        """The long runs and the short ones' lengths. A sensor's rests at zero come apart: long ones, and other rows."""
        long = self.long[sensor]
        zeros = [spell for spell in long if not spell.value]
        pauses = {length: n for (length, is_zero), n in self.short[sensor].items() if is_zero and length >= NOTED}
        if rests_at_zero := len(zeros) + sum(pauses.values()) >= _RESTS:
            long = [spell for spell in long if spell.value]
        else:
            zeros, pauses = [], {}
        short = self._short_lengths(sensor, not rests_at_zero)
        if is_compressed and sum(spell.n_rows < 2 * SHORTEST for spell in long) >= _NEARLY_SHORT:
            short[SHORTEST - 1] = n_rows  # too many to be set aside
        return long, short, zeros, sum(length * n for length, n in pauses.items())

    def _short_lengths(self, sensor: int, with_zeros: bool) -> Counter[int]:
        lengths: Counter[int] = Counter()
        for (length, is_zero), count in self.short[sensor].items():
            if with_zeros or not is_zero:
                lengths[length] += count
        return lengths

    def _close(self, spell: Spell) -> None:
        if spell.n_rows >= SHORTEST:
            self.long[spell.sensor].append(spell)
        else:
            self.short[spell.sensor][spell.n_rows, spell.value == 0] += 1

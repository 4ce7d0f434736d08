"""Spells: stretches in which a sensor keeps one value, or has none. Which of them are too long to be ordinary?"""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from ..types import Ints, Mask

# No shorter spell is a fault. A block stores every run of this length exactly, however much else it loses.
SHORTEST = 32
_LONGER = 3  # a fault is over this many times as long as the sensor's longest ordinary spell
# So many of a sensor's spells may be faults: a few, or one in so many rows. Any more are how it behaves.
_FEW, _ROWS_PER_FAULT = 6, 2000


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


def most_faults(n_rows: int) -> int:
    return _FEW + n_rows // _ROWS_PER_FAULT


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

    def longest_ordinary(self, sensor: int, n_rows: int, but_for_zero: bool = False) -> int:
        """The length of the sensor's longest spell, once those that may be faults are set aside."""
        lengths = Counter(spell.n_rows for spell in self.long[sensor] if spell.value or not but_for_zero)
        for (length, is_zero), count in self.short[sensor].items():
            lengths[length] += 0 if is_zero and but_for_zero else count
        left = most_faults(n_rows)
        for length in sorted(lengths, reverse=True):
            if (left := left - lengths[length]) < 0:
                return length
        return 1

    def too_long(self, sensor: int, ordinary: int) -> list[Spell]:
        return [spell for spell in self.long[sensor] if spell.n_rows > _LONGER * ordinary]

    def _close(self, spell: Spell) -> None:
        if spell.n_rows >= SHORTEST:
            self.long[spell.sensor].append(spell)
        else:
            self.short[spell.sensor][spell.n_rows, spell.value == 0] += 1

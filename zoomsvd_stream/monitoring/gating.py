"""Which rows meet a baseline's condition, as they are scored. A gap counts as the last value, as when stored."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..limits import MAX_VALUE
from ..queries.condition import Allowed, Where, allowed_values
from ..types import Floats, Ints, Mask


class Gate:
    """Takes rows in order of time. `held`, each sensor's last value, is its whole state."""

    def __init__(self, where: Where | None, names: Sequence[str], held: Mapping[str, float] | None = None) -> None:
        """`names` are the columns of the rows to come, and must include the condition's sensors."""
        self._allowed = allowed_values(where)
        self._columns = [names.index(name) for name in self._allowed]
        self.held = {name: (held or {}).get(name, math.nan) for name in self._allowed}

    def passes(self, rows: Floats) -> Mask:
        """A row does not pass while a sensor of the condition has had no value."""
        met = np.ones(len(rows), bool)
        for (name, allowed), column in zip(self._allowed.items(), self._columns, strict=True):
            values = np.append(self.held[name], rows[:, column])
            values = values[last_where(np.abs(values) <= MAX_VALUE)]
            met &= allowed.holds(values[1:])
            self.held[name] = float(values[-1])
        return met


def last_where(marked: Mask) -> Ints:
    """For each row, the number of the last marked row up to it, or 0. A matrix is taken column by column.

    >>> last_where(np.array([False, False, True, False, True])).tolist()
    [0, 0, 2, 2, 4]
    """
    found: Ints = np.maximum.accumulate((marked.T * np.arange(len(marked))).T, axis=0)
    return found


def as_given(where: Mapping[str, Allowed]) -> dict[str, Any] | None:
    """A checked condition in the form that a user writes, which JSON can hold.

    >>> as_given(allowed_values({"running": True, "speed": (100, None)}))
    {'running': 1.0, 'speed': [100.0, None]}
    """

    def plain(low: float, high: float) -> float | list[float | None]:
        if high == math.nextafter(low, math.inf):
            return low
        return [None if math.isinf(end) else end for end in (low, high)]

    return {name: plain(*allowed) for name, allowed in where.items()} or None


def intersection(first: Where | None, second: Where | None) -> dict[str, tuple[float, float]]:
    """The condition that rows meet if they meet each of two. `narrowed` refuses it if no value can."""
    found: dict[str, tuple[float, float]] = dict(allowed_values(first))
    for name, (low, high) in allowed_values(second).items():
        other_low, other_high = found.get(name, (low, high))
        found[name] = max(low, other_low), min(high, other_high)
    return found

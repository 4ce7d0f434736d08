"""Numbers that loggers write in place of a reading, such as -9999."""

from collections import Counter

import numpy as np

from ..types import Floats, Mask

_NINES = [float("9" * whole + "." + "9" * decimals) for whole in range(2, 10) for decimals in range(5)]
_USUAL = np.array(
    [
        *_NINES, *(-value for value in _NINES), -200, -127, -888, -8888, -6999, -7999, 6999, 7999, -1000, -32768, 32767,
        -32767, 65535, -3276.8, 3276.7, 6553.5, -327.68, 327.67, 2**31 - 1, -(2**31), 2**32 - 1,
    ]
)  # fmt: skip
_HUGE = 1e20  # 1e20, 9.9e37 and the largest float32 are all in use


class Sentinels:
    """Looks for such a number at the end of a sensor's range, far from its other values."""

    def __init__(self, width: int) -> None:
        self._least, self._most = np.full(width, np.inf), np.full(width, -np.inf)  # of the other values
        self._counts: Counter[tuple[int, float]] = Counter()

    def add(self, rows: Floats) -> None:
        """Take note of a chunk. Only a column that has such a number at an end of its range is looked into."""
        least, most = np.fmin.reduce(rows), np.fmax.reduce(rows)
        for column in np.flatnonzero(_is_usual(least) | _is_usual(most)).tolist():
            values = rows[:, column]
            usual = _is_usual(values)
            others = np.append(values[~usual & ~np.isnan(values)], np.nan)
            for value, count in zip(*np.unique(values[usual], return_counts=True), strict=True):
                if abs(value) < _HUGE or count > 1 or (value in (least[column], most[column]) and len(others) > 1):
                    self._counts[column, float(value)] += int(count)
            least[column], most[column] = np.fmin.reduce(others), np.fmax.reduce(others)
        self._least, self._most = np.fmin(self._least, least), np.fmax(self._most, most)

    def warnings(self, sensors: tuple[str, ...]) -> list[str]:
        found: dict[float, Counter[str]] = {}
        for (column, value), count in sorted(self._counts.items()):
            distance = max(self._least[column] - value, value - self._most[column])
            if distance > abs(value) / 4 and (np.isfinite(distance) or not 0 < value < 999):
                found.setdefault(value, Counter())[sensors[column]] = count
        return [_warning(value, counts) for value, counts in list(found.items())[:5]]


def _warning(value: float, counts_by_sensor: Counter[str]) -> str:
    text = repr(value).removesuffix(".0")
    return (
        f"{text} looks like a code for a missing value ({counts_by_sensor.total():,} of them, most in "
        f"{counts_by_sensor.most_common(1)[0][0]}), but was read as a number; if it is one, give --missing {text}."
    )


def _is_usual(values: Floats) -> Mask:
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), _USUAL.astype(np.float32)) | (np.abs(values) >= _HUGE)

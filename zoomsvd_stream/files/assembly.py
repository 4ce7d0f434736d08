"""From a scanned file to its rows: event lines dropped, times put in UTC, tags turned into sensors."""

from collections.abc import Callable, Iterator
from datetime import tzinfo
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..types import Floats, Ints
from .arranging import Lines, in_order, pivoted
from .columns import NO_LABEL, Column
from .scan import Part, Scan
from .sheet import distinct
from .spool import Spool
from .table import Account, Chunk, check_width
from .zones import has_unclear_name, second_passes, to_utc


class Assembly:
    def __init__(self, scan: Scan, values: list[Column], tags: list[Column], account: Account) -> None:
        self._scan, self._tags, self._account = scan, tags, account
        self._positions = [scan.columns.index(column) for column in values]
        # A column that is empty beside most readings marks a logger's events.
        self._events = [
            position
            for position, column in enumerate(scan.columns)
            if column.is_text and not tags and column.n_words < scan.n_lines
        ]
        self._events = self._rarely_beside_values(self._events) if self._events else []
        self._series: dict[tuple[int, ...], int] = {}
        for part in scan.parts if tags else ():
            self._series_of(part)
            check_width(len(self._series) * len(values))

    def sensors(self, names: list[str]) -> list[str]:
        """Given the names of the columns of values."""
        if not self._tags:
            return names
        labels = [[*column.labels, "untagged"] for column in self._tags]
        tags = [".".join(texts[code] for texts, code in zip(labels, key, strict=True)) for key in self._series]
        return distinct(tags if len(names) == 1 else [f"{tag}.{name}" for tag in tags for name in names])

    def untimed(self) -> Iterator[Chunk]:
        return (Chunk(None, self._values(part)) for part in self._scan.parts)

    def timed(self, order: str, zone: tzinfo, spool: Spool) -> Callable[[], Iterator[Chunk]]:
        times = [spool.put(moments) for moments in self._in_utc(order, zone)]

        def lines() -> Iterator[Lines]:
            for part, moments in zip(self._scan.parts, times, strict=True):
                values = self._values(part)
                found = Lines(moments.get(), self._series_of(part), values)
                if self._events:
                    kept = ~self._are_events(part, values)
                    found = Lines(found.times[kept], found.series[kept], values[kept])
                if len(found.times):
                    yield found

        if self._events:
            n_events = sum(int(self._are_events(part, self._values(part)).sum()) for part in self._scan.parts)
            self._account.skipped_lines["event"] += n_events
        if self._tags:
            long = in_order(lines, len(self._positions), spool)
            return lambda: (chunk for part in long() for chunk in pivoted(part, len(self._series)))
        ordered = lines
        if _steps(moments.get() for moments in times)[1]:
            self._account.notes.append("Its lines are not in order of time, and were sorted.")
            ordered = in_order(lines, len(self._positions), spool)
        return lambda: (Chunk(part.times, part.values) for part in ordered())

    def _values(self, part: Part) -> Floats:
        return np.ascontiguousarray(part.values.get()[self._positions].T)

    def _rarely_beside_values(self, positions: list[int]) -> list[int]:
        beside, n_readings = np.zeros(len(positions)), 0
        for part in self._scan.parts:
            readings = ~np.isnan(self._values(part)).all(axis=1)
            beside += [np.count_nonzero(part.codes(position)[readings] != NO_LABEL) for position in positions]
            n_readings += int(readings.sum())
        return [position for position, count in zip(positions, beside, strict=True) if 2 * count < n_readings]

    def _are_events(self, part: Part, values: Floats) -> NDArray[Any]:
        marked = np.any([part.codes(position) != NO_LABEL for position in self._events], axis=0)
        return np.asarray(marked & np.isnan(values).all(axis=1))

    def _series_of(self, part: Part) -> Ints:
        """Series are numbered as they first appear."""
        series = np.zeros(part.values.shape[1], np.int64)
        if not self._tags:
            return series
        codes = np.array([part.codes(self._scan.columns.index(column)) for column in self._tags])
        for row in codes:
            _, firsts, series = np.unique(series * 2**16 + row, return_index=True, return_inverse=True)
        numbers = np.empty(len(firsts), np.int64)
        for found in np.argsort(firsts):
            numbers[found] = self._series.setdefault(tuple(codes[:, firsts[found]].tolist()), len(self._series))
        return numbers[series]

    def _in_utc(self, order: str, zone: tzinfo) -> Iterator[Ints]:
        def readings(part: Part) -> tuple[Ints, Ints, Ints]:
            assert part.zoned
            wall, local = part.times[order].get(), ~part.zoned.get()
            earlier, later = wall.copy(), wall.copy()
            earlier[local], later[local] = to_utc(wall[local], zone)
            return wall, earlier, later

        if zone.utcoffset(None) is not None:
            yield from (readings(part)[1] for part in self._scan.parts)
            return
        if self._scan.any_unclear:  # of the two passes through an hour, only one is called CST
            for part in self._scan.parts:
                _, earlier, later = readings(part)
                twice = later[earlier != later]
                yield later if len(twice) and has_unclear_name(int(twice[0]), zone) else earlier
            return
        walls, series = [], []
        for part in self._scan.parts:
            wall, earlier, later = readings(part)
            walls.append(wall[earlier != later])
            series.append(self._series_of(part)[earlier != later])
        forward, back = _steps(part.times[order].get() for part in self._scan.parts)
        second, untold = second_passes(np.concatenate(walls), np.concatenate(series), back > forward)
        if untold:
            self._account.warnings.append(
                f"The order of the lines does not tell whether {untold:,} of them came before or after the clocks went "
                "back, so they were taken as before; if the logger's clock does not change, give --timezone as an "
                "offset."
            )
        for part, chosen in zip(self._scan.parts, np.split(second, np.cumsum(list(map(len, walls)))), strict=False):
            _, earlier, later = readings(part)
            rows = np.flatnonzero(earlier != later)[chosen]
            earlier[rows] = later[rows]
            yield earlier


def _steps(parts: Iterator[Ints]) -> tuple[int, int]:
    """How often time goes forward, and how often back."""
    forward = back = 0
    last = np.empty(0, np.int64)
    for times in parts:
        times = np.concatenate([last, times])
        forward, back = forward + int((times[1:] > times[:-1]).sum()), back + int((times[1:] < times[:-1]).sum())
        last = times[-1:]
    return forward, back

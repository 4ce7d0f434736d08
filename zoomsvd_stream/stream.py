"""The public Stream."""

import logging
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._ext.kernels.raw_rows import is_sorted
from .inputs import checked_times, given_rows
from .maintenance import amending, erasing
from .maintenance.removing import SingleStore
from .protocol.backend import LocalBackend
from .protocol.operations import StreamQueries
from .settings import GRID, OLDER_ROWS_STAY, unused_notice
from .storage import catalog
from .storage.database import Database
from .storage.transaction import Transaction
from .storage.writer import Writer
from .times import TimeLike


def warn_of_unused_patterns(writer: Writer) -> None:
    """Call it in a public method's transaction, so that nothing is kept where warnings are made errors."""
    for patterns, name in writer.unused_patterns():
        warnings.warn(unused_notice(patterns, name), stacklevel=5)


class Stream(StreamQueries):
    """One stream of a `Store`, which is where to get one. It always shows the store's latest rows."""

    def __init__(self, database: Database, name: str, unsettled: set[str]) -> None:
        super().__init__(LocalBackend(database), name)
        self._database = database
        self._unsettled = unsettled  # the store's: the streams whose windows it is to seal when it is closed

    @property
    def sensors(self) -> list[str]:
        """The sensors' names. New ones are added at the end."""
        with self._database.read() as snapshot:
            return list(catalog.require(snapshot, self.name).sensors)

    def append(self, rows: ArrayLike, times: Any = None, sensors: Iterable[str] | None = None) -> None:
        """Add rows, in any order of time. They are durable on return; if this raises, none was kept.

        A DataFrame's columns name the sensors and its DatetimeIndex gives the times. A stream whose first rows have
        no times counts rows instead, from 0. NaN and None are gaps, and a new name adds a sensor.

        >>> pump.append([[5.0, None]], sensors=["noise", "flow"])
        >>> pump.sensors
        ['flow', 'pressure', 'noise']
        """
        values, times, names = given_rows(rows, times, sensors)

        def write(transaction: Transaction) -> None:
            settings = catalog.require(transaction, self.name).settings
            moments = None if times is None else checked_times(times, len(values), settings.time_unit)
            if not len(values):
                return
            catalog.drop_hidden(transaction, self.name)  # a rebuild that is under way would lose these rows
            writer = Writer(transaction)
            slot = writer.admit(self.name, names, values.shape[1], settings, timed=moments is not None)
            warn_of_unused_patterns(writer)
            if moments is None:
                moments = slot.stream.state.next_row + np.arange(len(values))
            if settings.derives_rows and not is_sorted(moments):  # in a table, no row is late
                order = moments.argsort(kind="stable")
                writer.append(slot, moments[order], values[order])
            else:
                writer.append(slot, moments, values)
            writer.flush()
            self._unsettled.update(writer.unsettled())

        self._database.write(write)

    def erase(self, start: TimeLike | None, end: TimeLike | None, sensors: Iterable[str] | None = None) -> int:
        """Delete the rows from `start` up to `end` for good; with `sensors`, make only their values gaps.

        Returns how many rows the range had. None leaves a side open. If it is interrupted, call it again.

        >>> pump.erase(1, 3), pump.pca().n_rows
        (2, 1)
        """
        return erasing.erase(self._database, self.name, start, end, sensors).n_rows

    def rename_sensor(self, old: str, new: str) -> None:
        """Rename a sensor. It keeps its history, tolerance and baselines, and takes readings under either name.

        >>> pump.rename_sensor("flow", "inflow")
        >>> pump.append([[5.0]], sensors=["flow"])
        >>> pump.sensors
        ['inflow', 'pressure']
        """
        amending.rename_sensor(SingleStore(self._database), self.name, old, new)

    def configure(self, **settings: Any) -> dict[str, Any]:
        """Change settings from now on, and return them all. None gives a setting its default.

        They are `energy`, `tolerance`, `missing`, `keep`, `keep_summaries`, `interval`, `hold` and `counters`. Blocks
        that are sealed stay as they are, and the last three change no older row. `clear_warnings=True` ends the
        warnings `skipped` and `unmapped` about past messages.

        >>> pump.configure(tolerance={"flow": 0.5})["tolerance"]
        {'flow': 0.5}
        """
        (now,) = amending.configure(SingleStore(self._database), self.name, settings).values()
        if "tolerance" in settings and now.sensors and (patterns := now.settings.unused_patterns(now.sensors)):
            warnings.warn(unused_notice(patterns, self.name), stacklevel=2)
        if now.clock and not settings.keys().isdisjoint(GRID):
            logging.getLogger("zoomsvd").warning("%.200s: %s", self.name, OLDER_ROWS_STAY)
        return now.settings.as_given()

    def __repr__(self) -> str:
        return f"<Stream {self.name!r} of {str(self._database.path)!r}>"

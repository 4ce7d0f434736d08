"""The public Stream."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .inputs import checked_times, given_rows
from .protocol.backend import LocalBackend
from .protocol.operations import StreamQueries
from .storage import catalog
from .storage.database import Database
from .storage.transaction import Transaction
from .storage.writer import Writer


class Stream(StreamQueries):
    """One stream of a `Store`, which is where to get one. It always shows the store's latest rows."""

    def __init__(self, database: Database, name: str) -> None:
        super().__init__(LocalBackend(database), name)
        self._database = database

    @property
    def sensors(self) -> list[str]:
        """The sensors' names. The list only grows."""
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
            writer = Writer(transaction)
            slot = writer.admit(self.name, names, values.shape[1], settings, timed=moments is not None)
            if moments is None:
                moments = slot.stream.state.n_rows + np.arange(len(values))
            writer.append(slot, moments, values)
            writer.flush()

        self._database.write(write)

    def __repr__(self) -> str:
        return f"<Stream {self.name!r} of {str(self._database.path)!r}>"

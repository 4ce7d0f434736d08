"""The public Stream."""

import time
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .analysis.queries import StreamQueries
from .analysis.query import Query
from .analysis.source import Source
from .errors import BadRequestError, BadRowError
from .factors.arrays import Floats, Ints
from .factors.rows import as_rows
from .limits import MAX_FUTURE_NANOSECONDS
from .storage import catalog
from .storage.database import Database
from .storage.records import Transaction
from .storage.writer import Writer
from .times import all_to_nanoseconds, format_time


class Stream(StreamQueries):
    """One stream of a `Store`, which is where to get one. It always shows the store's latest rows."""

    def __init__(self, database: Database, name: str) -> None:
        self._database = database
        self.name = name

    @property
    def sensors(self) -> list[str]:
        """The sensors' names. The list only grows."""
        return list(self._definition().sensors)

    def append(self, rows: ArrayLike, times: Any = None, sensors: Iterable[str] | None = None) -> None:
        """Add rows, in any order of time. They are durable on return; if this raises, none was kept.

        A DataFrame's columns name the sensors and its DatetimeIndex gives the times. A stream whose first rows have
        no times counts rows instead, from 0. NaN and None are gaps, and a new name adds a sensor.

        >>> pump.append([[5.0, None]], sensors=["noise", "flow"])
        >>> pump.sensors
        ['flow', 'pressure', 'noise']
        """
        if hasattr(rows, "columns") and hasattr(rows, "index"):
            rows, times, sensors = _from_frame(rows, times, sensors)
        values = as_rows(rows)
        names = None if sensors is None else sensor_names(sensors)

        def write(transaction: Transaction) -> None:
            settings = catalog.require(transaction, self.name).settings
            moments = None if times is None else _checked_times(times, len(values), settings.time_unit)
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

    def _definition(self) -> catalog.Definition:
        with self._database.read() as snapshot:
            return catalog.require(snapshot, self.name)

    def _ask(self, query: Query, arguments: dict[str, Any], max_bytes: int | None = None) -> Any:
        with self._database.read() as snapshot:
            outcome = query.compute(Source(snapshot, catalog.require(snapshot, self.name), max_bytes), **arguments)
        return self._database.write(outcome) if query.writes else outcome


def sensor_names(sensors: Iterable[str]) -> tuple[str, ...]:
    if isinstance(sensors, str | bytes) or not isinstance(sensors, Iterable):
        raise BadRequestError(f"sensors must be a list of names, not {sensors!r:.60}")
    return tuple(str(name) if isinstance(name, str) else name for name in sensors)  # numpy has its own kind of str


def _from_frame(frame: Any, times: Any, sensors: Iterable[str] | None) -> tuple[Floats, Any, Iterable[str] | None]:
    import pandas as pd

    values = np.empty(frame.shape, order="F")
    for position, (name, column) in enumerate(frame.items()):
        try:
            numeric = column.dtype.kind in "biuf"
            values[:, position] = column.to_numpy(np.float64, na_value=np.nan) if numeric else as_rows(column.array)
        except BadRowError:
            raise BadRowError(
                f"the column {name!r:.200} holds {column.dtype}, not numbers; drop it, or make it the index if it "
                "is the time"
            ) from None
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    if times is None and isinstance(index, pd.DatetimeIndex):
        times = index
    # Columns that pandas numbered itself are not names.
    if sensors is None and not frame.columns.equals(pd.RangeIndex(frame.shape[1])):
        sensors = [str(name) for name in frame.columns]
    return values, times, sensors


def _checked_times(times: Any, n_rows: int, unit: str | None) -> Ints:
    try:
        moments = all_to_nanoseconds(times if np.iterable(times) and not isinstance(times, str) else [times], unit)
    except ValueError as error:
        raise BadRowError(f"times: {error}") from None
    if len(moments) != n_rows:
        raise BadRowError(f"there are {n_rows:,} rows but {len(moments):,} times")
    if n_rows and (latest := int(moments.max())) > time.time_ns() + MAX_FUTURE_NANOSECONDS:
        raise BadRowError(f"times: {format_time(latest)} is more than a day ahead; check the clock and the time unit")
    return moments

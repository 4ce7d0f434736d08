"""The public Store."""

import os
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress
from datetime import timedelta

from .errors import BadRequestError, BadRowError, StoreFullError
from .inputs import sensor_names
from .limits import check_new_name
from .protocol.backend import LocalBackend
from .protocol.operations import StoreQueries
from .settings import CHANGEABLE, Settings
from .storage import catalog
from .storage.catalog import Definition
from .storage.database import Database
from .storage.regridding import settle
from .storage.transaction import Snapshot, Transaction
from .storage.writer import Writer
from .stream import Stream, warn_of_unused_patterns


class Store(StoreQueries):
    """A folder of streams. A missing or empty one becomes a new store, unless `readonly`.

    Any number of threads and processes on one machine may read and write it at once.

    >>> with Store(folder / "plant.zsvd") as store:
    ...     store.stream("fan-1", sensors=["speed", "current"]).append([[1450, 3.1], [1460, 3.2]])
    ...     [(stream.name, stream.n_rows) for stream in store.streams()]
    [('fan-1', 2)]
    """

    def __init__(self, path: str | os.PathLike[str], readonly: bool = False) -> None:
        self._database = Database(path, readonly)
        self._backend = LocalBackend(self._database)
        self._unsettled: set[str] = set()

    def stream(
        self,
        name: str,
        sensors: Iterable[str] | None = None,
        block_size: int | None = None,
        energy: float | None = None,
        normalize: str | None = None,
        time_unit: str | None = None,
        missing: Iterable[float] | float | None = None,
        *,
        tolerance: float | Mapping[str, float] | None = None,
        keep: str | timedelta | None = None,
        keep_summaries: str | timedelta | None = None,
        interval: str | timedelta | None = None,
        hold: str | timedelta | None = None,
        counters: Iterable[str] | None = None,
    ) -> Stream:
        """Open a stream, or create it. Settings that differ from those of a stream that exists are refused.

        By default a block has 1,000 rows and keeps 0.98 of their energy, measured after `normalize="zscore"`.
        `time_unit` ("s", "ms", "us" or "ns") says how to read times that are numbers, and `missing` lists values
        that mark a gap.

        `tolerance` is how far a stored value may be from its reading, and 0 is lossless. It is a number, or a map such
        as `{"temp*": 0.05}`, whose first match wins. Rows older than `keep` (such as "90d") are pruned, and summaries
        older than `keep_summaries` are deleted.

        With `interval` (such as "1s") rows lie at its multiples. Each has every sensor's last reading, held for up to
        `hold`. Sensors that match a pattern in `counters` are stored as rates a second.
        """
        if not catalog.is_name(name):
            raise BadRequestError(f"a stream's name must be text, and not empty; found {name!r:.60}")
        given = {
            "block_size": block_size,
            "energy": energy,
            "normalize": normalize,
            "time_unit": time_unit,
            "missing": missing,
            "tolerance": tolerance,
            "keep": keep,
            "keep_summaries": keep_summaries,
            "interval": interval,
            "hold": hold,
            "counters": counters,
        }
        settings = Settings.checked(**given)
        names = () if sensors is None else sensor_names(sensors)

        def is_ready(snapshot: Snapshot) -> bool:
            definition = catalog.find(snapshot, name)
            if definition is None:
                return False
            _refuse_changes(definition, names, settings, [key for key in given if given[key] is not None])
            return len(names) <= len(definition.sensors)

        def prepare(transaction: Transaction) -> None:
            if is_ready(transaction):
                return
            if not names:
                check_new_name("stream", name)
                catalog.create(transaction, name, settings).save(transaction)
                return
            writer = Writer(transaction)
            try:
                writer.admit(name, names, len(names), settings, timed=None)
            except BadRowError as error:
                raise BadRequestError(str(error)) from None
            warn_of_unused_patterns(writer)

        with self._database.read() as snapshot:
            ready = is_ready(snapshot)
            if self._database.readonly:
                catalog.require(snapshot, name)
        if not ready:
            self._database.write(prepare)
        return Stream(self._database, name, self._unsettled)

    def __getitem__(self, name: str) -> Stream:
        """Open a stream that exists."""
        with self._database.read() as snapshot:
            catalog.require(snapshot, name)
        return Stream(self._database, name, self._unsettled)

    def __contains__(self, name: str) -> bool:
        with self._database.read() as snapshot:
            return catalog.find(snapshot, name) is not None

    def close(self) -> None:
        """Every append was durable when it returned. This compresses what a grid kept open for more late readings."""
        with closing(self._database), suppress(StoreFullError):  # open windows are only larger, and can wait
            while self._unsettled:
                settle(self._database, self._unsettled.pop())

    def __repr__(self) -> str:
        return f"Store({str(self._database.path)!r})"


def _refuse_changes(definition: Definition, names: tuple[str, ...], settings: Settings, keys: list[str]) -> None:
    stream = f"the stream {definition.name!r:.200}"
    for key in keys:
        if key == "hold" and (interval := definition.settings.interval):  # the default may be spelt out
            assert settings.hold is not None
            if settings.hold // interval == definition.settings.held_intervals:
                continue
        if getattr(settings, key) != getattr(definition.settings, key):
            held, wanted = definition.settings.shown(key), settings.shown(key).removeprefix(f"{key}=")
            cure = " here; `configure` changes it" if key in CHANGEABLE else ""
            has = "has" if definition.revision else "was created with"
            raise BadRequestError(f"{stream} {has} {held}, which cannot become {wanted}{cure}")
    # Rows without names are read in the stream's order, so a caller who believes in another would be misread.
    for position, (given, stored) in enumerate(zip(names, definition.sensors, strict=False)):
        if definition.aliases.get(given, given) != stored:
            raise BadRequestError(
                f"{stream} has the sensor {stored!r:.200} at position {position}, not {given!r:.200}; "
                "to append in another order, or other sensors, name them in append"
            )

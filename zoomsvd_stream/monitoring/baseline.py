"""A baseline, and its record in the store."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..blas_threads import OneBlasThread
from ..errors import BadRequestError, BadRowError
from ..inputs import checked_times, given_rows
from ..queries.caveats import Caveat, caveats
from ..queries.columns import aligned
from ..queries.results import RangeResult, frame
from ..settings import Settings
from ..storage import catalog, imports, monitors, schema
from ..storage.catalog import Definition
from ..storage.transaction import Snapshot
from ..types import Floats, Ints
from .gating import Gate
from .model import Limits, Model
from .scores import Scores, score_all

if TYPE_CHECKING:
    from pandas import DataFrame

_SET_ASIDE = "The fit itself left out {n_rows:,} of its rows, as wild or as stored too coarsely."


@dataclass(frozen=True, eq=False, repr=False)
class Baseline(RangeResult):
    """A model of normal rows. Once fetched, it scores rows without the store and without Kafka."""

    name: str
    watching: bool
    n_components: int
    limits: Limits
    raised: float  # the largest factor by which a limit was raised, because the range's two halves differ
    new_state: bool  # the second half has a state that the first lacks, and it was taken for normal
    confidence: float
    error_bound: float  # as `pca` gives it with `scale=True`
    stream_sensors: list[str]  # all the sensors that the stream had at the fit, in its order
    missing: tuple[float, ...]  # this and `time_unit` are the stream's settings
    time_unit: str | None
    model: Model
    set_aside: int = 0  # rows that the fit left out, as wild or as stored too coarsely
    where: dict[str, Any] | None = None  # the condition that rows must meet to be judged
    rolling: bool = False
    schedule: list[int] | None = None  # if it rolls, the fields of its `Schedule`
    # These two are not saved. They are read from the stream, and say how a file's readings would become its rows.
    grid: dict[str, Any] | None = None  # `interval`, `hold` and `counters`, if it has an interval or counters
    units: dict[str, str] | None = None  # by sensor, if imported files named any

    def score(self, rows: ArrayLike, times: Any = None, sensors: Iterable[str] | None = None) -> Scores:
        """Score rows against the baseline. Give them in order of time, in any form that `append` takes.

        Rows without names have a column for each of `sensors`, or else for each sensor that the stream had. A
        counter's column holds its rates, as the stream's rows do.

        >>> import numpy as np
        >>> normal = np.random.default_rng(0).normal(size=(500, 3))
        >>> pump.append(normal, sensors=["flow", "pressure", "noise"])
        >>> scores = pump.fit_baseline("normal", 3).score(normal[:50] + [0, 8, 0])
        >>> bool(scores.alarm.all()), scores.blame[0]
        (True, 'pressure')
        """
        if sensors is None and hasattr(rows, "columns"):  # other columns may be labels, or text
            known = set(self._inputs())
            is_known = [str(column) in known for column in rows.columns]
            if any(is_known):
                rows = rows.loc[:, is_known]  # type: ignore[union-attr]
        values, times, names = given_rows(rows, times, sensors)
        moments = None if times is None else checked_times(times, len(values), self.time_unit)
        if not len(values):
            raise BadRowError("there are no rows to score")
        return self._score([values], names, moments)

    def to_frame(self) -> "DataFrame":
        """A DataFrame of each sensor's normal mean, standard deviation and coverage."""
        columns = {"mean": self.model.mean, "std": np.where(self.model.constant, 0, self.model.scale)}
        return frame({**columns, "coverage": self.coverage}, self.sensors, "sensor")

    def __repr__(self) -> str:
        return (
            f"<Baseline {self.name!r} of {self.n_rows:,} rows x {len(self.sensors)} sensors: "
            f"{self.n_components} components{', rolling' if self.rolling else ''}"
            f"{', watching' if self.watching else ''}{self._codes()}>"
        )

    def _score(self, chunks: Iterable[Floats], names: Sequence[str] | None, moments: Ints | None) -> Scores:
        """Score rows that come in chunks, so that a large file need not be held in memory."""
        times = None if moments is None else moments.view("datetime64[ns]")
        ordered = (self._in_order(chunk, names) for chunk in chunks)
        with OneBlasThread():
            scores = score_all(self.model, self.sensors, ordered, times, Gate(self.where, self._inputs()))
        return replace(scores, warnings=inherited(self.warnings))

    def _inputs(self) -> list[str]:
        """The sensors that scoring reads: the model's, and then any others of the condition."""
        return list(dict.fromkeys([*self.sensors, *(self.where or ())])) if self.where else self.sensors

    def _in_order(self, values: Floats, names: Sequence[str] | None) -> Floats:
        """The rows with a column for each of the baseline's inputs, and NaN for what is missing."""
        width = values.shape[1]
        if names is None:
            names = self.sensors if width == len(self.sensors) else self.stream_sensors
        if len(names) != width:
            raise BadRowError(f"need rows of {len(names)} values, found {width}; or name each column")
        places = {name: column for column, name in enumerate(names)}
        if len(places) < width:
            raise BadRowError("a sensor is named twice")
        inputs = self._inputs()
        columns = [places.get(name, -1) for name in inputs]
        rows = aligned(values, columns, self.missing)
        if self.missing and self.grid:  # a counter's column holds rates, and a true rate may equal a missing value
            is_rate = np.isin(inputs, self.grid["counters"])
            rows[:, is_rate] = aligned(values, list(compress(columns, is_rate)))
        return rows


def own_warnings(sensors_by_code: dict[str, list[str]], set_aside: int) -> list[Caveat]:
    """The warnings of a baseline's range. That about wild readings says if the fit has left them out."""
    note = f" {_SET_ASIDE.format(n_rows=set_aside)}" if set_aside else ""
    return [
        replace(warning, message=warning.message + note) if warning.code == "outlier" else warning
        for warning in caveats(**sensors_by_code)
    ]


def inherited(warnings: list[Caveat]) -> list[Caveat]:
    """A baseline's warnings, as those of an answer that rests on it."""
    return [
        replace(warning, message=f"In the baseline's own range: {warning.message} Then fit the baseline again.")
        for warning in warnings
    ]


def stream_fields(snapshot: Snapshot, definition: Definition) -> dict[str, Any]:
    """A baseline's `grid` and `units`, which are not in its record."""
    settings = definition.settings
    grid = grid_of(settings, definition.sensors) if settings.derives_rows else None
    return {"grid": grid, "units": imports.load_units(snapshot, definition) or None}


def grid_of(settings: Settings, sensors: Sequence[str]) -> dict[str, Any]:
    """The settings that turn these sensors' readings into rows, as a user would give them."""
    given = settings.as_given()
    counters = list(compress(sensors, settings.are_counters(sensors)))
    return {"interval": given["interval"], "hold": given["hold"], "counters": counters}


def encode(baseline: Baseline) -> bytes:
    """The baseline's record. It leaves out `watching`, which is whether a watch's record exists."""
    warnings = {warning.code: warning.sensors for warning in baseline.warnings}
    return schema.BASELINE_VALUE.pack(baseline, model=schema.MODEL.nest(baseline.model), warnings=warnings)


def load(snapshot: Snapshot, definition: Definition, name: str) -> Baseline:
    """The baseline of that name, or BadRequestError with a hint."""
    if (record := monitors.find_baseline(snapshot, definition, name)) is None:
        known = [baseline.name for baseline in load_all(snapshot, definition)]
        raise BadRequestError(
            f"the stream {definition.name!r:.200} has no baseline {name!r:.200}; "
            + catalog.hint(name, known, "baselines")
        )
    return _decode(snapshot, definition, record)


def load_all(snapshot: Snapshot, definition: Definition) -> Iterable[Baseline]:
    return (_decode(snapshot, definition, record) for record in monitors.baselines(snapshot, definition))


def _decode(snapshot: Snapshot, definition: Definition, record: memoryview) -> Baseline:
    stored = schema.BASELINE_VALUE.unpack(record)
    model = schema.MODEL.unnest(stored["model"])
    model["limits"] = limits = Limits(*stored["limits"])
    stored.update(model=Model(**model), limits=limits, missing=tuple(stored["missing"]))
    stored.update(
        first_time=schema.unpack_time(stored["first_time"]), last_time=schema.unpack_time(stored["last_time"])
    )
    is_old = stored["warnings"] is None  # format 1 kept only `unresolved`
    codes = {"blurred": stored["unresolved"]} if is_old else stored["warnings"]
    stored["warnings"] = own_warnings(codes, stored["set_aside"])
    if where := stored["where"]:  # renaming a sensor saves its baselines again, as they are loaded here
        stored["where"] = dict(zip(definition.current_names(where), where.values(), strict=True))
    stored |= stream_fields(snapshot, definition)
    return Baseline(**stored, watching=monitors.find_watch(snapshot, definition, stored["name"]) is not None)

"""A baseline, and its record in the store."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import msgpack
import numpy as np
from numpy.typing import ArrayLike

from ..errors import BadRequestError, BadRowError
from ..factors.arrays import Floats, Ints
from ..given import checked_times, given_rows
from ..storage import catalog, keys
from ..storage.catalog import Definition
from ..storage.records import Snapshot
from .columns import aligned
from .control import Limits, Model
from .results import RangeResult, frame
from .scores import Scores, score_all

if TYPE_CHECKING:
    from pandas import DataFrame

_ARRAY = 1  # msgpack's extension type


@dataclass(frozen=True, eq=False, repr=False)
class Baseline(RangeResult):
    """A model of normal rows. It is a value: it scores rows without the store, or Kafka."""

    name: str
    watching: bool
    n_components: int
    limits: Limits
    raised: float  # the most that a limit was multiplied by, because the range's halves differ
    new_state: bool  # the second half has a state that the first lacks, and it was taken for normal
    confidence: float
    error_bound: float  # as of `pca` with `scale`
    stream_sensors: list[str]  # all that the stream had, in its order
    missing: tuple[float, ...]  # the stream's settings
    time_unit: str | None
    model: Model

    def score(self, rows: ArrayLike, times: Any = None, sensors: Iterable[str] | None = None) -> Scores:
        """Chart rows that are in order of time, given as to `append`.

        Rows without names have a column for each of `sensors`, or else for each that the stream had.

        >>> import numpy as np
        >>> normal = np.random.default_rng(0).normal(size=(500, 3))
        >>> pump.append(normal, sensors=["flow", "pressure", "noise"])
        >>> scores = pump.fit_baseline("normal", 3).score(normal[:50] + [0, 8, 0])
        >>> bool(scores.alarm.all()), scores.blame[0]
        (True, 'pressure')
        """
        if sensors is None and hasattr(rows, "columns"):  # other columns may be labels, or text
            known = set(self.sensors)
            if (ours := [str(column) in known for column in rows.columns]).count(True):
                rows = rows.loc[:, ours]  # type: ignore[union-attr]
        values, times, names = given_rows(rows, times, sensors)
        moments = None if times is None else checked_times(times, len(values), self.time_unit)
        if not len(values):
            raise BadRowError("there are no rows to score")
        return self._score([values], names, moments)

    def to_frame(self) -> "DataFrame":
        """Each sensor's normal mean and deviation."""
        columns = {"mean": self.model.mean, "std": np.where(self.model.constant, 0, self.model.scale)}
        return frame({**columns, "coverage": self.coverage}, self.sensors, "sensor")

    def __repr__(self) -> str:
        return (
            f"<Baseline {self.name!r} of {self.n_rows:,} rows x {len(self.sensors)} sensors: "
            f"{self.n_components} components{', watching' if self.watching else ''}>"
        )

    def _score(self, chunks: Iterable[Floats], names: Sequence[str] | None, moments: Ints | None) -> Scores:
        times = None if moments is None else moments.view("datetime64[ns]")
        return score_all(self.model, self.sensors, (self._in_order(chunk, names) for chunk in chunks), times)

    def _in_order(self, values: Floats, names: Sequence[str] | None) -> Floats:
        width = values.shape[1]
        if names is None:
            names = self.sensors if width == len(self.sensors) else self.stream_sensors
        if len(names) != width:
            raise BadRowError(f"need rows of {len(names)} values, found {width}; or name each column")
        places = {name: column for column, name in enumerate(names)}
        if len(places) < width:
            raise BadRowError("a sensor is named twice")
        return aligned(values, [places.get(name, -1) for name in self.sensors], self.missing)


def encode(baseline: Baseline) -> bytes:
    def simplify(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return msgpack.ExtType(_ARRAY, msgpack.packb((value.dtype.str, value.shape, value.tobytes())))
        if isinstance(value, np.datetime64):
            return msgpack.Timestamp.from_unix_nano(int(value.astype(np.int64)))
        return {field.name: getattr(value, field.name) for field in fields(value) if field.name != "watching"}

    return bytes(msgpack.packb(baseline, default=simplify))


def load(snapshot: Snapshot, definition: Definition, name: str) -> Baseline:
    if (record := snapshot.get(key_of(definition, keys.BASELINE, name))) is None:
        known = [baseline.name for baseline in load_all(snapshot, definition)]
        raise BadRequestError(
            f"the stream {definition.name!r:.200} has no baseline {name!r:.200}; "
            + catalog.hint(name, known, "baselines")
        )
    return _decode(snapshot, definition, record)


def load_all(snapshot: Snapshot, definition: Definition) -> Iterable[Baseline]:
    return (_decode(snapshot, definition, record) for _, record in snapshot.scan(definition.prefix + keys.BASELINE))


def key_of(definition: Definition, kind: bytes, name: str) -> bytes:
    if not catalog.is_name(name):
        raise BadRequestError(f"a baseline's name must be text, and not empty; found {name!r:.60}")
    return definition.prefix + kind + keys.digest(name)


def _decode(snapshot: Snapshot, definition: Definition, record: memoryview) -> Baseline:
    def array(code: int, data: bytes) -> Any:
        dtype, shape, values = msgpack.unpackb(data)
        return np.frombuffer(values, dtype).reshape(shape).copy()

    saved = msgpack.unpackb(record, ext_hook=array)
    for end in ("first_time", "last_time"):
        if isinstance(saved[end], msgpack.Timestamp):
            saved[end] = np.datetime64(saved[end].to_unix_nano(), "ns")
    limits = {"limits": Limits(*saved["limits"])}
    saved |= {"model": Model(**saved["model"] | limits), "missing": tuple(saved["missing"]), **limits}
    return Baseline(**saved, watching=snapshot.get(key_of(definition, keys.WATCH, saved["name"])) is not None)

"""What queries return. The names of a result's fields are also its keys in replies and in JSON."""

from dataclasses import dataclass, fields
from os import PathLike
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..errors import BadRowError
from ..times import Time, Times
from ..types import Floats
from .caveats import Warned, WarnedList

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

T = TypeVar("T")


class Drawable:
    """A result that has a plot. Its layout is registered by type in `plots.figures`."""

    def plot(self, path: str | PathLike[str] | None = None, *, title: str | None = None) -> "Figure":
        """Draw the result, and return the matplotlib figure.

        It is saved to `path`, in the format of its suffix. Without a path, it is left open for `pyplot.show`.
        """
        # Looked up by name, because `plots` imports the results, and imports must run one way.
        figure: Figure = resolve_name("zoomsvd_stream.plots:plot")(self, path, title)
        return figure


def frame(columns: dict[str, Any], index: Any = None, index_name: str | None = None) -> "DataFrame":
    """A DataFrame of these columns. pandas is slow to import, so that waits until now."""
    import pandas as pd

    return pd.DataFrame(columns, index=index).rename_axis(index_name)


class EntryList(WarnedList[T], Drawable):
    """A list of dataclasses that has a plot. That asks the stream for rows, so its store must still be open."""

    _entry_type: ClassVar[Any]

    def __init__(self, entries: WarnedList[T], stream: Any, arguments: dict[str, Any]) -> None:
        super().__init__(entries, entries.warnings)
        self._stream, self._arguments = stream, arguments

    def to_frame(self) -> "DataFrame":
        """A row for each entry."""
        return frame({field.name: [getattr(entry, field.name) for entry in self] for field in fields(self._entry_type)})

    def __reduce__(self) -> tuple[Any, ...]:
        return WarnedList, (list(self), self.warnings)  # a stream cannot be pickled or copied


@dataclass(frozen=True, eq=False, repr=False)
class RangeResult(Warned):
    """What every answer says about its range, and about how far to trust it."""

    n_rows: int
    first_time: Time
    last_time: Time
    sensors: list[str]
    left_out: list[str]  # sensors that have no value in the range
    coverage: Floats  # the share of each sensor's values that were observed
    unresolved: list[str]  # sensors that lost over a quarter of their variance in the range to compression
    widened: bool  # the range cut pruned blocks, which were taken whole


@dataclass(frozen=True, eq=False, repr=False)
class SVDResult(RangeResult, Drawable):
    """`(rows - mean) / scale` is close to `U * s @ Vt`. U and times are None with `compute_u=False`."""

    U: Floats | None
    s: Floats
    Vt: Floats
    times: Times | None
    mean: Floats
    scale: Floats
    energy_ratio: Floats  # each component's share of the squared norm of what was decomposed
    error_bound: float

    def to_frame(self) -> "DataFrame":
        """`Vt` as a DataFrame, with one row per component and one column per sensor."""
        return _loadings(self.Vt, self.sensors)

    def __repr__(self) -> str:
        return _describe(self, self.s, self.error_bound)


@dataclass(frozen=True, eq=False, repr=False)
class PCAResult(RangeResult, Drawable):
    """Principal components, under scikit-learn's names."""

    components_: Floats
    singular_values_: Floats
    explained_variance_: Floats
    explained_variance_ratio_: Floats
    mean_: Floats
    scale_: Floats
    error_bound: float

    def transform(self, rows: ArrayLike) -> Floats:
        """Project rows onto the components. They need a column for each of `sensors`; a DataFrame's go by name."""
        if hasattr(rows, "columns"):
            by_name = {str(column): column for column in rows.columns}
            if lacking := [name for name in self.sensors if name not in by_name]:
                raise BadRowError(f"the rows lack the sensor {lacking[0]!r}")
            rows = rows[[by_name[name] for name in self.sensors]]  # type: ignore[index,call-overload,unused-ignore]
        return ((_of_width(rows, len(self.sensors)) - self.mean_) / self.scale_) @ self.components_.T

    def inverse_transform(self, scores: ArrayLike) -> Floats:
        """Turn scores from `transform` back into rows, in the sensors' own units."""
        return (_of_width(scores, len(self.components_)) @ self.components_) * self.scale_ + self.mean_

    def to_frame(self) -> "DataFrame":
        """`components_` as a DataFrame, with one row per component and one column per sensor."""
        return _loadings(self.components_, self.sensors)

    def __repr__(self) -> str:
        return _describe(self, self.singular_values_, self.error_bound)


@dataclass(frozen=True, eq=False)
class Rows(Warned, tuple[Times, Floats]):
    """Reconstructed rows, in time order: the pair `(times, rows)`, which also knows its columns' names."""

    times: Times
    rows: Floats
    sensors: list[str]
    error: Floats | None = None  # for each sensor, a bound on any one value's error; None from a worker of format 1

    def __new__(cls, times: Times, rows: Floats, *_: object, **__: object) -> Self:
        return super().__new__(cls, (times, rows))

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.times, self.rows, self.sensors

    def to_frame(self) -> "DataFrame":
        """The rows as a DataFrame, indexed by time, with one column per sensor."""
        return frame(dict(zip(self.sensors, self.rows.T, strict=True)), self.times, "time")


def _loadings(vectors: Floats, sensors: list[str]) -> "DataFrame":
    return frame(dict(zip(sensors, vectors.T, strict=True)), range(1, len(vectors) + 1), "component")


def _of_width(rows: ArrayLike, width: int) -> Floats:
    array = np.asarray(rows, dtype=np.float64)
    if array.shape[-1:] != (width,):
        raise BadRowError(f"need rows of {width} values, found the shape {array.shape}")
    return array


def _describe(result: RangeResult, values: Floats, bound: float) -> str:
    shown = ", ".join(f"{value:.4g}" for value in values[:5]) + (", ..." if len(values) > 5 else "")
    return (
        f"<{type(result).__name__} of {result.n_rows:,} rows x {len(result.sensors)} sensors: "
        f"singular values [{shown}], error bound {bound:.3g}{result._codes()}>"
    )

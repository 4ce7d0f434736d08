"""What queries return. A result's fields are its names in replies and in JSON."""

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import BadRowError
from ..times import Time, Times
from ..types import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Drawable:
    def plot(self, path: str | PathLike[str] | None = None, *, title: str | None = None) -> "Figure":
        """A matplotlib figure: saved in the format of `path`'s suffix, or without a path left for `pyplot.show`."""
        from ..plots import plot

        return plot(self, path, title)


def frame(columns: dict[str, Any], index: Any = None, index_name: str | None = None) -> "DataFrame":
    import pandas as pd

    return pd.DataFrame(columns, index=index).rename_axis(index_name)


@dataclass(frozen=True, eq=False, repr=False)
class RangeResult:
    """What every answer says about its range, and about how far to trust it."""

    n_rows: int
    first_time: Time
    last_time: Time
    sensors: list[str]
    left_out: list[str]  # never observed in the range
    coverage: Floats  # the share of each sensor's values that were observed
    unresolved: list[str]  # compression lost over a quarter of their variance in the range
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
        """`Vt`: a row for each component, and a column for each sensor."""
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
        """The scores of rows that have a column for each of `sensors`; a DataFrame's are found by name."""
        if hasattr(rows, "columns"):
            by_name = {str(column): column for column in rows.columns}
            if lacking := [name for name in self.sensors if name not in by_name]:
                raise BadRowError(f"the rows lack the sensor {lacking[0]!r}")
            rows = rows[[by_name[name] for name in self.sensors]]  # type: ignore[index,call-overload,unused-ignore]
        return ((_of_width(rows, len(self.sensors)) - self.mean_) / self.scale_) @ self.components_.T

    def inverse_transform(self, scores: ArrayLike) -> Floats:
        """The rows that scores stand for."""
        return (_of_width(scores, len(self.components_)) @ self.components_) * self.scale_ + self.mean_

    def to_frame(self) -> "DataFrame":
        """`components_`: a row for each component, and a column for each sensor."""
        return _loadings(self.components_, self.sensors)

    def __repr__(self) -> str:
        return _describe(self, self.singular_values_, self.error_bound)


@dataclass(frozen=True, eq=False)
class Rows(tuple[Times, Floats]):
    """Reconstructed rows, in time order: the pair `(times, rows)`, which also knows its columns' names."""

    times: Times
    rows: Floats
    sensors: list[str]

    def __new__(cls, times: Times, rows: Floats, sensors: list[str]) -> Self:
        return super().__new__(cls, (times, rows))

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.times, self.rows, self.sensors

    def to_frame(self) -> "DataFrame":
        """A row for each row, and a column for each sensor."""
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
        f"singular values [{shown}], error bound {bound:.3g}>"
    )

"""The `timeline` query."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._ext.kernels.blur import blurred
from ..budget import Cost
from ..factors.spectrum import leading
from ..settings import whole_number
from ..times import TimeLike, Times
from ..types import Floats, Ints
from .blurring import likely_loss
from .caveats import Warned
from .context import QueryContext, flag
from .costs import size_of
from .operation import query
from .overview import overview
from .results import Drawable, frame
from .windows import Length, count_tiles, edges, summary_of, tiles, were_widened

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Timeline(Warned, Drawable):
    """An entry for each window that has rows."""

    start: Times
    end: Times
    n_rows: Ints
    singular_values: Floats  # k for each window
    angle: Floats  # in degrees, from the window before; NaN for the first, and beside one in which nothing varies
    error_bound: Floats  # on each window's singular values
    sensors: list[str]
    left_out: list[str]
    widened: bool  # windows cut pruned blocks, which each of them took whole

    def to_frame(self) -> "DataFrame":
        """A row for each window."""
        values = {f"s{number}": column for number, column in enumerate(self.singular_values.T, 1)}
        columns = {"end": self.end, "n_rows": self.n_rows, **values, "angle": self.angle}
        return frame({**columns, "error_bound": self.error_bound}, self.start, "start")

    def __repr__(self) -> str:
        return (
            f"<Timeline of {len(self.start):,} windows x {len(self.sensors)} sensors{self._codes()}>\n{self.to_frame()}"
        )


def _cost(context: QueryContext, start: Any, end: Any, sensors: Any, window: Any, **_: Any) -> Cost:
    size = size_of(context, start, end, sensors)
    n_windows = count_tiles(context, size, window, (start, end))
    each = size.window(size.n_rows / n_windows)
    return size.merging() + (each.merging() + each.decomposing()) * n_windows


def _timeline(
    context: QueryContext,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    window: Length | None = None,
    k: int = 5,
    scale: bool = True,
    *,
    sensors: Iterable[str] | None = None,
) -> Timeline:
    """The leading `k` components of each window, and how far they turned from the window before.

    Each window is centred on its own mean. `scale` divides by the whole range's deviations, so windows compare.

    >>> pump.append([[0, 4], [4, 1], [8, -2]])
    >>> pump.timeline(window=3, k=1, scale=False).angle.round(3).tolist()
    [nan, 90.0]
    """
    k, scale, span = whole_number("k", k, 1), flag("scale", scale), context.span(start, end)
    seen = overview(context, span, context.columns(sensors))
    windows, divisors, k = tiles(context, span, window, (start, end)), seen.scale(scale), min(k, len(seen.sensors))
    context.reserve(len(windows) * (k + 5))
    values, angles, bounds = np.zeros((len(windows), k)), np.full(len(windows), np.nan), np.zeros(len(windows))
    counts, before = np.zeros(len(windows), np.int64), None
    is_blurred = np.zeros(len(divisors), bool)
    for number, tile in enumerate(windows):
        summary = summary_of(context, tile, seen.columns)
        found, vectors, _ = leading(np.divide(summary.factor, divisors, order="F"), k, 1, summary.n_rows)
        values[number, : len(found)], counts[number] = found, summary.n_rows
        bounds[number] = math.hypot(*(summary.loss / divisors).tolist())
        # An angle weighs each component by its size, so it changes only if the loss is large beside them all.
        if 2 * bounds[number] > (size := math.hypot(*found)):
            loss = likely_loss(context.parts(tile), seen.columns)
            if 2 * math.hypot(*(loss / divisors).tolist()) > size:
                is_blurred[blurred(loss, summary.spread())] = True
        current = (found / size)[:, None] * vectors if found[0] else None
        if before is not None and current is not None:
            angles[number] = _angle(before, current)
        before = current
    return Timeline(
        **edges(context, windows),
        n_rows=counts,
        singular_values=values,
        angle=angles,
        error_bound=bounds,
        sensors=seen.sensors,
        left_out=seen.left_out,
        widened=were_widened(seen, counts),
        warnings=seen.warnings(blurred=is_blurred.nonzero()[0].tolist()),
    )


timeline = query(_timeline, _cost)


def _angle(first: Floats, second: Floats) -> float:
    """Between two subspaces whose vectors are weighted by their singular values (the Bures angle).

    Unweighted, a last vector that is only noise would make every angle nearly right.
    """
    return math.degrees(math.acos(min(float(np.linalg.svd(first @ second.T, compute_uv=False).sum()), 1)))

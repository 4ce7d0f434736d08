"""The `pca` query."""

from collections.abc import Iterable
from typing import Any

from ..budget import Cost
from ..factors.spectrum import leading
from ..times import TimeLike
from .condition import Where
from .context import QueryContext, flag
from .costs import size_of
from .narrowing import narrowed
from .operation import query
from .overview import Overview, overview
from .results import PCAResult

_NEGLIGIBLE_SECONDS = 0.02


def _cost(context: QueryContext, start: Any, end: Any, sensors: Any, where: Any, **_: Any) -> Cost:
    """If even the whole stream is cheap, the range is not looked up, which would add a third to the work."""
    for first, until in ((None, None), (start, end)):
        size = size_of(context, first, until, sensors)
        if (cost := size.merging(where) + size.decomposing()).work <= _NEGLIGIBLE_SECONDS:
            break
    return cost


def _pca(
    context: QueryContext,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    k: int | None = None,
    scale: bool = False,
    *,
    energy: float | None = None,
    sensors: Iterable[str] | None = None,
    where: Where | None = None,
) -> PCAResult:
    """The principal components of the rows from `start` up to `end`, from the summaries.

    `k` components, or the fewest that keep `energy` of the variance. `scale` gives each sensor unit variance first.
    `where` takes only some rows: `{"running": 1, "speed": (100, None)}`.

    >>> p = pump.pca(k=1)
    >>> p.components_.round(6).tolist(), p.explained_variance_ratio_.round(6).tolist(), p.error_bound
    ([[0.6, 0.8]], [1.0], 0.0)
    """
    k, energy = context.rank(k, energy)
    scale, context = flag("scale", scale), narrowed(context, where)
    return principal_components(overview(context, context.span(start, end), context.columns(sensors)), k, energy, scale)


pca = query(_pca, _cost)


def principal_components(seen: Overview, k: int | None, energy: float, scale: bool) -> PCAResult:
    """The PCA of a summarised range: `k` components, or else the fewest that keep `energy`."""
    divisors, n_rows = seen.scale(scale), seen.summary.n_rows
    values, vectors, shares = spectrum = leading(seen.factor(True, divisors), k, energy, n_rows)
    return PCAResult(
        components_=vectors,
        singular_values_=values,
        explained_variance_=values * (values / max(n_rows - 1, 1)),
        explained_variance_ratio_=shares,
        mean_=seen.summary.mean.copy(),
        scale_=divisors,
        error_bound=seen.error_bound(divisors),
        warnings=seen.warnings(seen.blurred(spectrum, divisors)),
        **seen.range_fields(),
    )

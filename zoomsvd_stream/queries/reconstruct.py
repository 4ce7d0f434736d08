"""The `reconstruct` query."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..budget import Cost
from ..factors.block import ROUNDING_SHARE
from ..factors.summary import Total
from ..storage.ranges import Piece
from ..times import TimeLike
from ..types import NEGLIGIBLE, Floats
from .blurring import blurred_rows
from .caveats import caveats
from .columns import stored_rows
from .context import QueryContext, flag
from .costs import size_of
from .operation import query
from .results import Rows
from .stacking import stack


def _cost(context: QueryContext, start: Any, end: Any, sensors: Any, fill: Any, **_: Any) -> Cost:
    size = size_of(context, start, end, sensors)
    return size.reading_rows() + size.merging() if fill else size.reading_rows()


def _reconstruct(
    context: QueryContext,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    fill: bool = False,
    *,
    sensors: Iterable[str] | None = None,
    rounded: bool = False,
) -> Rows:
    """The times and stored rows from `start` up to `end`, with a column for each sensor.

    A value is within its sensor's `error` of the reading, and is NaN where that was missing. With `fill` the rows are
    those that `svd` decomposes: gaps filled, and not clipped to their block's limits. `rounded` drops the decimals
    that the error makes meaningless.

    >>> times, rows = pump.reconstruct(1, 3)
    >>> times.tolist(), rows.tolist()
    ([1, 2], [[12.0, 16.0], [3.0, 4.0]])
    """
    fill, span, columns = flag("fill", fill), context.span(start, end), context.columns(sensors)
    n_rows = context.count(span)
    if not n_rows:
        raise context.empty(span)

    rounded, errors = flag("rounded", rounded), np.zeros(len(context.definition.sensors))

    def write(piece: Piece, out: Floats) -> None:
        block, start, stop = piece
        out[:] = stored_rows(piece, columns, fill)
        own = np.zeros(len(errors))
        own[: block.width] = block.errors(start, stop)
        np.maximum(errors, own, out=errors)
        if rounded:  # block by block, because a sensor may be exact in one block and not in the next
            _round(out, ROUNDING_SHARE * own[columns])

    times, rows = stack(context, span, (n_rows, len(columns)), write)
    if fill:
        total = Total()
        for part in context.parts(span, stored=True):
            total.add(part.summary)
        for values, mean in zip(rows.T, total.summary(len(context.definition.sensors)).mean[columns], strict=True):
            values[np.isnan(values)] = mean
    names = [context.definition.sensors[column] for column in columns]
    error = (1 + ROUNDING_SHARE) * errors[columns]
    warnings = caveats(blurred=[names[column] for column in blurred_rows(rows, error)])
    return Rows(context.times_out(times), rows, names, error, warnings=warnings)


def _round(rows: Floats, allowed: Floats) -> None:
    """Round each column to the fewest decimals that move no value further than it is allowed."""
    for column in (allowed > NEGLIGIBLE).nonzero()[0]:
        values, limit = rows[:, column], allowed[column]
        with np.errstate(over="ignore"):  # a wild reading may overflow, and then stays as it is
            short = values.round(-math.floor(math.log10(2 * limit))) + 0.0
        np.copyto(values, short, where=np.abs(short - values) <= limit)


reconstruct = query(_reconstruct, _cost)

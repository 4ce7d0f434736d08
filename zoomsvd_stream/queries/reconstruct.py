"""The `reconstruct` query."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..budget import Cost
from ..factors.summary import Total
from ..storage.ranges import Piece
from ..times import TimeLike
from ..types import Floats
from .columns import stored_rows
from .context import QueryContext, flag
from .costs import size_of
from .operation import query
from .results import Rows
from .stacking import stack


def _cost(context: QueryContext, start: Any, end: Any, sensors: Any, fill: Any) -> Cost:
    size = size_of(context, start, end, sensors)
    return size.reading_rows() + size.merging() if fill else size.reading_rows()


def _reconstruct(
    context: QueryContext,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    fill: bool = False,
    *,
    sensors: Iterable[str] | None = None,
) -> Rows:
    """The times and stored rows from `start` up to `end`, with a column for each sensor.

    A value lies within its block's true minimum and maximum, and is NaN where it was missing. With `fill` the rows
    are exactly those that `svd` decomposes: gaps filled, and not clipped.

    >>> times, rows = pump.reconstruct(1, 3)
    >>> times.tolist(), rows.tolist()
    ([1, 2], [[12.0, 16.0], [3.0, 4.0]])
    """
    fill, span, columns = flag("fill", fill), context.span(start, end), context.columns(sensors)
    n_rows = context.count(span)
    if not n_rows:
        raise context.empty(span)

    def write(piece: Piece, out: Floats) -> None:
        out[:] = stored_rows(piece, columns, fill)

    times, rows = stack(context, span, (n_rows, len(columns)), write)
    if fill:
        total = Total()
        for part in context.parts(span, stored=True):
            total.add(part.summary)
        for values, mean in zip(rows.T, total.summary(len(context.definition.sensors)).mean[columns], strict=True):
            values[np.isnan(values)] = mean
    return Rows(context.times_out(times), rows, [context.definition.sensors[column] for column in columns])


reconstruct = query(_reconstruct, _cost)

"""The costs of the steps that queries are made of. Each query adds up its own, beside its declaration.

They need only the index and the stream's width. On one x86 core, for 8 to 1,024 sensors, a query's estimate was 0.4
to 6 times its real work. That is close enough, as a budget also counts the time that a query really takes.
"""

import math
from collections.abc import Sized
from typing import NamedTuple

from ..budget import Cost
from ..storage.ranges import Span
from ..times import TimeLike
from .context import QueryContext


class Size(NamedTuple):
    """What the cost of a range depends on."""

    n_rows: float
    width: int  # the stream's sensors: all are read and merged, whichever were asked for
    n_columns: int  # the sensors asked for
    block_size: int
    duration: int  # of the part of the range that has rows: nanoseconds, or rows if the stream has no times

    def window(self, n_rows: float) -> "Size":
        """The size of a part of the range that has so many rows."""
        return self._replace(n_rows=max(n_rows, 1))

    def merging(self, where: object = None) -> Cost:
        """Reading the summaries that cover the range, and merging them into one.

        How often a condition switches is not known beforehand. This allows for one block in 20.
        """
        n_blocks = self.n_rows / self.block_size
        if where:
            return self.merging() + (self.window(self.block_size).merging() * 3 + Cost(200e-6)) * (1 + n_blocks / 20)
        n_parts = 1 + min(n_blocks, 4 * math.log(1 + n_blocks, 8))
        # The cut blocks and the open one give their rows, and any other part at most as many as there are sensors.
        factor_rows = min(self.n_rows, self.block_size + n_parts * self.width)
        return Cost(30e-6 * n_parts) + triangularising(factor_rows, self.width)

    def decomposing(self) -> Cost:
        return decomposing(self.n_rows, self.n_columns)

    def reading_rows(self) -> Cost:
        """Going through the stored rows, a block at a time."""
        n_blocks = 1 + self.n_rows / self.block_size
        work = 30e-6 * n_blocks + self.n_rows * self.width * (3e-9 + 1e-11 * min(self.width, self.block_size))
        return Cost(work, 24 * self.width * min(self.n_rows, self.block_size))


def size_of(context: QueryContext, start: TimeLike | None, end: TimeLike | None, sensors: object = None) -> Size:
    """The size of the range from `start` up to `end`, from the index alone. Its rows may be overcounted."""
    span, state, width = context.span(start, end), context.state, len(context.definition.sensors)
    held = Span(max(span.start, state.first_time), min(span.end, state.last_time + 1))
    n_columns = min(len(sensors), width) if isinstance(sensors, Sized) else width
    block_size = context.definition.settings.block_size
    return Size(context.count_roughly(span), width, n_columns, block_size, max(held.end - held.start, 1))


def triangularising(n_rows: float, width: int) -> Cost:
    """The QR decomposition that merges stacked factors."""
    n_values = n_rows * width
    return Cost(n_values * (5e-9 + 6e-11 * min(n_rows, width)), 24 * n_values)


def decomposing(n_rows: float, width: int) -> Cost:
    """The SVD of a summary of so many rows; with `n_rows` equal to `width`, an eigendecomposition."""
    rank = min(n_rows, width)
    return Cost(100e-6 + rank * width * (1e-7 + 2e-10 * rank), 48 * rank * width)

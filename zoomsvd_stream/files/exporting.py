"""What `export` writes, as tables: a range's rows, a stretch at a time, or its factors."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import EmptyRangeError, TooLargeError
from ..protocol.operations import StreamQueries
from ..queries.results import SVDResult
from ..times import Time
from ..types import Floats

STRETCH_VALUES = 2**20
_PROBED_SENSORS = 8


class Listing(NamedTuple):
    """A table whose first column labels its lines: by a time, a row number or a word."""

    names: Sequence[str]  # of the other columns
    parts: Iterator[tuple[NDArray[Any], Floats]]
    n_lines: int


def rows(stream: StreamQueries, sensors: list[str], bounds: dict[str, Any]) -> Listing:
    """Only public queries are used, so the stream may be behind Kafka."""
    whole = _extent(stream, sensors, bounds)
    most = max(1, STRETCH_VALUES // (len(sensors) + 1))

    def stretches(first: int, last: int, n_rows: int) -> Iterator[tuple[NDArray[Any], Floats]]:
        """Of the rows from `first` up to and with `last`."""
        if n_rows <= most or first == last:
            try:
                with suppress(EmptyRangeError):
                    yield stream.reconstruct(moment(first), moment(last + 1), sensors=sensors)
                return
            except TooLargeError:
                if first == last:
                    raise
        n_parts = min(2 + 3 * n_rows // (2 * most), last + 1 - first)
        for part in range(n_parts):
            start, end = (first + (last + 1 - first) * edge // n_parts for edge in (part, part + 1))
            try:
                found = _extent(stream, sensors, {"start": moment(start), "end": moment(end)})
            except EmptyRangeError:  # though it may have rows that are all gaps
                yield from stretches(start, end - 1, 0)
            else:
                # Rows of gaps count too, so these are the stretch's true ends.
                yield from stretches(
                    max(start, _count(found.first_time)), min(end - 1, _count(found.last_time)), found.n_rows
                )

    def moment(count: int) -> Time:
        return np.datetime64(count, "ns") if isinstance(whole.first_time, np.datetime64) else count

    return Listing(sensors, stretches(_count(whole.first_time), _count(whole.last_time), whole.n_rows), whole.n_rows)


def _extent(stream: StreamQueries, sensors: list[str], bounds: dict[str, Any]) -> SVDResult:
    """Any answer from the summaries gives a range's ends and its number of rows, and a narrow one is quick."""
    with suppress(EmptyRangeError):
        return stream.svd(**bounds, k=1, compute_u=False, sensors=sensors[:_PROBED_SENSORS] or None)
    return stream.svd(**bounds, k=1, compute_u=False, sensors=sensors or None)


def _count(time: Time) -> int:
    return int(time.astype("datetime64[ns]").astype(np.int64)) if isinstance(time, np.datetime64) else int(time)


def factors(result: SVDResult) -> Listing:
    """A line for each right singular vector, then the sensors' means and scales."""
    labels = np.array([*map(str, range(1, len(result.s) + 1)), "mean", "scale"])
    values = np.column_stack([[*result.s, np.nan, np.nan], np.vstack([result.Vt, result.mean, result.scale])])
    return Listing(["singular_value", *result.sensors], iter([(labels, values)]), len(labels))


def scores(result: SVDResult) -> Listing:
    """U times s."""
    left, times = result.U, result.times
    assert left is not None
    assert times is not None
    step = STRETCH_VALUES // (len(result.s) + 1)
    parts = ((times[row : row + step], left[row : row + step] * result.s) for row in range(0, len(left), step))
    return Listing([f"component_{number}" for number in range(1, len(result.s) + 1)], parts, len(left))

"""The warnings that say that a stream's settings or flags do not fit its readings."""

from collections.abc import Callable, Iterable
from typing import TypeVar, cast

import numpy as np

from .._ext.grid.tallies import rising, tallied
from ..factors.block import ExactBlock
from ..factors.summary import Summary
from ..storage import schema
from ..storage.catalog import Definition
from ..storage.grid_state import GridState
from ..storage.ranges import StreamReader, SummaryPart
from ..types import Ints
from .caveats import Caveat, caveats, merged, noticed

R = TypeVar("R")

TALLY_BYTES = len(tallied(b"", np.empty((0, 1))))  # of one sensor

_FEWEST_ROWS = 10
_SPARSE = 0.6  # a sensor that has a reading in a smaller share of the rows. Two that take turns have half each
_FULL = 0.95
_YOUNG_BLOCKS = 1  # a grid's first block may have only a few rows, as windows start at fixed times
_FEWEST_SUPERSEDED = 10
_SUPERSEDED_SHARE = 0.3  # a sender whose period is the interval loses up to a quarter, if its times jitter


def misfits(
    stream: StreamReader, summary: Summary, columns: Ints, parts: Callable[[], Iterable[SummaryPart]]
) -> list[Caveat]:
    """Those of an answer about these `columns`. The range's summary and its parts are of all the stream's sensors."""
    definition = stream.definition
    found = {"counter": _counters(stream, summary, parts)}
    if definition.settings.interval:
        found["superseded"] = _superseded(stream)
    elif definition.clock == "time":
        found["unaligned"] = _unaligned(summary, parts)
    if not any(found.values()):
        return notices(definition)
    asked = set(columns.tolist())
    names = {code: [definition.sensors[column] for column in found[code] if column in asked] for code in found}
    return notices(definition) + caveats(**names)


def notices(definition: Definition) -> list[Caveat]:
    """What the ingester has noted about the stream's messages."""
    return merged(noticed(*notice) for notice in definition.notices) if definition.notices else []


def with_notices(result: R, definition: Definition) -> R:
    """Give any answer about a stream its notices. They replace older ones, such as a baseline has from its fit."""
    if not definition.notices:
        return result
    if callable(change := result):  # a query that saves something gives its answer only once it has done so
        return cast(R, lambda transaction: with_notices(change(transaction), definition))
    if isinstance(warnings := getattr(result, "warnings", None), list):
        codes = {notice.code for notice in definition.notices}
        warnings[:] = notices(definition) + [warning for warning in warnings if warning.code not in codes]
    return result


def _unaligned(summary: Summary, parts: Callable[[], Iterable[SummaryPart]]) -> list[int]:
    if summary.n_rows < _FEWEST_ROWS or summary.observed.min() >= _SPARSE * summary.n_rows:
        return []
    # Only the parts in which a sensor reports at all count for it, as it may have been added or retired.
    n_rows = np.zeros(len(summary.table))
    for part, *_ in parts():
        n_rows[: len(part.table)] += part.n_rows * (part.observed > 0)
    columns = np.flatnonzero(n_rows)
    coverage = summary.observed[columns] / n_rows[columns]
    sparse, n_full = columns[coverage < _SPARSE], np.count_nonzero(coverage >= _FULL)
    is_one_a_row = summary.observed.sum() <= 1.05 * summary.n_rows
    # Slow sensors beside several that are in every row are aligned with those.
    is_mostly_sparse = 2 * len(sparse) > len(columns) and 4 * n_full <= len(columns)
    return columns[coverage < _FULL].tolist() if len(sparse) and (is_one_a_row or is_mostly_sparse) else []


def _counters(stream: StreamReader, summary: Summary, parts: Callable[[], Iterable[SummaryPart]]) -> list[int]:
    """By the tallies of the sealed blocks. Those say little of a young stream or sensor, so its open rows are added."""
    definition = stream.definition
    tallies = bytes(stream.snapshot.get(definition.prefix + schema.RISING) or b"")
    has_new_sensors = len(tallies) < TALLY_BYTES * len(definition.sensors)
    if has_new_sensors or stream.state.lanes[schema.LIVE].n_blocks <= _YOUNG_BLOCKS:
        for *_, piece in parts():
            if piece and isinstance(piece.block, ExactBlock):
                tallies = tallied(tallies, piece.block.rows(0, piece.block.n_rows))
    if not (columns := rising(tallies)):
        return []
    is_rate, varies = definition.settings.are_counters(definition.sensors), summary.varies
    return [column for column in columns if varies[column] and not is_rate[column]]


def _superseded(stream: StreamReader) -> list[int]:
    sensors = GridState.load(stream.snapshot, stream.definition).sensors()
    fewest = np.maximum(_SUPERSEDED_SHARE * sensors["n_readings"], _FEWEST_SUPERSEDED)
    return np.flatnonzero(sensors["n_superseded"] >= fewest).tolist()

"""Leaving out of a rebuild the rows and readings that were erased, though Kafka still has them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...._ext.decode.decoder import RowRun
from ....storage.catalog import Definition
from ....storage.erasures import Erasure, erasures_ever, without_erased
from ....storage.transaction import Snapshot
from ....types import Floats, Ints, Mask


def kept_rows(run: RowRun, definition: Definition, erasures: list[Erasure]) -> tuple[Ints, Floats]:
    """The run's times and values, without what was erased."""
    if not erasures:
        return run.times, run.values
    if run.columns is not None:
        kept = kept_readings(run, definition, erasures)
        return run.times[kept], run.values[kept]
    names = definition.current_names(run.sensors or definition.sensors[: run.values.shape[1]])
    return without_erased(erasures, run.times, run.values, names or [""] * run.values.shape[1])


def kept_readings(run: RowRun, definition: Definition, erasures: list[Erasure]) -> Mask:
    """Which of a run of single readings were not erased."""
    kept, names = np.ones(len(run.times), bool), definition.current_names(run.sensors or ())
    for erasure in erasures:
        kept &= ~(erasure.covers(run.times) & np.isin(names, erasure.sensors or names)[run.columns])
    return kept


def erasures_of(snapshot: Snapshot, stream: str) -> list[Any]:
    """All that was ever erased under this stream's name in a store, as lists that a request can carry."""
    return [[edges.tolist(), sensors and list(sensors)] for edges, sensors in erasures_ever(snapshot, stream)]


def parse_erasures(erased: Iterable[Any], definition: Definition) -> list[Erasure]:
    """The distinct erasures among these, with the sensors' current names."""
    distinct = {
        (tuple(edges), names and tuple(sorted(set(definition.current_names(names))))) for edges, names in erased
    }
    return [Erasure(np.array(edges, np.int64), names) for edges, names in distinct]

"""What has been erased from a stream. It is remembered, so that reading old sources again does not bring it back."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_128_digest

from ..types import Floats, Ints, Mask
from . import catalog, schema
from .catalog import Definition
from .transaction import Snapshot, Transaction


class Erasure(NamedTuple):
    """The rows in some ranges were removed, or these sensors' values in them were made gaps."""

    edges: Ints  # the start and the end of each range in turn, ascending
    sensors: tuple[str, ...] | None  # by their names now; None for whole rows

    def covers(self, times: Ints) -> Mask:
        return np.asarray(self.edges.searchsorted(times, "right") % 2 == 1)

    def overlaps(self, first: int, last: int) -> bool:
        return bool(((self.edges[::2] <= last) & (self.edges[1::2] > first)).any())

    def save(self, transaction: Transaction, definition: Definition) -> None:
        """The stream must have the sensors. They are stored by column, so that they follow a rename."""
        columns = self.sensors and sorted(definition.columns[name] for name in self.sensors)
        record = schema.ERASURE_VALUE.pack(edges=self.edges, columns=columns)
        transaction.put(definition.prefix + schema.ERASURE + xxh3_128_digest(record), record)


def load_erasures(snapshot: Snapshot, definition: Definition) -> list[Erasure]:
    found = []
    for _, record in snapshot.scan(definition.prefix + schema.ERASURE):
        edges, columns = schema.ERASURE_VALUE.unpack(record).values()
        found.append(Erasure(edges, columns and tuple(definition.sensors[column] for column in columns)))
    return found


def keep_erasures(transaction: Transaction, definition: Definition) -> None:
    """File the erasures of a stream that is about to be deleted under its name, for a later rebuild."""
    for edges, sensors in load_erasures(transaction, definition) if definition.clock == "time" else ():
        names = sensors and _all_names(definition, sensors)
        record = schema.OLD_ERASURE_VALUE.pack(edges=edges, sensors=names)
        transaction.put(schema.OLD_ERASURES + schema.digest(definition.name) + xxh3_128_digest(record), record)


def _all_names(definition: Definition, sensors: tuple[str, ...]) -> list[str]:
    """The sensors' names now and before, and those that a new stream would give them if its rows have no names."""
    unnamed = {f"s{column}": name for column, name in enumerate(definition.sensors[: definition.unnamed_width])}
    others = {old: now for old, now in (unnamed | definition.aliases).items() if old not in definition.columns}
    return sorted([*sensors, *(old for old, now in others.items() if now in sensors)])


def erasures_ever(snapshot: Snapshot, stream: str) -> list[Erasure]:
    """The erasures of the stream, and of the earlier streams of that name. A sensor may go by a former name."""
    definition = catalog.find(snapshot, stream)
    found = load_erasures(snapshot, definition) if definition and definition.clock == "time" else []
    for _, record in snapshot.scan(schema.OLD_ERASURES + schema.digest(stream)):
        edges, sensors = schema.OLD_ERASURE_VALUE.unpack(record).values()
        found.append(Erasure(edges, sensors and tuple(sensors)))
    return found


def without_erased(
    erasures: Iterable[Erasure], times: Ints, values: Floats, sensors: Sequence[str]
) -> tuple[Ints, Floats]:
    """The rows as the erasures would have left them. `sensors` has the columns' names now. No argument is changed."""
    for erasure in erasures:
        if not (hit := erasure.covers(times)).any():
            continue
        if erasure.sensors is None:
            times, values = times[~hit], values[~hit]
        else:
            values = np.where(np.outer(hit, np.isin(sensors, erasure.sensors)), np.nan, values)
    return times, values

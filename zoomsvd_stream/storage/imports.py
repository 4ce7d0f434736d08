"""How far each file has been imported into a stream. It is written with the rows, so the two cannot disagree."""

from typing import NamedTuple

import numpy as np

from ..types import Ints
from . import schema
from .catalog import Definition
from .ranges import Span, StreamReader
from .transaction import Snapshot, Transaction


class ImportProgress(NamedTuple):
    """The checksums recognise rows that were already imported, in a file that has grown or was saved again."""

    done: int  # how many of the file's rows, from its start, are stored or were skipped
    total: int
    first_row: bytes  # the checksum of the first row
    rows_done: bytes  # the checksum of the rows that are done

    def save(self, transaction: Transaction, definition: Definition, file: str) -> None:
        record = schema.IMPORT_VALUE.pack(self.done, self.total, self.first_row, self.rows_done)
        transaction.put(_key(definition, file), record)


def progress_of(snapshot: Snapshot, definition: Definition, file: str) -> ImportProgress | None:
    """None if the file was never imported into this stream. `file` is a digest of the file's bytes."""
    record = snapshot.get(_key(definition, file))
    return None if record is None else ImportProgress(*schema.IMPORT_VALUE.unpack(record))


def all_progress(snapshot: Snapshot, definition: Definition) -> list[ImportProgress]:
    return [
        ImportProgress(*schema.IMPORT_VALUE.unpack(record))
        for _, record in snapshot.scan(definition.prefix + schema.IMPORT)
    ]


def forget(transaction: Transaction, definition: Definition, file: str) -> None:
    """Delete the record of a file's import. Its rows stay."""
    transaction.delete(_key(definition, file))


def load_units(snapshot: Snapshot, definition: Definition) -> dict[str, str]:
    """The units that imported files have named, by every name that their sensors have or had."""
    record = snapshot.get(definition.prefix + schema.UNITS)
    saved = {} if record is None else schema.UNITS_VALUE.unpack(record)["units"]
    units = dict(zip(definition.current_names(saved), saved.values(), strict=True))
    return units | {old: units[new] for old, new in definition.aliases.items() if new in units}


def add_units(transaction: Transaction, definition: Definition, units: dict[str, str]) -> None:
    """A sensor that has a unit keeps it."""
    known = load_units(transaction, definition)
    if not units.keys() <= known.keys():
        transaction.put(definition.prefix + schema.UNITS, schema.UNITS_VALUE.pack(units=units | known))


def rows_at(stream: StreamReader, times: Ints) -> Ints:
    """How many rows the stream has at each of some ascending times."""
    counts = np.zeros(len(times), np.int64)
    for block, start, stop in stream.pieces(Span(int(times[0]), int(times[-1]) + 1)):
        stored = block.times()[start:stop]
        near = slice(times.searchsorted(stored[0]), times.searchsorted(stored[-1], "right"))
        counts[near] += stored.searchsorted(times[near], "right") - stored.searchsorted(times[near])
    return counts


def _key(definition: Definition, file: str) -> bytes:
    return definition.prefix + schema.IMPORT + schema.digest(file)

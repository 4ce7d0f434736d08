"""How far each file has been imported into a stream. It is written with the rows, so the two cannot disagree."""

from struct import Struct
from typing import NamedTuple

import numpy as np

from ..factors.arrays import Ints
from . import keys
from .catalog import Definition
from .ranges import Span, StreamReader
from .records import Snapshot, Transaction

_RECORD = Struct("<QQ16s16s")


class Progress(NamedTuple):
    done: int  # the file's first rows, which are stored or were skipped
    total: int
    first_row: bytes  # checksums, by which the rows are known again in a file that has grown or was saved anew
    rows_done: bytes

    def save(self, transaction: Transaction, definition: Definition, file: str) -> None:
        transaction.put(_key(definition, file), _RECORD.pack(*self))


def progress_of(snapshot: Snapshot, definition: Definition, file: str) -> Progress | None:
    """`file` is a digest of its bytes."""
    record = snapshot.get(_key(definition, file))
    return None if record is None else Progress(*_RECORD.unpack(record))


def all_progress(snapshot: Snapshot, definition: Definition) -> list[Progress]:
    return [Progress(*_RECORD.unpack(record)) for _, record in snapshot.scan(definition.prefix + keys.IMPORT)]


def forget(transaction: Transaction, definition: Definition, file: str) -> None:
    transaction.delete(_key(definition, file))


def rows_at(stream: StreamReader, times: Ints) -> Ints:
    """How many rows the stream has at each of some ascending times."""
    counts = np.zeros(len(times), np.int64)
    for block, start, stop in stream.pieces(Span(int(times[0]), int(times[-1]) + 1)):
        stored = block.times()[start:stop]
        near = slice(times.searchsorted(stored[0]), times.searchsorted(stored[-1], "right"))
        counts[near] += stored.searchsorted(times[near], "right") - stored.searchsorted(times[near])
    return counts


def _key(definition: Definition, file: str) -> bytes:
    return definition.prefix + keys.IMPORT + keys.digest(file)

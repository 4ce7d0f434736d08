"""Keeps deleted records deleted, although the changelog may serve them again.

Each broker compacts its own replica. One that was away for longer than the tombstones are kept never gets them, and
serves the deleted records once it leads. A restore therefore sweeps out what the rest of the store shows to be deleted,
and the fingerprint then proves that the sweep was right.

Open rows and readings, the tapes, the index and a dropped stream's records are the bulk of all deletions, and other
records show which of them are in use. Any other deletion leaves a marker: an ordinary record, which compaction never
removes.
"""

from ....storage import catalog, schema, usage
from ....storage.catalog import Definition, State
from ....storage.grid_state import window_in
from ....storage.lane import Lane
from ....storage.open_windows import Windows
from ....storage.transaction import Transaction
from .changelog import Recorder

_STREAM_BYTES = len(schema.stream_prefix(0))
_UNMARKED = (schema.OPEN_ROWS, schema.FACTOR_TAPE, schema.SUMMARY_TAPE, schema.INDEX, schema.READINGS)


def mark(recorder: Recorder) -> None:
    """Adds the markers for what a transaction has done."""
    transaction = recorder.transaction
    for key, is_deleted in recorder.gained_and_lost():
        is_of_stream = key.startswith(schema.STREAM_DATA)
        if is_of_stream and key.startswith(_UNMARKED, _STREAM_BYTES):
            continue
        if not is_deleted:
            if transaction.get(schema.DELETION_MARKER + key) is not None:
                transaction.put(schema.DELETION_MARKER + key, schema.IS_IN_USE)
        elif not is_of_stream or transaction.get(key[:_STREAM_BYTES] + schema.STATE) is not None:
            transaction.put(schema.DELETION_MARKER + key, schema.IS_DELETED)


def sweep(transaction: Transaction) -> None:
    """Deletes every record that has no place in the store."""
    for key in [key for key, marker in transaction.scan(schema.DELETION_MARKER) if bytes(marker) == schema.IS_DELETED]:
        transaction.delete(key.removeprefix(schema.DELETION_MARKER))
    definitions = [*catalog.definitions(transaction), *catalog.hidden_definitions(transaction)]
    prefixes = {definition.prefix for definition in definitions}
    for key in [
        key for key, _ in transaction.scan_unchecked(schema.STREAM_DATA) if key[:_STREAM_BYTES] not in prefixes
    ]:
        transaction.delete(key)
    for definition in definitions:
        _sweep_readings(transaction, definition)
        for which, state in enumerate(State.load(transaction, definition).lanes):
            lane = Lane(transaction, definition, which, state)
            _sweep_open_rows(transaction, lane)
            for key in usage.unused_keys(lane):
                transaction.delete(key)


def _sweep_readings(transaction: Transaction, definition: Definition) -> None:
    """An open window says how many chunks it has."""
    windows = Windows(transaction, definition).open if definition.settings.interval else {}
    for key in [key for key, _ in transaction.scan_unchecked(definition.prefix + schema.READINGS)]:
        window, (chunk,) = windows.get(window_in(key, definition)), schema.UINT32.unpack(key[-schema.UINT32.size :])
        if window is None or chunk >= window.n_chunks:
            transaction.delete(key)


def _sweep_open_rows(transaction: Transaction, lane: Lane) -> None:
    """The chunks in use follow one another from row 0. Of two at one row the wider counts, as streams only widen."""
    prefix = lane.key(schema.OPEN_ROWS)
    unused = {key for key, _ in transaction.scan(prefix)}
    widest = {schema.OPEN_ROWS_KEY.unpack_from(key, len(prefix))[0]: key for key in sorted(unused)}
    row = 0
    while row < lane.state.n_open and (key := widest.pop(row, None)) is not None:
        _, width = schema.OPEN_ROWS_KEY.unpack_from(key, len(prefix))
        row += len(schema.unpack_rows([transaction.require(key)], width)[0])
        unused.remove(key)
    for key in sorted(unused):
        transaction.delete(key)

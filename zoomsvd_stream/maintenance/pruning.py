"""Pruning: deleting old blocks' rows, while their exact summaries stay and still answer pca."""

from typing import NamedTuple

from ..storage import catalog
from ..storage.catalog import State
from ..storage.grid_writer import GRACE, GridWriter
from ..storage.retention import old_nodes
from ..storage.rewriting import rewriters
from ..storage.transaction import Snapshot, Transaction


class Pruned(NamedTuple):
    n_rows: int
    n_bytes: int  # now free for new rows; the file does not shrink


class DryRun(Transaction):
    """Reads a snapshot, and keeps its own writes in memory. A scan does not show them."""

    def __init__(self, snapshot: Snapshot) -> None:
        super().__init__(snapshot._lmdb)
        self._written: dict[bytes, memoryview | None] = {}

    def get(self, key: bytes) -> memoryview | None:
        return self._written[key] if key in self._written else super().get(key)

    def require(self, key: bytes) -> memoryview:
        return self._written.get(key) or super().require(key)

    def put(self, key: bytes, value: bytes) -> None:
        self._written[key] = memoryview(value)

    def delete(self, key: bytes) -> None:
        self._written[key] = None


def prune(transaction: Transaction, name: str, before: int) -> Pruned:
    """Prune the stream's sealed blocks that end before a time, or before a row number."""
    definition = catalog.require(transaction, name)
    state = State.load(transaction, definition)
    if definition.settings.interval:
        _seal_windows(GridWriter(transaction, definition, state), before)
    n_rows = n_bytes = 0
    for lane in rewriters(transaction, definition, state):
        freed_before = lane.state.freed_bytes
        n_rows += sum(lane.prune(node) for node in old_nodes(lane, lane.roots(), before, to_prune=True))
        lane.finish()
        n_bytes += lane.state.freed_bytes - freed_before
    state.save(transaction, definition)
    return Pruned(n_rows, max(n_bytes, 0))


def _seal_windows(writer: GridWriter, before: int) -> None:
    """Seal the open windows whose ticks are all before a time. The newest stay open, as their rows are not complete."""
    grid = writer.grid
    if not writer.windows.open:
        return
    first_kept = min(grid.window_of(grid.front - GRACE), -(-before // grid.interval) // grid.window_ticks)
    writer.seal(window for window in writer.windows.open.values() if window.number < first_kept)
    writer.finish()

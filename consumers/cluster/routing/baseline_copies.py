"""Keeping a stream's baselines the same on all of its partitions. Each partition watches its own rows."""

import base64
import time
from collections.abc import Iterator
from typing import NamedTuple

from ....monitoring import watching
from ....monitoring.baseline import load_all
from ....queries.context import QueryContext
from ....storage import catalog, monitors
from ....storage.catalog import Definition, State
from ....storage.transaction import Snapshot, Transaction


class Saved(NamedTuple):
    name: str
    record: str | None  # in base64, as a request carries only text; None for a baseline that was dropped
    is_watching: bool


def saved(snapshot: Snapshot, definition: Definition, name: str) -> Saved:
    record, watch = monitors.find_baseline(snapshot, definition, name), monitors.find_watch(snapshot, definition, name)
    return Saved(name, None if record is None else base64.b64encode(record).decode(), watch is not None)


def all_saved(snapshot: Snapshot, stream: str) -> list[Saved] | None:
    """None if the partition does not have the stream."""
    if (definition := catalog.find(snapshot, stream)) is None:
        return None
    return [saved(snapshot, definition, baseline.name) for baseline in load_all(snapshot, definition)]


def install(transaction: Transaction, stream: str, baseline: Saved) -> None:
    definition, (name, record, is_watching) = catalog.require(transaction, stream), baseline
    if not is_watching:
        watching.stop(transaction, definition, name)
    if record is None:
        monitors.delete_baseline(transaction, definition, name)
        return
    monitors.save_baseline(transaction, definition, name, base64.b64decode(record))
    if is_watching and not watching.refitted(transaction, definition, name):
        watching.start(transaction, definition, name, time.time_ns(), State.load(transaction, definition).last_time)


class Draft(Transaction):
    """Shows what a change would make of a stream, and writes nothing."""

    def __init__(self, source: QueryContext) -> None:
        self._snapshot = source.snapshot
        self._written: dict[bytes, memoryview | None] = {}

    def get(self, key: bytes) -> memoryview | None:
        return self._written[key] if key in self._written else self._snapshot.get(key)

    def require(self, key: bytes) -> memoryview:
        return self._written.get(key) or self._snapshot.require(key)

    def scan(self, prefix: bytes) -> Iterator[tuple[bytes, memoryview]]:
        written = {key: value for key, value in self._written.items() if key.startswith(prefix)}
        found = {**dict(self._snapshot.scan(prefix)), **written}
        return ((key, value) for key in sorted(found) if (value := found[key]) is not None)

    def put(self, key: bytes, value: bytes) -> None:
        self._written[key] = memoryview(value)

    def delete(self, key: bytes) -> None:
        self._written[key] = None

"""Changes to a grid that no reading brings: new settings, and sealing what a finished job has left open."""

import time
from functools import partial

import numpy as np

from . import catalog, schema
from .catalog import Definition, State
from .database import Transactional
from .grid_writer import USUALLY_OPEN, GridWriter
from .rates import Rates
from .retention import retain
from .transaction import Snapshot, Transaction
from .window_marks import write_counted


def regrid(transaction: Transaction, before: Definition, after: Definition) -> None:
    """Follow a change of `interval` or `counters`. The rows so far stay as they are. A new `hold` needs nothing."""
    old, new = before.settings, after.settings
    if old.counters != new.counters:
        rates = Rates(transaction, before)
        rates.forget(~np.array(new.are_counters(after.sensors), bool))
        rates.save()
    if not old.interval or old.interval == new.interval:
        return
    state = State.load(transaction, before)
    closing = GridWriter(transaction, before, state)
    closing.seal(list(closing.windows.open.values()))
    for key in [key for key, _ in transaction.scan_unchecked(before.prefix + schema.MARKS)]:
        write_counted(transaction, key, None, state.lanes[schema.LIVE])
    transaction.delete(before.prefix + schema.GRID)
    state.save(transaction, before)

    # A sensor that is sent on change may stay silent for long, so what is being held goes on into the new grid.
    latest = closing.grid.sensors()
    held = np.flatnonzero(~np.isnan(latest["value"]) & (latest["until"] >= closing.grid.front_tick))
    if new.interval and len(held):
        opening = GridWriter(transaction, after, state)
        opening.add(latest["time"][held], held, latest["value"][held])
        opening.flush(time.time_ns())
        state.save(transaction, after)


def unsettled(snapshot: Snapshot, stream: str | None = None) -> list[str]:
    """The streams, or just this one, that have more open windows than a live one, and so are worth settling."""
    found = catalog.definitions(snapshot) if stream is None else filter(None, [catalog.find(snapshot, stream)])
    return [
        definition.name
        for definition in found
        if definition.settings.interval
        and sum(1 for _ in snapshot.scan_unchecked(definition.prefix + schema.WINDOW)) > USUALLY_OPEN
    ]


def settle(database: Transactional, stream: str | None = None) -> None:
    """Seal the windows that wait for more late readings, of one stream or of all. Call it when a job has ended."""
    with database.read() as snapshot:
        names = unsettled(snapshot, stream)
    for name in names:
        while database.write(partial(settle_some, name, time.time_ns(), None)):
            pass


def settle_some(stream: str, now: int, quiet_for: int | None, transaction: Transaction) -> bool:
    """One commit's share of `settle`, or of the windows that have been quiet so long. Says whether more remain."""
    definition = catalog.find(transaction, stream)
    if definition is None or not definition.settings.interval:
        return False
    state = State.load(transaction, definition)
    writer = GridWriter(transaction, definition, state)
    has_more = writer.settle(now, quiet_for)
    retain(transaction, definition, state, now, writer.n_sealed)
    state.save(transaction, definition)
    return has_more

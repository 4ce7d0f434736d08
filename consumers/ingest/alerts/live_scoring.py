"""Scores a batch's rows against the watched baselines."""

import time
from collections.abc import Callable, Collection

import numpy as np

from ...._ext.decode.decoder import DecodedMessages, RowRun
from ....monitoring.watching import Watcher, watches
from ....queries.columns import aligned
from ....storage import catalog
from ....storage.catalog import Definition
from ....storage.monitors import any_watched, maybe_watched, maybe_watched_among
from ....storage.transaction import Transaction
from ....storage.writer import merge_renamed
from ....types import Floats, Ints

_REFIT_SECONDS = 1.0  # once a commit has spent this on scoring, rolling baselines wait for the next to be fitted again


class LiveScoring:
    """Scores the rows that one transaction stores. Their alerts are committed with them, to the outbox."""

    def __init__(self, transaction: Transaction) -> None:
        self._transaction = transaction
        self._finished: dict[str, list[tuple[Ints, Floats]]] = {}

    def observer(self, definition: Definition) -> Callable[[Ints, Floats], None] | None:
        """For `Writer.flush`. A stream with an interval or counters is judged by its finished rows."""
        if not maybe_watched(self._transaction, definition.name):
            return None
        finished = self._finished.setdefault(definition.name, [])
        return lambda times, rows: finished.append((times, rows))

    def score(self, batches: Collection[DecodedMessages], now: int) -> None:
        """Call it after the writer's flush, because a rolling baseline reads the stream."""
        transaction, refit_until = self._transaction, time.monotonic() + _REFIT_SECONDS
        if not any_watched(transaction):
            return
        watched = maybe_watched_among(transaction, {run.stream for batch in batches for run in batch.runs})
        by_stream: dict[str, list[tuple[DecodedMessages, RowRun]]] = {}
        for batch in batches:
            for run in batch.runs:
                if run.stream in watched:
                    by_stream.setdefault(run.stream, []).append((batch, run))
        for name, runs in by_stream.items():
            definition = catalog.require(transaction, name)
            for watch in watches(transaction, definition):
                watcher = Watcher(transaction, definition, watch)
                watcher.hear(now)
                if parts := self._rows(definition, runs, watcher.inputs(), watch.since):
                    times, rows = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
                    watcher.observe(times, rows, refit_until)
                watch.save(transaction, definition)

    def _rows(
        self, definition: Definition, runs: list[tuple[DecodedMessages, RowRun]], inputs: list[str], since: int | None
    ) -> list[tuple[Ints, Floats]]:
        if not definition.settings.derives_rows:
            return [_live_rows(batch, run, definition, inputs, since) for batch, run in runs]
        columns = [definition.columns.get(name, -1) for name in inputs]
        return [(times, aligned(rows, columns)) for times, rows in self._finished.get(definition.name, ())]


def _live_rows(
    decoded: DecodedMessages, run: RowRun, definition: Definition, inputs: list[str], since: int | None
) -> tuple[Ints, Floats]:
    """The times and rows of a run that were sent since the watch began, with a column for each of `inputs`."""
    names, values = merge_renamed(definition, run.sensors or definition.sensors[: run.width], run.values)
    places = {name: column for column, name in enumerate(names)}
    rows = aligned(values, [places.get(name, -1) for name in inputs], definition.settings.missing)
    if since is None:
        return run.times, rows
    live = decoded.record_times(run) >= since
    return run.times[live], rows[live]

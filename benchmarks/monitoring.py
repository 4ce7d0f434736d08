"""How past alerts and rolling baselines slow down as a stream grows from 1 million rows to 10 million."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from zoomsvd_stream import Store, Stream
from zoomsvd_stream.monitoring import rolling, watching
from zoomsvd_stream.storage import catalog
from zoomsvd_stream.storage.transaction import Transaction
from zoomsvd_stream.types import Floats, Ints

from .measure import Figure, duration, medians, new_store

START = 1_500_000_000  # in seconds, and a row comes each second
CHUNK, WIDTH = 100_000, 16
LENGTH = 70_000  # of the rolling baseline
FAULT_EVERY = 10_000


def run() -> Iterator[Figure]:
    with new_store() as store:
        streams = {n_rows: _watched(store, n_rows) for n_rows in (10**7, 10**6)}
        asked: dict[str, Callable[[Stream, int], object]] = {
            "alerts of the last 100,000 rows": lambda stream, end: stream.alerts(end - CHUNK, end),
            "all alerts, one in 10,000 rows": lambda stream, end: stream.alerts(),
            "a rolling baseline's current fit": lambda stream, end: _uncached(stream.baseline, "rolling"),
            "the same, asked again": lambda stream, end: stream.baseline("rolling"),
            "rolling check of the last 30,000 rows": lambda stream, end: _uncached(
                stream.check, "rolling", end - 30_000
            ),
        }
        for work, ask in asked.items():
            runs = {str(n): lambda _, n=n, ask=ask: ask(streams[n], START + n) for n in streams}
            large, small = medians(runs, 10_000, 5).values()
            ratio = f"{large / small:.1f}x the time"
            yield Figure(f"{work}, 10 million rows", "1 million", duration(large), duration(small), ratio)


def _uncached(query: Callable[..., object], *arguments: object) -> object:
    rolling._FITS.clear()
    return query(*arguments)


def _watched(store: Store, n_rows: int) -> Stream:
    """A stream with brief faults, whose rows are scored as an ingester would score them."""
    rng, stream = np.random.default_rng(0), store.stream(str(n_rows))
    normal = rng.normal(size=(CHUNK, 4)) @ rng.normal(size=(4, WIDTH)) + 0.2 * rng.normal(size=(CHUNK, WIDTH))
    stream.append(normal, START + np.arange(CHUNK))
    stream.fit_baseline("fixed")
    stream.fit_baseline("rolling", START + CHUNK - LENGTH, rolling=True)
    stream.watch("fixed")
    rows = normal.copy()
    rows[np.arange(CHUNK) % FAULT_EVERY < 50, 0] += 10
    for first in range(CHUNK, n_rows, CHUNK):
        seconds = START + first + np.arange(CHUNK)
        stream.append(rows, seconds)
        store._database.write(partial(_score, stream.name, seconds * 10**9, rows))
    return stream


def _score(name: str, times: Ints, rows: Floats, transaction: Transaction) -> None:
    definition = catalog.require(transaction, name)
    (watch,) = watching.watches(transaction, definition)
    watching.observe(transaction, definition, watch, times, rows)

"""The size of a compacted store beside its rows as float64, and what durable appends cost."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from sklearn.decomposition import IncrementalPCA

from tests import datasets
from zoomsvd_stream.types import Floats

from .measure import Figure, K, compacted_bytes, faster, medians, megabytes, new_store

APPEND_ROWS = 50_000


def run() -> Iterator[Figure]:
    _, dsads = datasets.dsads()
    yield _size("dsads", dsads)
    yield _size('dsads, normalize="none"', dsads, "none")
    for name, frame in (("beijing", datasets.beijing()), ("london", datasets.london())):
        yield _size(f"{name}, repeated to 300,000 rows", np.resize(frame.to_numpy(), (300_000, frame.shape[1])))

    with new_store() as store:
        stream, peer = store.stream("dsads"), IncrementalPCA(K, batch_size=1000)
        times = medians(
            {
                "append": lambda first: stream.append(dsads[first : first + APPEND_ROWS]),
                "peer": lambda first: peer.fit(dsads[first : first + APPEND_ROWS]),
            },
            len(dsads) - APPEND_ROWS,
            rounds=15,
        )
    yield faster("durable append, 50,000 x 45", "IncrementalPCA, batches of 1,000", times["append"], times["peer"])


def _size(name: str, rows: Floats, normalize: str = "zscore") -> Figure:
    with new_store() as store:
        store.stream("s", normalize=normalize).append(rows, pd.date_range("1970", periods=len(rows), freq="h"))
        size = compacted_bytes(store)
    ratio = f"{rows.nbytes / size:.1f}x smaller"
    return Figure(f"store: {name}", "the rows as float64", megabytes(size), megabytes(rows.nbytes), ratio)

"""Saves the result of each query, pickled as a user might keep it. The sample was made with the first release."""

import gzip
import pickle
import tempfile
from pathlib import Path

import numpy as np

from zoomsvd_stream import IncrementalSVD, Store

FILE = Path(__file__).with_name("v1.pickles.gz")
ROWS = np.random.default_rng(0).normal(size=(600, 3)).round(2)


def results(store):
    pump = store.stream("pump", ["a", "b", "c"])
    pump.append(ROWS)
    baseline, incremental = pump.fit_baseline("normal"), IncrementalSVD(3)
    incremental.update(ROWS)
    return {
        "pca": pump.pca(),
        "svd": pump.svd(0, 20),
        "reconstruct": pump.reconstruct(0, 20),
        "describe": pump.describe(),
        "timeline": pump.timeline(window=200),
        "similar": pump.similar(0, 100)[0],
        "baseline": baseline,
        "baselines": pump.baselines()[0],
        "scores": baseline.score(ROWS[:20]),
        "check": pump.check("normal"),
        "streams": store.streams()[0],
        "incremental": incremental,
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Store(folder) as store:
        FILE.write_bytes(gzip.compress(pickle.dumps(results(store))))

"""Range queries beside the best that numpy, scikit-learn and DuckDB do with the raw rows already in memory."""

import os
from collections.abc import Iterator

import numpy as np
from sklearn.utils.extmath import randomized_svd
from threadpoolctl import threadpool_limits

from tests import datasets

from .measure import Figure, K, duration, faster, medians, new_store
from .query_rivals import DuckDBTable, PrefixSums, gram_pca, gram_svd

LENGTH = 320_000
EIGH = "eigh(X.T @ X)"
LONG_PCA = "pca, 320,000 x 45, k = 15"


def run() -> Iterator[Figure]:
    yield from beside_numpy()
    yield _open_block()
    yield from _beside_others()


def beside_numpy() -> Iterator[Figure]:
    _, rows = datasets.dsads()
    starts, sums = len(rows) - LENGTH, PrefixSums(rows)
    with new_store() as store:
        stream = store.stream("dsads")
        stream.append(rows)
        quick = {
            "pca": lambda first: stream.pca(first, first + LENGTH, K),
            "sums": lambda first: sums.pca(first, first + LENGTH),
            "short": lambda first: stream.pca(first, first + 1000, K),
            "short eigh": lambda first: gram_pca(rows[first : first + 1000]),
        }
        slow = {
            "eigh": lambda first: gram_pca(rows[first : first + LENGTH]),
            "svd": lambda first: stream.svd(first, first + LENGTH, K),
            "eigh and U": lambda first: gram_svd(rows[first : first + LENGTH]),
        }
        times = medians(quick, starts, rounds=10, calls=100) | medians(slow, starts, rounds=5, calls=9)
        yield faster(LONG_PCA, EIGH, times["pca"], times["eigh"])
        yield faster(LONG_PCA, "numpy prefix sums", times["pca"], times["sums"])
        yield faster("pca, 1,000 x 45", EIGH, times["short"], times["short eigh"])
        yield faster("svd with U, 320,000 x 45", f"{EIGH}, and X @ (V / s)", times["svd"], times["eigh and U"])
        with threadpool_limits(cores := os.cpu_count(), user_api="blas"):
            # One after the other, as BLAS's idle threads spin for a while.
            ours, theirs = (medians({name: slow[name]}, starts, 1, 25)[name] for name in ("svd", "eigh and U"))
        yield faster(f"the same on {cores} threads", f"the same on {cores} threads", ours, theirs)

        rows, wide = datasets.generated(100_000, 450), store.stream("wide")
        wide.append(rows)
        runs = {
            "ours": lambda first: wide.pca(first, first + 80_000, K),
            "eigh": lambda first: gram_pca(rows[first : first + 80_000]),
        }
        yield faster("pca, 80,000 x 450, generated", EIGH, *medians(runs, 20_000, rounds=3, calls=5).values())


def _open_block() -> Figure:
    """A range that leaves out an open row cannot use the updater's factor, so it shows what that saves."""
    _, rows = datasets.dsads()
    with new_store() as store:
        stream = store.stream("dsads")
        for some in np.split(rows[:2990], 299):
            stream.append(some)
        runs = {"all": lambda _: stream.pca(2000, None, K), "cut": lambda _: stream.pca(2001, None, K)}
        times = medians(runs, 2, rounds=10, calls=50)
    return faster("pca of all 990 open rows", "of all but one, without their factor", *times.values())


def _beside_others() -> Iterator[Figure]:
    _, rows = datasets.dsads()
    starts, table = len(rows) - LENGTH, DuckDBTable(rows)
    with new_store() as store:
        stream = store.stream("dsads")
        stream.append(rows)
        ours = {
            "pca": lambda first: stream.pca(first, first + LENGTH, K),
            "svd": lambda first: stream.svd(first, first + LENGTH, K),
        }
        theirs = {
            "sql": lambda first: table.pca_in_sql(first, first + LENGTH),
            "fetched": lambda first: table.pca_in_numpy(first, first + LENGTH),
            "randomized": lambda first: randomized_svd(rows[first : first + LENGTH], K),
        }
        times = medians(ours, starts, rounds=1, calls=45) | medians(theirs, starts, rounds=3)
        yield faster(LONG_PCA, "DuckDB, covar_pop of each pair", times["pca"], times["sql"])
        yield faster(LONG_PCA, "DuckDB's rows, fetched into numpy", times["pca"], times["fetched"])
        yield faster("svd with U, 320,000 x 45", "randomized_svd", times["svd"], times["randomized"])

        for _ in range(24):
            stream.append(rows)
        times = medians(
            {
                "long": lambda first: stream.pca(first, first + 10_000_000, K),
                "short": lambda first: stream.pca(first, first + 10_000, K),
            },
            len(rows),
            rounds=10,
            calls=20,
        )
        long, short = times["long"], times["short"]
        ratio = f"{long / short:.2f}x the time"
        yield Figure("pca of 10 million rows", "our pca of 10,000", duration(long), duration(short), ratio)

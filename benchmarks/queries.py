"""Range queries beside the best that numpy and scikit-learn do with the raw rows already in memory."""

from collections.abc import Iterator

import numpy as np
from sklearn.utils.extmath import randomized_svd

from tests import datasets
from zoomsvd_stream.types import Floats

from .measure import Figure, K, duration, faster, medians, new_store

LENGTH = 320_000


def gram_pca(rows: Floats) -> tuple[Floats, Floats]:
    squares, vectors = np.linalg.eigh(rows.T @ rows)
    return np.sqrt(np.abs(squares[: -K - 1 : -1])), vectors[:, : -K - 1 : -1]


def gram_svd(rows: Floats) -> Floats:
    values, vectors = gram_pca(rows)
    return rows @ (vectors / values)  # dividing V, not U, is the quicker order


def run() -> Iterator[Figure]:
    _, rows = datasets.dsads()
    starts = len(rows) - LENGTH
    with new_store() as store:
        stream = store.stream("dsads")
        stream.append(rows)
        times = medians(
            {
                "pca": lambda first: stream.pca(first, first + LENGTH, K),
                "eigh": lambda first: gram_pca(rows[first : first + LENGTH]),
                "svd": lambda first: stream.svd(first, first + LENGTH, K),
                "eigh and U": lambda first: gram_svd(rows[first : first + LENGTH]),
            },
            starts,
            rounds=5,
            calls=9,
        )
        times |= medians({"randomized": lambda first: randomized_svd(rows[first : first + LENGTH], K)}, starts, 3)
        yield faster("pca, 320,000 x 45, k = 15", "eigh(X.T @ X)", times["pca"], times["eigh"])
        yield faster("svd with U, the same", "that, and X @ (V / s)", times["svd"], times["eigh and U"])
        yield faster("svd with U, the same", "randomized_svd", times["svd"], times["randomized"])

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

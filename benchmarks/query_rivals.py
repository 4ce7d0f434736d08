"""What a user would do instead of asking a store, given all the raw rows."""

import duckdb
import numpy as np
import pandas as pd

from zoomsvd_stream.types import Floats

from .measure import K


def leading_pairs(gram: Floats) -> tuple[Floats, Floats]:
    """The first K singular values, and their vectors as columns."""
    squares, vectors = np.linalg.eigh(gram)
    return np.sqrt(np.abs(squares[: -K - 1 : -1])), vectors[:, : -K - 1 : -1]


def gram_pca(rows: Floats) -> tuple[Floats, Floats]:
    """It is spared the centring, which would take longer than the product."""
    return leading_pairs(rows.T @ rows)


def gram_svd(rows: Floats) -> Floats:
    values, vectors = gram_pca(rows)
    return rows @ (vectors / values)  # dividing V, not U, is the quicker order


class PrefixSums:
    """Running totals of the blocks' sums and Gram matrices. A range is their difference, and raw rows at its ends."""

    def __init__(self, rows: Floats, block_size: int = 1000) -> None:
        self._rows, self._block_size = rows, block_size
        blocks = rows[: len(rows) // block_size * block_size].reshape(-1, block_size, rows.shape[1])
        blocks = np.concatenate([np.zeros_like(blocks[:1]), blocks])
        self._sums, self._grams = blocks.sum(axis=1).cumsum(axis=0), (blocks.mT @ blocks).cumsum(axis=0)
        self._ones = np.ones(block_size)

    def pca(self, start: int, end: int) -> tuple[Floats, Floats]:
        """The range must reach from one block into another."""
        first, last = -(-start // self._block_size), end // self._block_size
        sums, gram = self._sums[last] - self._sums[first], self._grams[last] - self._grams[first]
        for rows in (self._rows[start : first * self._block_size], self._rows[last * self._block_size : end]):
            sums += self._ones[: len(rows)] @ rows
            gram += rows.T @ rows
        return leading_pairs(gram - np.outer(sums, sums / (end - start)))


class DuckDBTable:
    """The rows in a table in memory, on one thread. It has two ways to a covariance."""

    def __init__(self, rows: Floats) -> None:
        self._names = [f"s{j}" for j in range(rows.shape[1])]
        self._pairs = np.triu_indices(rows.shape[1])
        self._database = duckdb.connect(config={"threads": 1})
        self._database.from_df(pd.DataFrame(rows, columns=self._names).rename_axis("t").reset_index()).create(
            "readings"
        )

    def pca_in_sql(self, start: int, end: int) -> tuple[Floats, Floats]:
        """With an aggregate for each pair of sensors."""
        pairs = ", ".join(f"covar_pop(s{i}, s{j})" for i, j in zip(*self._pairs, strict=True))
        covariance = np.empty((len(self._names),) * 2)
        covariance[self._pairs] = covariance.T[self._pairs] = self._select(pairs, start, end).fetchone()
        return leading_pairs(covariance * (end - start))

    def pca_in_numpy(self, start: int, end: int) -> tuple[Floats, Floats]:
        """With the rows fetched."""
        columns = np.array(list(self._select(", ".join(self._names), start, end).fetchnumpy().values()))
        columns -= columns.mean(axis=1, keepdims=True)
        return leading_pairs(columns @ columns.T)

    def _select(self, what: str, start: int, end: int) -> duckdb.DuckDBPyConnection:
        return self._database.execute(f"SELECT {what} FROM readings WHERE t >= ? AND t < ?", [start, end])

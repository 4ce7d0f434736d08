"""What the paper compares, in numpy: Zoom-SVD as written there, and three SVDs of the raw rows.

Each keeps the fewest components that hold the share `threshold` of the energy.
"""

from typing import TypeAlias

import numpy as np
from sklearn.utils.extmath import randomized_svd

from zoomsvd_stream.types import Floats

Factors: TypeAlias = tuple[Floats, Floats, Floats]


def rank_for(values: Floats, threshold: float) -> int:
    energy = np.cumsum(values**2)
    return int(np.searchsorted(energy, threshold * energy[-1])) + 1


def lapack(rows: Floats, threshold: float) -> Factors:
    left, values, right = np.linalg.svd(rows, full_matrices=False)
    k = rank_for(values, threshold)
    return left[:, :k], values[:k], right[:k]


def tall_and_skinny(rows: Floats, threshold: float) -> Factors:
    squares, vectors = np.linalg.eigh(rows.T @ rows)
    values = np.sqrt(np.maximum(squares[::-1], 0))
    k = rank_for(values, threshold)
    right = vectors[:, ::-1][:, :k]
    return rows @ (right / values[:k]), values[:k], right.T


def randomized(rows: Floats, k: int) -> Factors:
    """It cannot find the rank, and is told it for nothing."""
    return randomized_svd(rows, k, random_state=0)


class LiteralZoomSVD:
    """The paper's three algorithms, in memory.

    Its storage phase updates a block's SVD with each row, and may be read as cutting the rank each time or only once.
    Cut once, the result is the block's truncated SVD, which is then computed directly.
    """

    def __init__(self, rows: Floats, threshold: float, block_size: int = 1000, *, cut_each_row: bool = False) -> None:
        self._threshold, self._block_size = threshold, block_size
        store = self._row_by_row if cut_each_row else lambda block: lapack(block, threshold)
        blocks = (store(rows[first : first + block_size]) for first in range(0, len(rows), block_size))
        self._blocks = [tuple(part.copy() for part in factors) for factors in blocks]
        self.n_bytes = sum(part.nbytes for factors in self._blocks for part in factors)

    def rows(self) -> Floats:
        return np.vstack([u * s @ vt for u, s, vt in self._blocks])

    def svd(self, start: int, end: int) -> Factors:
        first, last = start // self._block_size, (end - 1) // self._block_size
        blocks = self._blocks[first : last + 1]
        blocks[-1] = self._partial(blocks[-1], slice(end - last * self._block_size))
        blocks[0] = self._partial(blocks[0], slice(start - first * self._block_size, None))
        mixing, values, right = lapack(np.vstack([s[:, None] * vt for _, s, vt in blocks]), self._threshold)
        left, row, used = np.empty((end - start, len(values))), 0, 0
        for u, s, _ in blocks:
            np.matmul(u, mixing[used : used + len(s)], out=left[row : row + len(u)])
            row, used = row + len(u), used + len(s)
        return left, values, right

    def _partial(self, block: Factors, kept: slice) -> Factors:
        u, s, vt = block
        left, values, right = lapack(u[kept] * s, self._threshold)
        return left, values, right @ vt

    def _row_by_row(self, rows: Floats) -> Factors:
        u, s, vt = lapack(rows[:1], self._threshold)
        for row in rows[1:]:
            mixing, s, vt = lapack(np.vstack([s[:, None] * vt, row]), self._threshold)
            u = np.vstack([u @ mixing[:-1], mixing[-1:]])
        return u, s, vt

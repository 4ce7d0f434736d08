"""The public IncrementalSVD, which works in memory and needs no store."""

import numpy as np
from numpy.typing import ArrayLike

from .._ext.kernels.linalg import multiply, qr
from ..errors import BadRowError, EmptyRangeError
from ..inputs import as_rows
from ..limits import MAX_SENSORS, MAX_VALUE
from ..settings import whole_number
from ..types import Floats
from .spectrum import signs, thin_svd


class IncrementalSVD:
    """The SVD of all rows so far, uncentred and without truncation, by QR updating.

    Rows are folded into a triangular factor, and each fold's rotation is kept to form U. So memory grows with the
    rows, as U does.

    >>> updater = IncrementalSVD(2)
    >>> updater.update([[3, 0], [0, 2]])
    >>> updater.update([4, 0])
    >>> U, s, Vt = updater.svd()
    >>> s.round(6).tolist(), U[:, 0].round(6).tolist()
    ([5.0, 2.0], [0.6, 0.0, 0.8])
    """

    def __init__(self, n_sensors: int) -> None:
        self._width = whole_number("n_sensors", n_sensors, 1, MAX_SENSORS)
        self._factor: Floats = np.zeros((0, self._width))
        self._rotations: list[tuple[Floats, int]] = []  # each with the height of the factor that it was applied to
        self._waiting: list[Floats] = []
        self._n_waiting = 0

    def update(self, rows: ArrayLike) -> None:
        """Add one row or several. If a value is not finite or is beyond 1e150, none is added."""
        values = as_rows(rows)
        if not len(values):
            return
        if values.shape[1] != self._width:
            raise BadRowError(f"need rows of {self._width} values, found {values.shape[1]}")
        if len(wrong := np.argwhere(~(np.abs(values) <= MAX_VALUE))):
            row, sensor = wrong[0]
            raise BadRowError(f"rows[{row}][{sensor}]: need a finite number up to 1e150, found {values[row, sensor]}")
        self._waiting.append(values.copy())
        self._n_waiting += len(values)
        if self._n_waiting >= max(256, 4 * self._width):
            rotation, factor = self._fold()
            self._rotations.append((rotation, len(self._factor)))
            self._factor, self._waiting, self._n_waiting = factor, [], 0

    def svd(self) -> tuple[Floats, Floats, Floats]:
        """U, s and Vt, with a component for each row or each sensor, whichever are fewer."""
        if not self._waiting and not self._rotations:
            raise EmptyRangeError("no rows have been added yet")
        last_rotation, factor = self._fold()
        mixing, values, vectors = thin_svd(factor)
        flips = signs(vectors)
        mixing = np.asfortranarray(mixing * flips)
        pieces = []
        for rotation, height in reversed([*self._rotations, (last_rotation, len(self._factor))]):
            rotated = multiply(rotation, mixing)
            mixing = rotated[:height]
            pieces.append(rotated[height:])
        return np.vstack(pieces[::-1]) + 0.0, values, vectors * flips[:, None] + 0.0

    def _fold(self) -> tuple[Floats, Floats]:
        """Q and R of the factor with the waiting rows below it. Changes nothing."""
        return qr(np.asfortranarray(np.vstack([self._factor, *self._waiting])))

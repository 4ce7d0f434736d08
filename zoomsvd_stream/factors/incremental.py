"""The public IncrementalSVD, which works in memory and needs no store."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._ext.kernels.linalg import multiply
from .._ext.updater.folding import RunningFactor, group_size
from ..blas_threads import OneBlasThread
from ..errors import BadRowError, EmptyRangeError
from ..inputs import as_rows
from ..limits import MAX_SENSORS, MAX_VALUE
from ..settings import whole_number
from ..types import Floats
from .spectrum import signs, thin_svd


class IncrementalSVD:
    """The SVD of all rows so far, uncentred and without truncation, by QR updating.

    Rows are folded into a triangular factor, as a store's open rows are, and each fold's rotation is kept to form U.
    So memory grows with the rows, as U does. The result does not depend on how the rows were batched.

    >>> updater = IncrementalSVD(2)
    >>> updater.update([[3, 0], [0, 2]])
    >>> updater.update([4, 0])
    >>> U, s, Vt = updater.svd()
    >>> s.round(6).tolist(), U[:, 0].round(6).tolist()
    ([5.0, 2.0], [0.6, 0.0, 0.8])
    """

    def __init__(self, n_sensors: int) -> None:
        self._width = whole_number("n_sensors", n_sensors, 1, MAX_SENSORS)
        self._factor = RunningFactor(self._width, rotations=[])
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
        if self._n_waiting >= group_size(self._width):
            waiting = self._waiting_rows()
            with OneBlasThread():
                rest = waiting[self._factor.fold(waiting) :].copy()
            self._waiting, self._n_waiting = [rest], len(rest)

    def svd(self) -> tuple[Floats, Floats, Floats]:
        """U, s and Vt, with a component for each row or each sensor, whichever are fewer."""
        rotations = self._factor.rotations
        if not self._n_waiting and not rotations:
            raise EmptyRangeError("no rows have been added yet")
        with OneBlasThread():
            last_rotation, triangle = self._factor.rotation_with(self._waiting_rows())
            mixing, values, vectors = thin_svd(triangle)
            flips = signs(vectors)
            mixing = np.asfortranarray(mixing * flips)
            pieces = []
            for rotation, height in reversed([*rotations, (last_rotation, len(self._factor.triangle))]):
                rotated = multiply(rotation, mixing)
                mixing = rotated[:height]
                pieces.append(rotated[height:])
        return np.vstack(pieces[::-1]) + 0.0, values, vectors * flips[:, None] + 0.0

    def __getstate__(self) -> dict[str, Any]:
        """Arrays alone, under the names that the first release pickled."""
        return vars(self) | {"_factor": self._factor.triangle, "_rotations": self._factor.rotations}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _waiting=list(state["_waiting"]))
        rotations = [(np.asfortranarray(rotation), height) for rotation, height in vars(self).pop("_rotations")]
        self._factor = RunningFactor(self._width, rotations, np.asfortranarray(state["_factor"]))

    def _waiting_rows(self) -> Floats:
        rows = np.empty((self._n_waiting, self._width), order="F")
        return np.concatenate(self._waiting, out=rows) if self._waiting else rows

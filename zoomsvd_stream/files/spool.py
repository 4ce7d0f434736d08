"""Arrays kept on disk between two steps, so that a file of any size is parsed once, in bounded memory."""

import os
import tempfile
import weakref
from io import BufferedRandom
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import StoreFullError


def _folder() -> str:
    # /tmp is often held in memory, and /var/tmp is not.
    return "/var/tmp" if "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK) else tempfile.gettempdir()


def scratch_file() -> BufferedRandom:
    """It has no name, so nothing is left behind however the process ends."""
    return tempfile.TemporaryFile(dir=_folder())


class Spool:
    def __init__(self) -> None:
        self.file = scratch_file()
        weakref.finalize(self, self.file.close)

    def put(self, array: NDArray[Any]) -> "Spooled":
        offset = self.file.seek(0, os.SEEK_END)
        try:
            self.file.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
            self.file.flush()
        except OSError as error:
            cause = f"the rows cannot be kept in {_folder()} meanwhile ({error.strerror})"
            raise StoreFullError(f"{cause}; set TMPDIR to a folder with room for 8 bytes a cell") from None
        return Spooled(self, offset, array.shape, array.dtype)


class Spooled(NamedTuple):
    spool: Spool
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def get(self) -> NDArray[Any]:
        array = np.empty(self.shape, self.dtype)
        self.spool.file.seek(self.offset)
        self.spool.file.readinto(array.reshape(-1).view(np.uint8).data)
        return array

"""Arrays kept on disk between two steps, so that a file of any size is parsed once, in bounded memory."""

import os
import pickle
import tempfile
import weakref
from collections.abc import Callable
from typing import IO, Any, TypeVar

from ..errors import StoreFullError

T = TypeVar("T")


def scratch_folder() -> str:
    # /tmp is often held in memory, and /var/tmp is not.
    return "/var/tmp" if "TMPDIR" not in os.environ and os.access("/var/tmp", os.W_OK) else tempfile.gettempdir()


def scratch_file() -> IO[bytes]:
    """A temporary file without a name, so that nothing is left behind however the process ends."""
    return tempfile.TemporaryFile(dir=scratch_folder())


class Spool:
    """A scratch file of values. It holds only what this process has put there, so unpickling them is safe."""

    def __init__(self) -> None:
        self._file = scratch_file()
        weakref.finalize(self, self._file.close)

    def put(self, value: T) -> Callable[[], T]:
        """Write a value to disk, and return a function that loads a fresh copy of it."""
        offset = self._file.seek(0, os.SEEK_END)
        try:
            pickle.dump(value, self._file, protocol=5)
            self._file.flush()
        except OSError as error:
            cause = f"the rows cannot be kept in {scratch_folder()} meanwhile ({error.strerror})"
            raise StoreFullError(f"{cause}; set TMPDIR to a folder with room for 8 bytes a cell") from None

        def load() -> Any:
            self._file.seek(offset)
            return pickle.load(self._file)

        return load

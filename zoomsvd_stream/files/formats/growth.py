"""The limits on how much larger a file may become as it is unpacked or laid out as a table."""

import io
from collections.abc import Callable
from typing import IO

from ...errors import TooLargeError

# Files of readings pack to between a 3rd and a 50th of their size. Below the first figure, any ratio is allowed.
FREE_BYTES, MAX_RATIO = 64 * 2**20, 250
LINE_BYTES = 64  # the least that a line of JSON counts as: a short one takes almost as long to read
FREE_CELLS, MAX_CELLS_PER_VALUE = 2**24, 2048


def check_unpacked(n_unpacked: int, n_packed: int) -> None:
    if n_unpacked > FREE_BYTES + MAX_RATIO * n_packed:
        raise TooLargeError(
            f"it unpacks to over {MAX_RATIO} times its size, which is the limit past {FREE_BYTES // 2**20} MiB; if you "
            "trust it, unpack it first, or save it as CSV"
        )


def check_cells(n_cells: int, n_values: int) -> None:
    """Refuse a table that would be nearly all gaps."""
    if n_cells > FREE_CELLS + MAX_CELLS_PER_VALUE * n_values:
        raise TooLargeError(
            f"its {n_values:,} values would be spread over {n_cells:,} cells, and past {FREE_CELLS:,} cells the limit "
            f"is {MAX_CELLS_PER_VALUE:,} for each value"
        )


class Unpacked(io.BufferedIOBase):
    """A stream that is being unpacked, and that is refused as soon as it outgrows the packed bytes read so far."""

    def __init__(self, content: IO[bytes], packed_position: Callable[[], int], packed_size: int) -> None:
        self._content, self._packed_position, self._packed_size = content, packed_position, packed_size

    def read(self, size: int | None = -1) -> bytes:
        if size is None or size < 0:
            return b"".join(iter(lambda: self.read(2**20), b""))
        data = self._content.read(size)
        check_unpacked(self._content.tell(), self._packed_position())
        return data

    def read1(self, size: int = -1) -> bytes:
        return self.read(size if size > 0 else 2**16)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:  # the way there is unpacked too
            while self.read(2**20):
                pass
        target = offset + (0 if whence == io.SEEK_SET else self.tell())
        check_unpacked(target, self._packed_size)
        return self._content.seek(target)

    def tell(self) -> int:
        return self._content.tell()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

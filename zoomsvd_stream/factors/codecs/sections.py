"""The frame that the codecs share: a header, and then six sections.

TIMES is as `factors.block_times` writes it. GAPS is empty, or a raw-deflated bitmap with a bit for each value, sensor
by sensor. Each codec says what its other four sections hold.
"""

import struct
import zlib
from collections.abc import Callable
from functools import wraps
from itertools import accumulate
from typing import ParamSpec, TypeVar

import numpy as np

from ...errors import CorruptStoreError
from ...limits import MAX_BLOCK_SIZE, MAX_SENSORS
from ...types import Ints, Mask
from ..block import Block
from ..block_times import decode_times, encode_times

P = ParamSpec("P")
R = TypeVar("R")

HEADER = struct.Struct("<IIiI6I")  # rows, sensors, tag, number of runs, and the offset at which each section starts
NUMBERS, TIMES, GAPS, RUNS, LOADINGS, BODY = range(6)
DAMAGE = ValueError, IndexError, ArithmeticError, struct.error, zlib.error  # what reading a damaged record raises


def join(block: Block, tag: int, n_runs: int, numbers: bytes, runs: bytes, loadings: bytes, body: bytes) -> bytes:
    """A whole record: these sections, with the header and the block's times and gaps."""
    gaps = block.gaps()
    packed_gaps = b"" if gaps is None else _deflate(gaps)
    sections = (numbers, encode_times(block.times()), packed_gaps, runs, loadings)
    starts = accumulate(map(len, sections), initial=HEADER.size)
    return b"".join((HEADER.pack(block.n_rows, block.width, tag, n_runs, *starts), *sections, body))


def _deflate(gaps: Mask) -> bytes:
    deflater = zlib.compressobj(3, wbits=-13, memLevel=5)  # clearing the default tables takes longer than the work
    return deflater.compress(np.packbits(gaps).data) + deflater.flush()


def damaged_block(error: Exception) -> CorruptStoreError:
    return CorruptStoreError(f"a block is damaged ({error}). Run `zoomsvd verify`, and restore a backup")


def reports_damage(read: Callable[P, R]) -> Callable[P, R]:
    """Makes a function that reads a record raise CorruptStoreError, whichever check the record fails."""

    @wraps(read)
    def reporting(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return read(*args, **kwargs)
        except DAMAGE as error:
            raise damaged_block(error) from None

    return reporting


class Sections:
    """A record's header, and the sections that all codecs store alike. Each is read only when it is asked for.

    A long query runs these methods for every block, so they catch damage themselves, which spares them a call.
    """

    _times: Ints | None = None

    def __init__(self, record: bytes) -> None:
        self.record = record
        self.n_rows, self.width, _, self.n_runs, *self.starts = HEADER.unpack_from(record)
        if not 0 < self.n_rows <= MAX_BLOCK_SIZE or self.width > MAX_SENSORS:
            raise ValueError(f"it cannot have {self.n_rows} rows of {self.width} sensors")

    def times(self) -> Ints:
        if self._times is None:  # a query asks a cut block for them several times
            start, stop = self.starts[TIMES], self.starts[GAPS]
            try:
                self._times = decode_times(self.record, start, stop - start, self.n_rows)
            except DAMAGE as error:
                raise damaged_block(error) from None
        return self._times

    def gaps(self) -> Mask | None:
        start, stop = self.starts[GAPS], self.starts[RUNS]
        return None if start == stop else _inflate(self.record[start:stop], self.n_rows, self.width)


@reports_damage
def _inflate(deflated: bytes, n_rows: int, width: int) -> Mask:
    bits = np.frombuffer(zlib.decompress(deflated, wbits=-15), np.uint8)
    if len(bits) != (n_rows * width + 7) // 8:
        raise ValueError("its gaps do not fit its rows")
    return np.unpackbits(bits, count=n_rows * width).view(np.bool_).reshape(width, n_rows)

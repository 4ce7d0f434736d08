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


def reports_damage(read: Callable[P, R]) -> Callable[P, R]:
    """Makes a function that reads a record raise CorruptStoreError, whichever check the record fails."""

    @wraps(read)
    def reporting(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return read(*args, **kwargs)
        except (ValueError, IndexError, ArithmeticError, struct.error, zlib.error) as error:
            raise CorruptStoreError(
                f"a block is damaged ({error}). Run `zoomsvd verify`, and restore a backup"
            ) from None

    return reporting


def read_header(record: bytes) -> tuple[int, int, int, list[int]]:
    """The numbers of rows, sensors and runs, and where each section starts."""
    n_rows, width, _, n_runs, *starts = HEADER.unpack_from(record)
    if not 0 < n_rows <= MAX_BLOCK_SIZE or width > MAX_SENSORS:
        raise ValueError(f"it cannot have {n_rows} rows of {width} sensors")
    return n_rows, width, n_runs, starts


def read_times(record: bytes, starts: list[int], n_rows: int) -> Ints:
    return decode_times(record, starts[TIMES], starts[GAPS] - starts[TIMES], n_rows)


def read_gaps(record: bytes, starts: list[int], n_rows: int, width: int) -> Mask | None:
    if starts[GAPS] == starts[RUNS]:
        return None
    bits = np.frombuffer(zlib.decompress(record[starts[GAPS] : starts[RUNS]], wbits=-15), np.uint8)
    if len(bits) != (n_rows * width + 7) // 8:
        raise ValueError("its gaps do not fit its rows")
    return np.unpackbits(bits, count=n_rows * width).view(np.bool_).reshape(width, n_rows)


class SectionedBlock(Block):
    """Reads each section of its record only when asked for it."""

    _times: Ints | None = None

    def __init__(self, record: bytes) -> None:
        self._record = record
        self.n_rows, self.width, self._n_runs, self._starts = read_header(record)

    @reports_damage
    def times(self) -> Ints:
        if self._times is None:  # a query asks a cut block for them several times
            self._times = read_times(self._record, self._starts, self.n_rows)
        return self._times

    @reports_damage
    def gaps(self) -> Mask | None:
        return read_gaps(self._record, self._starts, self.n_rows, self.width)

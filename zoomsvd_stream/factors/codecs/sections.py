"""The frame that the svd and exact codecs share: a header, and then six sections.

TIMES is as `factors.block_times` writes it. GAPS is empty, or a raw-deflated bitmap with a bit for each value, sensor
by sensor. Each codec says what its other four sections hold.
"""

import zlib
from itertools import accumulate
from struct import Struct

import numpy as np

from ...types import Ints, Mask
from ..block import Block
from ..block_times import decode_times, encode_times

HEADER = Struct("<IIiI6I")  # rows, sensors, tag, number of runs, and the offset at which each section starts
NUMBERS, TIMES, GAPS, RUNS, LOADINGS, BODY = range(6)


def join(block: Block, tag: int, n_runs: int, numbers: bytes, runs: bytes, loadings: bytes, body: bytes) -> bytes:
    """A whole record: these sections, with the header and the block's times and gaps."""
    gaps = block.gaps()
    packed_gaps = b"" if gaps is None else zlib.compress(np.packbits(gaps).data, 3, wbits=-15)
    sections = (numbers, encode_times(block.times()), packed_gaps, runs, loadings)
    starts = accumulate(map(len, sections), initial=HEADER.size)
    return b"".join((HEADER.pack(block.n_rows, block.width, tag, n_runs, *starts), *sections, body))


def read_times(record: bytes, starts: list[int], n_rows: int) -> Ints:
    return decode_times(record, starts[TIMES], starts[GAPS] - starts[TIMES], n_rows)


def read_gaps(record: bytes, starts: list[int], n_rows: int, width: int) -> Mask | None:
    if starts[GAPS] == starts[RUNS]:
        return None
    bits = np.frombuffer(zlib.decompress(record[starts[GAPS] : starts[RUNS]], wbits=-15), np.uint8)
    return np.unpackbits(bits, count=n_rows * width).view(np.bool_).reshape(width, n_rows)

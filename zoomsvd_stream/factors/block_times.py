"""A block's sorted times as bytes. They are exact, and take 24 bytes if the rows are evenly spaced."""

from struct import Struct

import numpy as np

from .._ext.kernels.raw_rows import regular_step, regular_times
from .._ext.kernels.seal import pack
from .._ext.kernels.stitch import PackedMatrix
from ..types import Ints

# The first time, the shortest step and the tick. Each step is the shortest plus a whole number of ticks. Unless the
# tick is 0, those numbers follow, each as two 32-bit halves so that a float64 holds them for the bit-packer.
_HEADER = Struct("<qQQ")


def encode_times(times: Ints) -> bytes:
    if (step := regular_step(times)) is not None:
        return _HEADER.pack(times[0], step, 0)
    unsigned = times.view(np.uint64)  # a step can be beyond int64
    steps = unsigned[1:] - unsigned[:-1]
    shortest = int(steps.min())
    steps -= np.uint64(shortest)
    tick = np.gcd.reduce(steps)
    halves = (steps // tick).view(np.uint32).reshape(-1, 2)
    return _HEADER.pack(times[0], shortest, tick) + pack(np.asfortranarray(halves, dtype=np.float64))


def decode_times(record: bytes, offset: int, size: int, count: int) -> Ints:
    """The `count` times that take `size` bytes of the record, from `offset` on."""
    first, shortest, tick = _HEADER.unpack_from(record, offset)
    times = regular_times(first, shortest, count)
    if tick:
        halves = PackedMatrix(record, offset + _HEADER.size, size - _HEADER.size, count - 1, 2).unpack(0, count - 1)
        times.view(np.uint64)[1:] += np.cumsum(np.ascontiguousarray(halves, dtype=np.uint32).view(np.uint64)) * tick
    return times

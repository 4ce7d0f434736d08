"""The ways in which a sealed block can be stored: one module for each codec.

A codec has a `TAG`, an `encode` that `factors.sealing` calls, and a `decode(record)` that gives a `Block`.

Every record starts with its rows and its sensors, as uint32, and then its tag, as an int32. Format 1 has no tags as
such: that field holds the rank of a truncated SVD, or -1 for exact rows. So any number from 0 up means the svd codec,
-1 means the exact one, and each new codec takes the next negative number. No old block has to be rewritten.
"""

from collections.abc import Callable
from struct import Struct

from ...errors import CorruptStoreError
from ..block import Block
from . import exact, svd

_TAG = Struct("<8xi")
_DECODERS: dict[int, Callable[[bytes], Block]] = {svd.TAG: svd.decode, exact.TAG: exact.decode}


def decode_block(record: bytes) -> Block:
    """Read a record with the codec that wrote it."""
    tag = min(_TAG.unpack_from(record)[0], svd.TAG)
    if tag not in _DECODERS:
        raise CorruptStoreError(f"a block has the codec {tag}, which this release cannot read: upgrade zoomsvd-stream")
    return _DECODERS[tag](record)

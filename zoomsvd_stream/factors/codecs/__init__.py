"""The ways in which a sealed block can be stored: one module for each codec.

Each makes a `Block` of its records. `factors.sealing` writes only those of `mixed`.

Every record starts with its rows and its sensors, as uint32, and then its tag, as an int32. Format 1 put the rank of a
truncated SVD there, or -1 for exact rows. So any tag from 0 up means the svd codec, -1 means the exact one, and each
new codec takes the next negative number. No old block has to be rewritten.
"""

from collections.abc import Callable
from struct import Struct

from ...errors import CorruptStoreError
from ..block import Block
from . import exact, mixed, truncated_svd
from .sections import DAMAGE, damaged_block

_TAG = Struct("<8xi")
_DECODERS: dict[int, Callable[[bytes], Block]] = {exact.TAG: exact.decode, mixed.TAG: mixed.MixedBlock}


def decode_block(record: bytes) -> Block:
    """Read a record with the codec that wrote it."""
    try:
        (tag,) = _TAG.unpack_from(record)
        if tag in _DECODERS:
            return _DECODERS[tag](record)
        if tag >= 0:
            return truncated_svd.SVDBlock(record, tag)
    except DAMAGE as error:
        raise damaged_block(error) from None
    raise CorruptStoreError(f"a block has the codec {tag}, which this release cannot read: upgrade zoomsvd-stream")

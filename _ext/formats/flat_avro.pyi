from collections.abc import Callable, Sequence

from .wire_layout import AvroField

class FlatAvroTranscoder:
    def __init__(self, fields: Sequence[AvroField], max_bytes: int, fallback: Callable[[bytes], bytes]) -> None: ...
    def __call__(self, body: bytes) -> bytes: ...

from collections.abc import Callable, Sequence

from .wire_layout import MessageLayout

class ProtobufTranscoder:
    def __init__(
        self,
        layouts: Sequence[MessageLayout],
        max_bytes: int,
        decimal: Callable[[bytes, int], float],
        bad_row: type[Exception],
        too_large: type[Exception],
    ) -> None: ...
    def __call__(self, body: bytes) -> bytes: ...

class IndexedTranscoder:
    def __init__(self, choose: Callable[[bytes], tuple[bytes, ProtobufTranscoder]]) -> None: ...
    def __call__(self, body: bytes) -> bytes: ...

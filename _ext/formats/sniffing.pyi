from collections.abc import Callable

from ..kafka.batch import RecordBatch

def candidates(batch: RecordBatch) -> list[tuple[int, str]]: ...
def framed_values(batch: RecordBatch, max_bytes: int) -> dict[tuple[bytes, bool], list[int]]: ...
def read_bodies(
    batch: RecordBatch,
    positions: list[int],
    in_header: bool,
    read: Callable[[bytes], bytes],
    results: dict[int, bytes | None],
    max_bytes: int,
) -> tuple[int, dict[int, Exception]]: ...
def distinct_keys(
    batch: RecordBatch, find_frames: bool, only_framed: bool
) -> dict[tuple[bytes | None, bool, bytes], list[int]]: ...
def mentioning(batch: RecordBatch, word: bytes) -> list[int]: ...

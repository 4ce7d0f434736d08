from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

Node = TypeVar("Node", bound=NodeFields)
Taken = TypeVar("Taken")
Part = TypeVar("Part")

class NodeFields:
    level: int
    number: int
    first_time: int
    last_time: int
    n_rows: int
    summary_offset: int
    summary_size: int
    factor_offset: int
    factor_size: int
    indivisible: bool
    def __init__(
        self,
        level: int,
        number: int,
        first_time: int,
        last_time: int,
        n_rows: int,
        summary_offset: int,
        summary_size: int,
        factor_offset: int,
        factor_size: int,
        indivisible: bool,
    ) -> None: ...
    def _replace(self, **changes: int) -> Self: ...

class _Tree(Protocol[Node]):
    def roots(self) -> list[Node]: ...
    def children(self, node: Node) -> list[Node]: ...

class _Budget(Protocol):
    def check(self) -> None: ...

def cover(
    lane: _Tree[Node], start: int, end: int, take_whole: Callable[[Node], Taken | None] | None
) -> Iterator[tuple[Node, Taken | None]]: ...
def summary_parts(
    lane: _Tree[Node],
    span: tuple[int, int],
    summary_of: Callable[[Node], object],
    from_rows: Callable[..., Iterable[Part]],
    budget: _Budget,
    part_class: type[Part],
) -> Iterator[Part]: ...
def rows_within(times: NDArray[np.int64], start: int, end: int) -> tuple[int, int]: ...
def unpack_nodes(node_class: type[Node], record: memoryview, level: int, first_number: int) -> list[Node]: ...

class SegmentReader:
    _prefix: bytes
    def __init__(self, snapshot: object, prefix: bytes, segment_bytes: int, off_tape: int) -> None: ...
    def read(self, offset: int, size: int) -> bytes: ...
    def _load(self, number: int) -> memoryview: ...
    def _forget_segment(self) -> None: ...

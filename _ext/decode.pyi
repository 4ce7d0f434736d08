from collections.abc import Callable

import numpy as np
from confluent_kafka import Message
from numpy.typing import NDArray

from zoomsvd_stream.errors import ZoomSVDError

class Run:
    @property
    def stream(self) -> str: ...
    @property
    def sensors(self) -> tuple[str, ...] | None: ...
    @property
    def times(self) -> NDArray[np.int64]: ...
    @property
    def values(self) -> NDArray[np.float64]: ...

class Decoded:
    def __init__(
        self,
        messages: list[Message],
        time_unit: Callable[[str], str | None],
        horizon: int,
        stream: str | None = None,
        stream_from: tuple[str, ...] = (),
        time_field: str | None = None,
    ) -> None: ...
    @property
    def runs(self) -> list[Run]: ...
    @property
    def errors(self) -> dict[int, ZoomSVDError]: ...
    @property
    def n_skipped_fields(self) -> int: ...
    def reject(self, causes: dict[Run, ZoomSVDError]) -> None: ...

def stretches(messages: list[Message], max_bytes: int) -> list[tuple[list[Message], int]]: ...

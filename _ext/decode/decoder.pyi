from collections.abc import Callable
from typing import Any, Final

import numpy as np
from confluent_kafka import Message
from numpy.typing import NDArray

from ..kafka.batch import RecordBatch
from .contract import DecoderContext

class RowRun:
    stream: Final[str]
    sensors: Final[tuple[str, ...] | None]
    times: Final[NDArray[np.int64]]
    values: Final[NDArray[np.float64]]

class DecodedMessages:
    def __init__(
        self,
        context: DecoderContext,
        messages: RecordBatch | list[Message],
        time_unit: Callable[[str], str | None],
        horizon: int,
        stream: str | None = None,
        stream_from: tuple[str, ...] = (),
        time_field: str | None = None,
    ) -> None: ...
    runs: Final[list[RowRun]]
    errors: Final[dict[int, Any]]  # of the context's classes, or as given to `reject_messages`
    n_skipped_fields: Final[int]
    skipped_field: Final[str | None]
    mixed_stream: Final[str | None]
    untimed_stream: Final[str | None]
    def claims(self) -> list[tuple[int, str, tuple[str, ...] | None, int, int]]: ...
    def reject_messages(self, errors: dict[int, Any]) -> None: ...
    def record_times(self, run: RowRun) -> NDArray[np.int64]: ...

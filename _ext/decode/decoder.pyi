from collections.abc import Callable
from typing import Any, Final

import numpy as np
from confluent_kafka import Message
from numpy.typing import NDArray

from ..kafka.batch import RecordBatch
from .contract import Conversions, DecoderContext, LocalClock

class RowRun:
    stream: Final[str]
    sensors: Final[tuple[str, ...] | None]
    times: Final[NDArray[np.int64]]
    values: Final[NDArray[np.float64]]
    columns: Final[NDArray[np.int64] | None]
    width: Final[int]
    n_rows: Final[int]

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
        *,
        records_from: str | None = None,
        values_from: str | None = None,
        sensor_from: tuple[str, ...] = (),
        value_field: str | None = None,
        quality_field: str | None = None,
        good: tuple[str, ...] = (),
        ignore: tuple[str, ...] = (),
        local_clock: LocalClock | None = None,
        has_interval: Callable[[str, bool], bool] | None = None,
        conversions: Conversions = ...,
    ) -> None: ...
    runs: Final[list[RowRun]]
    errors: Final[dict[int, Any]]  # of the context's classes, or as given to `reject_messages`
    n_skipped_fields: Final[int]
    skipped_field: Final[str | None]
    n_guessed_times: Final[int]
    def doubts(self) -> list[tuple[str, int, int, bytes | None, bool]]: ...
    def shape(self, position: int) -> int | None: ...
    def key_and_value(self, position: int) -> tuple[bytes | None, bytes | None]: ...
    def claims(self) -> list[tuple[int, str, tuple[str, ...] | None, int, int]]: ...
    def reject_messages(self, errors: dict[int, Any]) -> None: ...
    def positions(self, run: RowRun) -> NDArray[np.int64]: ...
    def record_times(self, run: RowRun) -> NDArray[np.int64]: ...

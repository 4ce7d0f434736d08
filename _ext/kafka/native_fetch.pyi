from collections.abc import Callable
from typing import Final, NamedTuple

from confluent_kafka import Consumer, KafkaError

from .batch import RecordBatch

class FetchResult(NamedTuple):
    topic: str
    partition: int
    records: RecordBatch
    n_bytes: int
    end: int
    epoch: int
    error: KafkaError | None

class NativeFetcher:
    def __init__(self, make_consumer: Callable[[str], Consumer]) -> None: ...
    consumer: Final[Consumer]
    def start(self, topic: str, partition: int, offset: int) -> None: ...
    def stop(self, topic: str, partition: int) -> None: ...
    def take_received(self) -> int: ...
    def adjust(self, name: str, value: int) -> None: ...
    def fetch(self, timeout: float) -> list[FetchResult]: ...
    def close(self) -> None: ...

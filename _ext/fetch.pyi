from collections.abc import Callable
from typing import NamedTuple

from confluent_kafka import Consumer, KafkaError

from .records import Records

class Stretch(NamedTuple):
    topic: str
    partition: int
    records: Records
    n_bytes: int
    end: int
    epoch: int
    error: KafkaError | None

class Fetcher:
    def __init__(self, make_consumer: Callable[[str], Consumer]) -> None: ...
    @property
    def consumer(self) -> Consumer: ...
    def start(self, topic: str, partition: int, offset: int) -> None: ...
    def stop(self, topic: str, partition: int) -> None: ...
    def fetch(self, timeout: float) -> list[Stretch]: ...
    def close(self) -> None: ...

"""Reads dead letters back, and sends their messages again, each only once."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from threading import Event
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message

from ..errors import NotReadyError
from ..kafka.envelope import headers_of
from ..kafka.reading import read_topic
from ..kafka.settings import Connection
from ..kafka.topics import ensure_topics
from ..limits import MAX_MESSAGE_BYTES
from .dead_letters import CONNECT, OURS, Headers, own_headers

_LETTERS_A_TRANSACTION = 5000
# What differs between two messages that are wrong in the same way: numbers, times and quoted text.
_PARTICULARS = re.compile(r"""\d[\d,.:TZ-]*|'[^']*'|"[^"]*\"""")


@dataclass(frozen=True)
class Letter:
    topic: str
    partition: int
    offset: int
    timestamp: int  # the original record's, in milliseconds
    code: str
    cause: str
    is_cut: bool
    record: Message

    @classmethod
    def read(cls, record: Message) -> "Letter | None":
        """None for a record that is not one of our letters."""
        text = {name: value.decode(errors="replace") for name, value in headers_of(record).items()}
        try:
            origin = text[f"{CONNECT}topic"], int(text[f"{CONNECT}partition"]), int(text[f"{CONNECT}offset"])
            why = text[f"{OURS}code"], text[f"{CONNECT}exception.message"]
            return cls(*origin, int(text[f"{OURS}timestamp"]), *why, f"{OURS}cut" in text, record)
        except (KeyError, ValueError):
            return None

    @property
    def origin(self) -> bytes:
        """Copies of a letter share this. The timestamp tells the lives of a re-created topic apart."""
        return f"{self.topic}/{self.partition}/{self.offset}/{self.timestamp}".encode()

    @property
    def kind(self) -> tuple[str, str, str]:
        return self.topic, self.code, _PARTICULARS.sub("", self.cause)


def open_letters(connection: Connection, timeout: float, since: int | None = None) -> Iterator[Letter]:
    """One letter for each rejected message that has not been sent again."""
    seen = {record.key() for record in read_topic(connection, connection.resent_topic, timeout=timeout)}
    for record in read_topic(connection, connection.dead_topic, timeout=timeout, since=since):
        if (letter := Letter.read(record)) is not None and letter.origin not in seen:
            seen.add(letter.origin)
            yield letter


class Resender:
    """Writes each message, and a note that it has, in one Kafka transaction. A new Resender fences off any other.

    Make it before reading the letters, so that no note can appear after they were read.
    """

    def __init__(self, connection: Connection, timeout: float) -> None:
        self._notes, self._timeout = connection.resent_topic, timeout
        ensure_topics(connection, [self._notes], Event(), config={"cleanup.policy": "compact"}, timeout=timeout)
        self._producer = connection.producer(
            {"message.max.bytes": 2 * MAX_MESSAGE_BYTES, "queue.buffering.max.kbytes": 64 * 1024, "log_level": 2},
            **{"transactional.id": f"{connection.prefix}.resend"},
        )
        self.n_sent = 0
        try:
            self._producer.init_transactions(timeout)
        except KafkaException as error:
            raise self._failure(error.args[0]) from None

    def send(self, letters: Iterable[Letter]) -> None:
        remaining = iter(letters)
        while (first := next(remaining, None)) is not None:
            try:
                self._producer.begin_transaction()
                self._produce(first)
                count = 1 + sum(1 for _ in map(self._produce, islice(remaining, _LETTERS_A_TRANSACTION - 1)))
                self._producer.commit_transaction(self._timeout)
            except BaseException as error:
                self._abort()
                raise self._failure(error.args[0]) if isinstance(error, KafkaException) else error from None
            self.n_sent += count

    def _produce(self, letter: Letter) -> None:
        record = letter.record
        headers: Headers = [pair for pair in own_headers(record) if not pair[0].startswith((CONNECT, OURS))]
        # A row without a time of its own takes the record's, so that must be the old one.
        place = {"partition": letter.partition, "timestamp": max(letter.timestamp, 0)}
        self._put(letter.topic, record.value(), record.key(), headers=headers, **place)
        self._put(self._notes, b"", letter.origin)

    def _put(self, *record: Any, **options: Any) -> None:
        try:
            self._producer.produce(*record, **options)
        except BufferError:
            self._producer.flush()
            self._producer.produce(*record, **options)

    def _abort(self) -> None:
        """A transaction left open would hold back the ingester until the broker timed it out."""
        with suppress(KafkaException):
            self._producer.abort_transaction(min(self._timeout, 10))

    def _failure(self, error: KafkaError) -> NotReadyError:
        return NotReadyError(
            f"cannot send dead letters again ({error.str()}) after {self.n_sent:,}; it is safe to repeat the command"
        )

"""Reads dead letters back, and sends their messages again, each only once."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from threading import Event
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message

from ....errors import NotReadyError
from ....kafka.connection import TOO_LARGE, TOPIC_NAME, Connection
from ....kafka.topic_reader import read_topic
from ....kafka.topics import ensure_topics
from ....limits import MAX_MESSAGE_BYTES
from .letters import CONNECT, OURS, Headers, Letter, own_headers

_LETTERS_A_TRANSACTION = 5000
_BYTES_A_TRANSACTION = 32 * 2**20
_NOTE_KEY = re.compile(rf"{TOPIC_NAME.pattern}/\d+/\d+/-?\d+".encode())  # a letter's `origin`
_REBUILT = b"rebuilt"  # the value of a note that a rebuild left. That of a message that was sent again is empty
# Kafka's objections to one message, which say nothing against the others.
_REFUSALS = (
    KafkaError._UNKNOWN_PARTITION,
    KafkaError.INVALID_RECORD,
    KafkaError.INVALID_TIMESTAMP,
    *TOO_LARGE,
)

OnSkip = Callable[[Message, str], None]  # gets a record that was skipped, and why


def open_letters(connection: Connection, timeout: float, on_skip: OnSkip, since: int | None = None) -> Iterator[Letter]:
    """One letter for each rejected message that has not been sent again."""
    seen = _already_sent(connection, timeout, on_skip)
    for record in read_topic(connection, connection.dead_topic, timeout=timeout, since=since):
        try:
            letter = Letter.read(record)
        except ValueError as error:
            on_skip(record, str(error))
            continue
        if letter.origin not in seen:
            seen.add(letter.origin)
            yield letter


def _already_sent(connection: Connection, timeout: float, on_skip: OnSkip) -> set[bytes]:
    """The origins of the letters that have been sent again."""
    origins = set()
    for record in read_topic(connection, connection.resent_topic, timeout=timeout):
        if _NOTE_KEY.fullmatch(key := record.key() or b""):
            origins.add(key)
        else:
            on_skip(record, "it is not a note of a message that was sent again")
    return origins


def resent_offsets(connection: Connection, timeout: float) -> dict[tuple[str, int], list[tuple[int, int]]]:
    """By topic and partition, the offset and timestamp of each message that has been sent again, in order."""
    found: dict[tuple[str, int], list[tuple[int, int]]] = {}
    for record in read_topic(connection, connection.resent_topic, timeout=timeout):
        if _NOTE_KEY.fullmatch(key := record.key() or b"") and record.value() != _REBUILT:
            topic, partition, offset, timestamp = key.decode().split("/")
            found.setdefault((topic, int(partition)), []).append((int(offset), int(timestamp)))
    return {place: sorted(notes) for place, notes in found.items()}


def note_rebuilt(connection: Connection, origins: Iterable[bytes], timeout: float) -> None:
    """Note that a rebuild has stored these letters' messages, so that they are not sent again."""
    topic, errors = connection.resent_topic, []
    ensure_topics(connection, [topic], Event(), config={"cleanup.policy": "compact"}, timeout=timeout)
    producer = connection.producer({"queue.buffering.max.messages": 0, "log_level": 2})
    for origin in origins:
        producer.produce(topic, _REBUILT, origin, on_delivery=lambda error, _: errors.append(error))
    if producer.flush(timeout) or any(errors):
        raise NotReadyError(
            f"the stream is rebuilt, but {topic} does not say which dead letters it has stored. Run the command "
            "again before sending any of them again"
        )


class Resender:
    """Writes each message, and a note that it has, in one Kafka transaction. A new Resender fences off any other.

    Make it before reading the letters, so that no note can appear after they were read.
    """

    def __init__(self, connection: Connection, timeout: float, on_skip: OnSkip) -> None:
        self._connection, self._timeout, self._on_skip = connection, timeout, on_skip
        self._notes = connection.resent_topic
        self.n_sent = self.n_refused = 0
        self._errors: list[KafkaError | None] = []  # of the open transaction's records
        self._partitions: dict[str, Collection[int]] = {}
        self._sent_meanwhile: set[bytes] = set()
        ensure_topics(connection, [self._notes], Event(), config={"cleanup.policy": "compact"}, timeout=timeout)
        self._connect()

    def send(self, letters: Iterable[Letter]) -> None:
        batch: list[Letter] = []
        n_bytes = 0
        for letter in letters:
            if self._lacks_partition(letter):
                self._refuse(letter, "there is no such partition")
                continue
            batch.append(letter)
            n_bytes += len(letter.record)
            if len(batch) == _LETTERS_A_TRANSACTION or n_bytes >= _BYTES_A_TRANSACTION:
                self._send_batch(batch)
                batch, n_bytes = [], 0
        self._send_batch(batch)

    def _connect(self) -> None:
        self._producer = self._connection.producer(
            {"message.max.bytes": 2 * MAX_MESSAGE_BYTES, "queue.buffering.max.kbytes": 64 * 1024, "log_level": 2},
            **{"transactional.id": f"{self._connection.prefix}.resend"},
        )
        try:
            self._producer.init_transactions(self._timeout)
        except KafkaException as error:
            raise self._failure(error.args[0]) from None

    def _lacks_partition(self, letter: Letter) -> bool:
        """Whether the topic exists without the letter's partition, as when it was made anew with fewer."""
        if letter.topic not in self._partitions:
            try:
                topics = self._producer.list_topics(letter.topic, self._timeout).topics
            except KafkaException as error:
                raise self._failure(error.args[0]) from None
            self._partitions[letter.topic] = topics[letter.topic].partitions
        partitions = self._partitions[letter.topic]
        return bool(partitions) and letter.partition not in partitions

    def _refuse(self, letter: Letter, why: str) -> None:
        self.n_refused += 1
        self._on_skip(letter.record, f"it cannot go to {letter.topic} partition {letter.partition} ({why})")

    def _send_batch(self, batch: list[Letter]) -> None:
        """One message that Kafka refuses fails its whole transaction, so halve the batch until that one is alone."""
        batch = [letter for letter in batch if letter.origin not in self._sent_meanwhile]
        if not batch or (refusal := self._commit(batch)) is None:
            self.n_sent += len(batch)
            return
        # A refusal leaves a gap in the producer's sequence numbers, so a new producer is needed. That one is not
        # fenced by a Resender that has run in between, so the notes are read again.
        self._connect()
        self._sent_meanwhile = _already_sent(self._connection, self._timeout, lambda record, why: None)
        if len(batch) == 1:
            self._refuse(batch[0], refusal.str())
        else:
            self._send_batch(batch[: len(batch) // 2])
            self._send_batch(batch[len(batch) // 2 :])

    def _commit(self, batch: list[Letter]) -> KafkaError | None:
        """Sends all or nothing. Returns Kafka's objection if it refused a message, and raises any other failure."""
        self._errors.clear()
        try:
            self._producer.begin_transaction()
            for letter in batch:
                self._produce(letter)
            self._producer.commit_transaction(self._timeout)
        except KafkaException as failure:
            self._abort()
            for error in (failure.args[0], *self._errors):
                if error is not None and error.code() in _REFUSALS:
                    return error
            raise self._failure(failure.args[0]) from None
        except BaseException:
            self._abort()
            raise
        return None

    def _produce(self, letter: Letter) -> None:
        record = letter.record
        headers: Headers = [pair for pair in own_headers(record) if not pair[0].startswith((CONNECT, OURS))]
        # A row without a time of its own takes the record's, so that must be the old one.
        place = {"partition": letter.partition, "timestamp": max(letter.timestamp, 0)}
        self._put(letter.topic, record.value(), record.key(), headers=headers, **place)
        self._put(self._notes, b"", letter.origin)

    def _put(self, *record: Any, **options: Any) -> None:
        options["on_delivery"] = lambda error, _: self._errors.append(error)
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

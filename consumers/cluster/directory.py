"""The topic that says which partitions hold each stream, and which node took each partition last.

It is read uncommitted, so one node's open transaction holds nobody up. That is safe: a stream is entered before its
first rows are committed and taken out after its last are gone, so an entry can be one too many but never missing.
"""

import os
import socket
from contextlib import suppress
from threading import Condition, Event, Thread
from typing import NamedTuple

import msgpack
from confluent_kafka import OFFSET_BEGINNING, IsolationLevel, KafkaError, KafkaException, Message, TopicPartition
from confluent_kafka.admin import OffsetSpec  # type: ignore[attr-defined]

from ...errors import NotReadyError, UnknownStreamError
from ...kafka.topics import prompt_fetches
from ...storage import keys
from ...storage.catalog import hint
from ..apply import offset_of
from .topics import Record, Topics

ROUTING = 2**32 - 1  # claimed like a partition, by the node that reads the request topic
_PATIENCE_SECONDS = 5.0
_POLL_SECONDS = 0.1
_NAME_CHARACTERS = 100_000  # what fits in a record


class Claim(NamedTuple):
    """One node's one time with a partition. It is entered before the node changes anything there."""

    node: str
    token: str

    @classmethod
    def new(cls) -> "Claim":
        return cls(f"{socket.gethostname()}:{os.getpid()}", os.urandom(8).hex())

    def record(self, topics: Topics, partition: int) -> Record:
        return Record(topics.directory, partition.to_bytes(4), msgpack.packb(self._asdict()), 0)


def entry(topics: Topics, partition: int, digest: bytes, name: str | None) -> Record:
    """Says that the partition holds the stream; with no name, that it no longer does."""
    value = None if name is None else name[:_NAME_CHARACTERS].encode()
    return Record(topics.directory, partition.to_bytes(4) + digest, value, 0)


class Directory:
    """Follows the topic on a thread. After `refresh`, it knows all that was written before that call."""

    def __init__(self, topics: Topics, n_partitions: int) -> None:
        self._first_partitions = set(range(n_partitions))
        self._place = TopicPartition(topics.directory, 0)
        quiet = {"log_level": 2, "error_cb": lambda error: None}
        self._admin = topics.public.admin(quiet)
        self._consumer = topics.public.consumer(
            {**quiet, **prompt_fetches(on_mock=False), "group.id": f"{topics.group}.reader"},
            **{
                "isolation.level": "read_uncommitted",
                "enable.auto.commit": False,
                "enable.partition.eof": True,
                "auto.offset.reset": "earliest",
            },
        )
        self._consumer.assign([TopicPartition(topics.directory, 0, OFFSET_BEGINNING)])
        self._changed = Condition()
        self._position = 0
        self._claims: dict[int, Claim] = {}
        self._streams: dict[bytes, dict[int, str]] = {}  # by digest: each partition's name for it
        self._spread: set[bytes] = set()
        self._closed = Event()
        self._reader = Thread(target=self._read, name="zoomsvd-directory")
        self._reader.start()

    def refresh(self) -> None:
        try:
            (answer,) = self._admin.list_offsets(
                {self._place: OffsetSpec.latest()},  # type: ignore[no-untyped-call]
                isolation_level=IsolationLevel.READ_UNCOMMITTED,
                request_timeout=_PATIENCE_SECONDS,
            ).values()
            end = answer.result().offset
        except KafkaException as error:
            with suppress(KafkaException):  # or librdkafka would go on asking a former leader
                self._admin.list_topics(self._place.topic, 1)
            raise NotReadyError(f"cannot read {self._place.topic} ({error.args[0].str()})") from None
        with self._changed:
            if not self._changed.wait_for(lambda: self._position >= end, _PATIENCE_SECONDS):
                raise NotReadyError(f"still reading {self._place.topic}")

    def refresh_all(self) -> None:
        """Also waits until every partition has had an owner, who has entered its streams. Added ones begin empty."""
        self.refresh()
        with self._changed:
            if not self._changed.wait_for(lambda: self._claims.keys() >= self._first_partitions, _PATIENCE_SECONDS):
                raise NotReadyError("the cluster is starting, and not every partition has an owner yet")

    def claimed(self) -> list[int]:
        """The partitions that have ever had an owner."""
        with self._changed:
            return sorted(self._claims.keys() - {ROUTING})

    def claim(self, partition: int) -> Claim | None:
        return self._claims.get(partition)

    def holders(self, name: str) -> list[int]:
        with self._changed:
            return sorted(self._streams.get(keys.digest(name), ()))

    def spread_streams(self) -> dict[str, list[int]]:
        """The partitions of each stream that is on several."""
        with self._changed:
            return {min(self._streams[digest].values()): sorted(self._streams[digest]) for digest in self._spread}

    def digests(self, partition: int) -> set[bytes]:
        with self._changed:
            return {digest for digest, holders in self._streams.items() if partition in holders}

    def unknown(self, name: str) -> UnknownStreamError:
        with self._changed:
            known = {other for holders in self._streams.values() for other in holders.values()} - {name}
        return UnknownStreamError(f"there is no stream {name!r:.200}; {hint(name, sorted(known), 'streams')}")

    def close(self) -> None:
        self._closed.set()
        self._reader.join()
        self._consumer.close()

    def _read(self) -> None:
        while not self._closed.is_set():
            first = self._consumer.poll(_POLL_SECONDS)
            records = [] if first is None else [first, *self._consumer.consume(10_000, 0)]
            (place,) = self._consumer.position([self._place])  # which is past transactions' markers too
            with self._changed:
                for record in records:
                    self._take(record)
                self._position = max(self._position, place.offset)
                self._changed.notify_all()

    def _take(self, record: Message) -> None:
        if (error := record.error()) is not None:
            if error.code() == KafkaError._PARTITION_EOF:
                self._position = max(self._position, offset_of(record))
            return
        key, value = record.key() or b"", record.value()
        partition, digest = int.from_bytes(key[:4]), key[4:]
        if not digest:
            fields = msgpack.unpackb(value)
            self._claims[partition] = Claim(fields["node"], fields["token"])
            return
        holders = self._streams.setdefault(digest, {})
        if value is None:
            holders.pop(partition, None)
        else:
            holders[partition] = value.decode()
        (self._spread.add if len(holders) > 1 else self._spread.discard)(digest)
        if not holders:
            del self._streams[digest]

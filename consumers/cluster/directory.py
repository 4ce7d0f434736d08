"""The topic that says which partitions hold each stream, and which node took each partition last.

It is read uncommitted, so one node's open transaction holds nobody up. That is safe: a stream is entered before its
first rows are committed and taken out after its last are gone, so an entry can be one too many but never missing.
"""

import os
import socket
from contextlib import closing
from threading import Condition, Event, Thread
from typing import NamedTuple

import msgpack
from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaError, Message, TopicPartition

from ...errors import NotReadyError, UnknownStreamError
from ...kafka.connection import QUIET
from ...kafka.metadata import KafkaMetadata, offset_of
from ...kafka.topics import prompt_fetches
from ...storage import schema
from ...storage.catalog import hint
from ...storage.offsets import NO_EPOCH, InputPartition
from ..runtime.notices import StrayLog
from .cluster_topics import ClusterNames, OutgoingRecord

ROUTING = 2**32 - 1  # claimed like a partition, by the node that reads the request topic
_PATIENCE_SECONDS = 5.0
_POLL_SECONDS = 0.1
_NAME_CHARACTERS = 100_000  # what fits in a record


class Claim(NamedTuple):
    """A node's ownership of a partition. Each takeover makes a new claim, and writes it before anything else."""

    node: str
    token: str

    @classmethod
    def new(cls) -> "Claim":
        return cls(f"{socket.gethostname()}:{os.getpid()}", os.urandom(8).hex())

    @classmethod
    def parse(cls, value: bytes | None) -> "Claim":
        """Raises ValueError if the record is no claim."""
        match msgpack.unpackb(value or b""):
            case {"node": str(node), "token": str(token)}:
                return cls(node, token)
        raise ValueError("it lacks a claim's fields")

    def record(self, names: ClusterNames, partition: int) -> OutgoingRecord:
        value = schema.CLAIM_VALUE.pack(node=self.node, token=self.token)
        return OutgoingRecord(names.directory, schema.UINT32.pack(partition), value, 0)


def entry(names: ClusterNames, partition: int, digest: bytes, name: str | None) -> OutgoingRecord:
    """Says that the partition holds the stream; with no name, that it no longer does."""
    value = None if name is None else name[:_NAME_CHARACTERS].encode()
    return OutgoingRecord(names.directory, schema.UINT32.pack(partition) + digest, value, 0)


class Directory:
    """Follows the topic on a thread. After `refresh`, it knows all that was written before that call."""

    def __init__(self, names: ClusterNames, n_partitions: int, metadata: KafkaMetadata) -> None:
        self._names, self._first_partitions = names, set(range(n_partitions))
        self._closed = Event()
        self._metadata = metadata
        self._partition = InputPartition(names.directory, 0, "")
        self._strays = StrayLog(names.directory)
        self._is_stuck = False
        self._epoch = NO_EPOCH  # of the latest leader that we have heard of
        self._changed = Condition()
        self._position = 0
        self._claims: dict[int, Claim] = {}
        self._streams: dict[bytes, dict[int, str]] = {}  # by digest: each partition's name for it
        self._spread: set[bytes] = set()
        self._reader = Thread(target=self._read, name="zoomsvd-directory")
        self._reader.start()

    def refresh(self) -> None:
        """Raises NotReadyError if Kafka does not answer, or answers through a leader that has been replaced."""
        name = self._names.directory
        end = self._metadata.ends([self._partition], committed=False)[self._partition]
        with self._changed:
            if NO_EPOCH < end.epoch < self._epoch:
                self._metadata.reconnect_soon()
                raise NotReadyError(f"the broker that answers for {name} is out of date")
            self._epoch = max(self._epoch, end.epoch)
            if not self._changed.wait_for(lambda: self._position >= end.offset, _PATIENCE_SECONDS):
                self._is_stuck = True
                raise NotReadyError(f"still reading {name}")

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
            return sorted(self._streams.get(schema.digest(name), ()))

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

    def _read(self) -> None:
        while not self._closed.is_set():
            with closing(self._new_consumer()) as consumer:
                self._is_stuck = False
                while self._read_some(consumer) and not self._closed.is_set():
                    pass

    def _new_consumer(self) -> Consumer:
        consumer = self._metadata.connection.consumer(
            {**QUIET, **prompt_fetches(on_mock=False), "group.id": f"{self._names.group}.reader"},
            **{
                "isolation.level": "read_uncommitted",
                "enable.auto.commit": False,
                "enable.partition.eof": True,
                "auto.offset.reset": "earliest",
            },
        )
        consumer.assign([TopicPartition(self._names.directory, 0, self._position or OFFSET_BEGINNING)])
        return consumer

    def _read_some(self, consumer: Consumer) -> bool:
        """False if a refresh has waited in vain and nothing comes: the consumer's broker may no longer lead."""
        first = consumer.poll(_POLL_SECONDS)
        records = [] if first is None else [first, *consumer.consume(10_000, 0)]
        (place,) = consumer.position([TopicPartition(self._names.directory, 0)])  # past transactions' markers too
        with self._changed:
            before = self._position
            for record in records:
                self._take(record)
            self._position = max(self._position, place.offset)
            self._is_stuck &= self._position == before
            self._changed.notify_all()
        return not self._is_stuck

    def _take(self, record: Message) -> None:
        if (error := record.error()) is not None:
            if error.code() == KafkaError._PARTITION_EOF:
                self._position = max(self._position, offset_of(record))
            return
        self._epoch = max(self._epoch, record.leader_epoch() or NO_EPOCH)
        key, value = record.key() or b"", record.value()
        partition, digest = int.from_bytes(key[:4]), key[4:]
        try:
            if len(key) == 4:
                self._claims[partition] = Claim.parse(value)
            else:
                self._enter(partition, digest, None if value is None else _name(digest, value))
        except ValueError:
            self._strays.add(record)

    def _enter(self, partition: int, digest: bytes, name: str | None) -> None:
        holders = self._streams.setdefault(digest, {})
        if name is None:
            holders.pop(partition, None)
        else:
            holders[partition] = name
        if len(holders) > 1:
            self._spread.add(digest)
        else:
            self._spread.discard(digest)
        if not holders:
            del self._streams[digest]


def _name(digest: bytes, value: bytes) -> str:
    """The stream that an entry names. Raises ValueError if the record is no entry."""
    name = value.decode()
    if schema.digest(name) != digest and len(name) != _NAME_CHARACTERS:  # a longer name was cut
        raise ValueError("the key is not of this name")
    return name

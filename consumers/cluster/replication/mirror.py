"""A partition's store, whose every write is committed to Kafka first and to the disk second."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from threading import Lock
from typing import Generic, NamedTuple, TypeVar

from confluent_kafka import TopicPartition

from ....errors import NotReadyError
from ....storage import migrations, schema
from ....storage.database import Database
from ....storage.transaction import Transaction
from ...ingest.alerts import take_alerts
from ...runtime import metrics
from .. import directory
from ..cluster_topics import OutgoingRecord
from . import changelog, deletions
from .changelog import KeyChange, Position, Recorder
from .producer import TransactionalProducer

T = TypeVar("T")


class Attachments(NamedTuple):
    """What goes in the same Kafka transaction as a write."""

    records: Sequence[OutgoingRecord] = ()
    offsets: Sequence[TopicPartition] = ()


class _Sent(NamedTuple, Generic[T]):
    result: T
    changes: list[KeyChange]
    position: Position | None  # None if there was nothing to send


@dataclass
class _Records:
    """A Kafka transaction's records. The changes are cut into pieces as they are sent, not all copied beforehand."""

    others: list[OutgoingRecord]
    changes: list[KeyChange]
    topic: str
    partition: int
    n_changelog_bytes: int = 0  # once they have been gone through

    def __iter__(self) -> Iterator[OutgoingRecord]:
        yield from self.others
        self.n_changelog_bytes = 0
        for change in self.changes:
            for key, value in change.records():
                self.n_changelog_bytes += len(key) + len(value or b"")
                yield OutgoingRecord(self.topic, key, value, self.partition)


class Mirror:
    """A partition's store, for its owner. The folder must have been restored since `producer` was opened."""

    def __init__(self, path: Path, producer: TransactionalProducer) -> None:
        self._copy, self.producer = Database(path, is_partition=True), producer
        self.store_id, self.read, self.close = self._copy.store_id, self._copy.read, self._copy.close
        self._writing = Lock()
        self._is_sending = False
        self.is_in_doubt = False  # a write has failed that Kafka may have kept, and only a restore can tell

    def write(
        self, work: Callable[[Transaction], T], attach: Callable[[T], Attachments] = lambda _: Attachments()
    ) -> T:
        """Run `work`, commit its changes to Kafka, and then to the disk.

        The Kafka transaction also has the alerts that `work` raised, and what `attach` makes of its result.
        """
        sent: _Sent[T] | None = None

        def mirrored(transaction: Transaction) -> _Sent[T]:
            nonlocal sent
            if sent is None:
                sent = self._run_and_send(transaction, work, attach)
            else:  # LMDB's map had to grow. Kafka has these changes, so the work must not run again and make others.
                for change in sent.changes:
                    changelog.assign(transaction, change.key, change.value)
            if sent.position is not None:
                transaction.put(schema.CHANGELOG_HEAD, changelog.head(sent.position.fingerprint))
                sent.position.save(transaction)
            return sent

        with self._writing:
            if self.is_in_doubt:
                raise NotReadyError(f"partition {self.producer.partition} has to catch up with its changelog")
            try:
                result, changes, _ = self._copy.write(mirrored)
                # The directory is read uncommitted, so streams leave it in a second transaction, once they are gone.
                if tombstones := self._directory_entries(changes, dropped=True):
                    self.producer.commit(tombstones, [])
                self._is_sending = False
            finally:
                self.is_in_doubt = self._is_sending
            return result

    def _run_and_send(
        self, transaction: Transaction, work: Callable[[Transaction], T], attach: Callable[[T], Attachments]
    ) -> _Sent[T]:
        recorder, names = Recorder(transaction), self.producer.names
        migrations.migrate(recorder.transaction, migrations.stored_version(transaction))
        result = work(recorder.transaction)
        alerts = take_alerts(recorder.transaction, self.producer.alert_bytes)
        deletions.mark(recorder)
        changes, fingerprint = recorder.changes(Position.load(transaction).fingerprint)
        attached, offsets = attach(result)
        others = [*attached, *(OutgoingRecord(names.public.alerts_topic, *alert) for alert in alerts)]
        if not (changes or others):
            return _Sent(result, [], None)
        others += self._directory_entries(changes, dropped=False)
        changes.append(KeyChange(schema.CHANGELOG_HEAD, changelog.head(fingerprint), 1))
        records = _Records(others, changes, names.changelog, self.producer.partition)
        self._is_sending = True  # until the disk has it too
        last = self.producer.commit(records, list(offsets))
        metrics.CHANGELOG_WRITTEN.inc(records.n_changelog_bytes)
        return _Sent(result, changes, Position(last + 1, fingerprint))

    def _directory_entries(self, changes: list[KeyChange], dropped: bool) -> list[OutgoingRecord]:
        """Those of the streams that the changes create or, with `dropped`, delete."""
        entries = []
        for key, value, n_pieces_before in changes:
            if key.startswith(schema.DEFINITIONS) and (value is None if dropped else not n_pieces_before):
                name = None if value is None else schema.DEFINITION_VALUE.unpack(value)["name"]
                digest = key.removeprefix(schema.DEFINITIONS)
                entries.append(directory.entry(self.producer.names, self.producer.partition, digest, name))
        return entries

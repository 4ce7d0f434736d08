"""A partition's store, whose every write is committed to Kafka first and to the disk second."""

from collections.abc import Callable, Sequence
from pathlib import Path
from threading import Lock
from typing import Any, NamedTuple, TypeVar

from confluent_kafka import TopicPartition

from ....errors import NotReadyError
from ....storage import migrations, schema
from ....storage.database import Database
from ....storage.transaction import Transaction
from ...ingest.alerts import take_alerts
from ...runtime import metrics
from .. import directory
from ..cluster_topics import Record
from . import changelog, deletions
from .changelog import Change, Position, Recorder
from .producer import TransactionalProducer

T = TypeVar("T")


class Copy(Database):
    """A partition's store as a restore writes to it."""

    _mirrors = True


class Enclosures(NamedTuple):
    """What goes in the same Kafka transaction as a write."""

    records: Sequence[Record] = ()
    offsets: Sequence[TopicPartition] = ()


class _Sent(NamedTuple):
    result: Any
    changes: list[Change]
    position: Position


class Mirror(Copy):
    """The folder must have been restored since the outlet was opened. Alerts go with the write that raises them."""

    def __init__(self, path: Path, outlet: TransactionalProducer) -> None:
        super().__init__(path)
        self.outlet = outlet
        self._writing = Lock()
        self._in_doubt = False

    @property
    def is_current(self) -> bool:
        """False once a write has failed that Kafka may have kept. Only a restore can tell."""
        return not self._in_doubt

    def write(self, work: Callable[[Transaction], T], enclose: Callable[[T], Enclosures] = lambda _: Enclosures()) -> T:
        sent: _Sent | None = None
        is_begun = False

        def mirrored(transaction: Transaction) -> _Sent:
            nonlocal sent, is_begun
            if sent is not None:  # the map had to grow. Kafka has these changes, so the work must not make others.
                for change in sent.changes:
                    changelog.assign(transaction, change.key, change.value)
            else:
                recorder = Recorder(transaction)
                migrations.migrate(recorder, migrations.stored_version(recorder))
                result = work(recorder)
                taken = take_alerts(recorder, self.outlet.alert_bytes)
                alerts = [Record(self.outlet.topics.public.alerts_topic, *alert) for alert in taken]
                deletions.mark(recorder)
                changes, fingerprint = recorder.changes(Position.load(transaction).fingerprint)
                records, offsets = enclose(result)
                if not (changes or records or alerts):
                    return _Sent(result, [], Position())
                changes.append(Change(schema.CHANGELOG_HEAD, changelog.head(fingerprint), 1))
                records = [*records, *alerts, *self._entries(changes)]
                logged = self._logged(changes)  # first, so that running out of memory here leaves nothing in doubt
                is_begun = True
                sent = _Sent(result, changes, Position(self._send(logged, records, offsets) + 1, fingerprint))
            transaction.put(schema.CHANGELOG_HEAD, changelog.head(sent.position.fingerprint))
            sent.position.save(transaction)
            return sent

        with self._writing:
            if self._in_doubt:
                raise NotReadyError(f"partition {self.outlet.partition} has to catch up with its changelog")
            try:
                result: T = super().write(mirrored).result
            except BaseException:
                self._in_doubt = is_begun
                raise
            return result

    def _entries(self, changes: list[Change]) -> list[Record]:
        """Of the streams that are new."""
        new = [each.value for each in changes if each.key.startswith(schema.DEFINITIONS) and not each.n_pieces_before]
        names = [schema.DEFINITION_VALUE.unpack(definition)["name"] for definition in new if definition]
        return [directory.entry(self.outlet.topics, self.outlet.partition, schema.digest(name), name) for name in names]

    def _logged(self, changes: list[Change]) -> list[Record]:
        topic, partition = self.outlet.topics.changelog, self.outlet.partition
        return [Record(topic, key, value, partition) for change in changes for key, value in change.records()]

    def _send(self, logged: list[Record], others: list[Record], offsets: Sequence[TopicPartition]) -> int:
        last = self.outlet.commit(others + logged, list(offsets))
        metrics.CHANGELOG_WRITTEN.inc(sum(len(record.key or b"") + len(record.value or b"") for record in logged))
        return last

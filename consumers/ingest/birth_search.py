"""Reads a topic ahead of the ingester for Sparkplug's births, so that no data is read without the birth before it.

The key is usually the MQTT topic, which differs between a device's birth and its data. So they lie in different
partitions, and the ingester may reach the data first. With --since, it never reaches the birth at all.
"""

from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial

from ..._ext.formats import sniffing
from ..._ext.kafka.batch import RecordBatch
from ...errors import StoreFullError
from ...kafka.metadata import KafkaMetadata
from ...storage import schema
from ...storage.database import Transactional
from ...storage.offsets import NO_END, InputPartition, Intervals
from ...storage.transaction import Transaction
from ..runtime.clock import SystemClock
from .apply import OffsetSpan
from .formats import Converter, Schemas, fetch_schemas
from .mapping import MessageMapping
from .rereading import Rereader

_STEP_SECONDS = 2.0
_MAX_UNSAVED_OFFSETS = 100_000  # so many may be searched again after a crash


class BirthSearch:
    """It costs nothing on a topic without Sparkplug, and opens its reader only when there is something to search."""

    def __init__(
        self,
        database: Transactional,
        mapping: MessageMapping,
        metadata: KafkaMetadata,
        open_reader: Callable[[], Rereader],
        clock: SystemClock,
    ) -> None:
        self._database, self._metadata, self._clock = database, metadata, clock
        self._mapping, self._open_reader = mapping, open_reader
        self._reader: Rereader | None = None
        self._searched: dict[InputPartition, Intervals] = {}
        self._n_unsaved = 0
        self._goal: tuple[list[OffsetSpan], dict[InputPartition, tuple[int, int]]] = [], {}

    def catch_up(self, spans: list[OffsetSpan]) -> bool:
        """Search for a few seconds. Returns whether the store has every birth that may precede these messages."""
        if spans != self._goal[0]:  # the goal stays for a batch, or a busy topic could keep it waiting for ever
            self._goal = list(spans), self._ranges_before(spans)
        goal, self._goal = self._goal, ([], {})  # after an error it is set anew: Kafka may have deleted its offsets
        wanted = {}
        for partition, (start, end) in goal[1].items():
            if gaps := self._searched_in(partition).gaps(start, end):
                wanted[partition] = Intervals([edge for gap in gaps for edge in gap])
        if wanted:
            self._reader = self._reader or self._open_reader()
            deadline = self._clock.monotonic() + _STEP_SECONDS
            with closing(self._reader.read(wanted)) as batches:
                for batch in batches:
                    self._note(batch)
                    if self._clock.monotonic() > deadline:
                        self._goal = goal
                        return False
        return True

    def close(self) -> None:
        if self._n_unsaved:
            with suppress(StoreFullError):
                self._database.write(self._save_searched)
        if self._reader is not None:
            self._reader.close()

    def _ranges_before(self, spans: list[OffsetSpan]) -> dict[InputPartition, tuple[int, int]]:
        """The offsets that may have been written before these messages, in each topic that has Sparkplug."""
        topics = {span.partition.topic for span in spans if sniffing.has_sparkplug(span.messages)}
        if not topics:
            return {}
        self._note([span for span in spans if span.partition.topic in topics])
        replicas = self._metadata.partitions(sorted(topics))
        led = [partition for partition in replicas if replicas[partition].leader is not None]
        starts, ends = self._metadata.starts(led), {each: end.offset for each, end in self._metadata.ends(led).items()}
        for partition, end in ends.items():
            self._searched_in(partition).remove(end, NO_END)  # a log that was cut back will use these offsets again
        for span in spans:  # in a topic of one partition, what comes later in the log was written later
            if span.partition in ends and sum(each.topic == span.partition.topic for each in replicas) == 1:
                ends[span.partition] = max(each.end for each in spans if each.partition == span.partition)
        return {partition: (starts[partition], ends[partition]) for partition in led}

    def _note(self, spans: list[OffsetSpan]) -> None:
        """Save the births in these messages, and count their offsets as searched."""
        new = [span for span in spans if self._searched_in(span.partition).gaps(span.start, span.end)]
        births = [
            RecordBatch.of([span.messages.message(position) for position in positions])
            for span in new
            if (positions := sniffing.mentioning(span.messages, b"BIRTH/"))
        ]
        if births:
            self._database.write(partial(self._save_births, births, fetch_schemas(self._mapping, births)))
        for span in new:
            self._searched[span.partition].add(span.start, span.end)
            self._n_unsaved += span.end - span.start
        if self._n_unsaved > _MAX_UNSAVED_OFFSETS:
            self._database.write(self._save_searched)
            self._n_unsaved = 0

    def _save_births(self, batches: list[RecordBatch], schemas: Schemas, transaction: Transaction) -> None:
        converter = Converter(self._mapping, transaction, schemas)
        for records in batches:
            converter.convert(records)
        converter.births.save(transaction)

    def _save_searched(self, transaction: Transaction) -> None:
        for partition, searched in self._searched.items():
            record = schema.BIRTH_SEARCH_VALUE.pack(topic_id=partition.topic_id, searched=searched.edges)
            transaction.put(_key(partition), record)

    def _searched_in(self, partition: InputPartition) -> Intervals:
        if partition not in self._searched:
            with self._database.read() as snapshot:
                record = snapshot.get(_key(partition))
                stored = {} if record is None else schema.BIRTH_SEARCH_VALUE.unpack(record)
            is_same_topic = stored.get("topic_id") == partition.topic_id
            self._searched[partition] = Intervals(stored["searched"] if is_same_topic else [])
        return self._searched[partition]


def _key(partition: InputPartition) -> bytes:
    return schema.BIRTH_SEARCH + schema.digest(partition.topic) + schema.UINT32.pack(partition.partition)

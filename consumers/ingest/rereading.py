"""Reads chosen offsets of the input topics again, for a rebuild or the search for births. It stores nothing."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from functools import cached_property
from threading import Event

from confluent_kafka import KafkaError

from ..._ext.kafka.batch import RecordBatch
from ..._ext.kafka.native_fetch import FetchResult
from ...errors import NotReadyError
from ...kafka.connection import Connection
from ...kafka.metadata import KafkaMetadata
from ...storage.offsets import NO_EPOCH, InputPartition, Intervals
from ..runtime.clock import SYSTEM_CLOCK, SystemClock
from .apply import OffsetSpan
from .batching import BATCH_BYTES
from .dead_letters.resending import resent_offsets
from .fetching import PartitionConsumer
from .splitting import cut

BATCH_MESSAGES = 8192  # so that single readings of the widest stream make no more cells than one commit takes
PATIENCE_SECONDS = 10.0
_POLL_SECONDS = 0.1


class Rereader:
    """The consumer and the metadata client are made from `connection`, unless they are given."""

    def __init__(
        self,
        connection: Connection,
        *,
        consumer: PartitionConsumer | None = None,
        metadata: KafkaMetadata | None = None,
        clock: SystemClock = SYSTEM_CLOCK,
    ) -> None:
        self.connection, self.clock = connection, clock
        self.metadata = metadata or KafkaMetadata(connection, Event())
        self._consumer = consumer or PartitionConsumer(connection, f"{connection.prefix}.rebuild", 0.01)
        self.epochs: dict[InputPartition, int] = {}  # the latest leader epoch in the messages that were fetched

    def topic_ids(self, topics: Sequence[str]) -> dict[str, str]:
        """The id of each of these topics that exists."""
        return {each.topic: each.topic_id for each in self.metadata.partitions(topics)}

    def has_records(self, topic: str) -> bool:
        partitions = self.metadata.partitions([topic])
        return bool(partitions) and any(end.offset for end in self.metadata.ends(partitions).values())

    def read(
        self, wanted: Mapping[InputPartition, Intervals], checked: Mapping[InputPartition, int] | None = None
    ) -> Generator[list[OffsetSpan], None, None]:
        """Batches that cover the wanted offsets once. While none has come, it yields an empty one now and then.

        It ends early on meeting a leader epoch later than the one at which the log was `checked`. A message whose dead
        letter was sent again is left out, as the topic has it twice. Close it before the next call.
        """
        left = {each: Intervals(list(offsets.edges)) for each, offsets in wanted.items() if offsets.edges}
        partitions = {(each.topic, each.partition): each for each in left}
        moved_at = self.clock.monotonic()
        for partition, offsets in left.items():
            self._consumer.start(partition, offsets.edges[0])
        try:
            while left:
                spans: list[OffsetSpan] = []
                self._consumer.poll_errors()  # these belong to no partition; if one matters, nothing comes
                results = self._consumer.fetch(_POLL_SECONDS)
                for result in results:
                    if result.error is not None and result.error.code() != KafkaError._PARTITION_EOF:
                        raise NotReadyError(f"cannot read {result.topic or 'from Kafka'} ({result.error.str()})")
                    if (partition := partitions[result.topic, result.partition]) in left:
                        self.epochs[partition] = max(self.epochs.get(partition, NO_EPOCH), result.epoch)
                        if checked is not None and result.epoch > checked[partition]:
                            return
                        spans += self._take(partition, result, left)
                self._consumer.resize_fetches(sum(result.n_bytes for result in results))
                if spans:
                    self._check_ids({span.partition for span in spans})
                elif self.clock.monotonic() > moved_at + PATIENCE_SECONDS:
                    raise NotReadyError(f"Kafka gives nothing of {min(left)}, though it has more")
                yield from _batches(spans, sum(result.n_bytes for result in results))
                moved_at = self.clock.monotonic() if spans else moved_at
        finally:
            for partition in left:
                self._consumer.stop(partition)

    def close(self) -> None:
        self._consumer.close()

    def _take(
        self, partition: InputPartition, result: FetchResult, left: dict[InputPartition, Intervals]
    ) -> list[OffsetSpan]:
        """The wanted parts of a fetch result, which are taken out of `left`."""
        offsets, spans = left[partition], []
        for start, end in offsets:
            if start < (end := min(end, result.end)):
                messages = self._without_resent(partition, result.records, start, end)
                spans.append(OffsetSpan(partition, start, end, messages, result.end))
        offsets.remove(0, result.end)
        if not offsets.edges:
            self._consumer.stop(partition)
            del left[partition]
        return spans

    def _without_resent(self, partition: InputPartition, records: RecordBatch, start: int, end: int) -> RecordBatch:
        parts = []
        for offset, timestamp in self._resent.get((partition.topic, partition.partition), ()):
            if start <= offset < end:
                found = records.between(offset, offset + 1)
                if len(found) and found.message(0).timestamp()[1] == timestamp:  # or it is of an earlier topic
                    parts.append(records.between(start, offset))
                    start = offset + 1
        rest = records.between(start, end)
        return RecordBatch.joined(partition.topic, [*parts, rest]) if parts else rest

    @cached_property
    def _resent(self) -> dict[tuple[str, int], list[tuple[int, int]]]:
        has_notes = self.has_records(self.connection.resent_topic)
        return resent_offsets(self.connection, PATIENCE_SECONDS) if has_notes else {}

    def _check_ids(self, partitions: set[InputPartition]) -> None:
        """Messages carry no topic id. Asking for it after the fetch shows if they came from a recreated topic."""
        ids = self.topic_ids(sorted({each.topic for each in partitions}))
        for partition in partitions:
            if ids.get(partition.topic) != partition.topic_id:
                raise NotReadyError(f"the topic {partition.topic} was deleted while it was being read")


def _batches(spans: list[OffsetSpan], n_bytes: int) -> Iterator[list[OffsetSpan]]:
    """The spans, whose messages take about `n_bytes`, cut into at least one batch."""
    n_messages = sum(len(span.messages) for span in spans)
    size = max(1, min(BATCH_MESSAGES, n_messages * BATCH_BYTES // max(n_bytes, 1)))
    while True:
        batch, spans = cut(spans, size)
        yield batch
        if not spans:
            return

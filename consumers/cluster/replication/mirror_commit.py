"""Commits a batch in one Kafka transaction: its changes to the store, its offsets and its dead letters."""

import time

from confluent_kafka import TopicPartition

from ....storage.transaction import Transaction
from ...ingest.apply import CommitResult, DecodedBatch, OffsetSpan, Rejection
from ...ingest.dead_letters import letter
from ...ingest.formats import fetch_schemas
from ...ingest.label_samples import LabelSamples
from ...ingest.lookahead import Lookahead
from ...ingest.mapping import MessageMapping
from ...ingest.settling import WindowSweep
from ...ingest.silence import SilenceCheck
from ...runtime.clock import SYSTEM_CLOCK
from ..cluster_topics import OutgoingRecord
from .mirror import Attachments, Mirror

_HEADER_OVERHEAD_BYTES = 8


class MirrorCommitter:
    """The Committer for a cluster. Dead letters need no step of their own: Kafka commits them with the offsets."""

    def __init__(self, mirror: Mirror, mapping: MessageMapping) -> None:
        self._mirror, self._mapping = mirror, mapping
        self._connection = mirror.producer.names.public
        self.group = mirror.producer.names.group
        self._silence, self._sweep = SilenceCheck(SYSTEM_CLOCK), WindowSweep(SYSTEM_CLOCK)
        self._samples, self.lookahead = LabelSamples(), Lookahead(mapping)
        self.began_at = 0.0  # of the last commit, by time.monotonic
        self.is_caught_up = True  # whether that left less to read than it took

    def commit(self, spans: list[OffsetSpan]) -> CommitResult:
        if not spans:
            self._silence.step(self._mirror, spans)
            self._sweep.step(self._mirror, ())
            return CommitResult()
        self.began_at = time.monotonic()
        self.is_caught_up = sum(len(span.messages) for span in spans) > spans[-1].high - spans[-1].end
        now = time.time_ns()
        schemas = fetch_schemas(self._mapping, [span.messages for span in spans])

        def decode_and_store(transaction: Transaction) -> CommitResult:
            return DecodedBatch(transaction, spans, self._mapping, now, schemas, self._samples, self.lookahead).store()

        result = self._mirror.write(decode_and_store, self._attach)
        self._silence.step(self._mirror, spans)
        self._sweep.step(self._mirror, result.unsettled)
        return result

    def close(self) -> None:
        """Nothing waits to be sent."""

    def _attach(self, result: CommitResult) -> Attachments:
        offsets = [TopicPartition(each.topic, each.partition, each.reached) for each in result.progress.values()]
        return Attachments([self._letter(rejection) for rejection in result.rejections], offsets)

    def _letter(self, rejection: Rejection) -> OutgoingRecord:
        """Cut to fit before it is sent: a record that the broker refused would abort the whole transaction."""
        room = limit = self._mirror.producer.letter_bytes
        while True:
            key, value, headers = letter(rejection, self._connection.prefix, limit)
            size = len(key or b"") + len(value or b"")
            size += sum(len(name.encode()) + len(text or b"") + _HEADER_OVERHEAD_BYTES for name, text in headers)
            if size <= room or not limit:
                return OutgoingRecord(self._connection.dead_topic, key, value, headers=headers)
            limit //= 2

"""The commit of a batch to a store on this machine: the five steps of docs/guarantees.md, in order."""

from contextlib import suppress
from threading import Event
from typing import Protocol

from ...errors import StoreFullError
from ...kafka.connection import Connection
from ...storage.database import Transactional
from ...storage.transaction import Transaction
from ..runtime.clock import SystemClock
from .alerts import AlertSender
from .apply import CommitResult, DecodedBatch, OffsetSpan
from .dead_letters import DeadLetters
from .formats import fetch_schemas
from .group_offsets import GroupOffsets
from .label_samples import LabelSamples
from .lookahead import Lookahead
from .mapping import MessageMapping
from .settling import WindowSweep
from .silence import SilenceCheck


class Committer(Protocol):
    group: str  # the consumer group in which lag dashboards find the positions
    lookahead: Lookahead  # it is told of the next batch during a commit

    def commit(self, spans: list[OffsetSpan]) -> CommitResult:
        """Store the spans' rows and offsets, all or nothing. Offsets that the store has read are skipped.

        On return, the rows are durable and Kafka has confirmed a dead letter for each rejected message. This may
        block for as long as that takes. It is called on every step of the loop, also with no spans, for upkeep.

        It is always safe to give the same spans again, and the caller does so after these errors:
        - NotReadyError or StoreFullError: Kafka, the disk or the registry refuses for now. The spans come again soon.
        - TooManyCellsError or MemoryError: the batch costs too much. Its spans come again a few at a time.
        Any other error ends the ingester.
        """

    def close(self) -> None:
        """Give what is still on its way to Kafka a few seconds. Nothing is lost if it does not arrive."""


class LocalCommitter:
    """The Committer for one machine. Only a `live` one raises and sends alerts; a backfill's is not live."""

    def __init__(
        self,
        connection: Connection,
        database: Transactional,
        mapping: MessageMapping,
        stop: Event,
        clock: SystemClock,
        live: bool,
    ) -> None:
        self._database, self._mapping, self._clock, self._live = database, mapping, clock, live
        self.group = f"{connection.prefix}.ingest.{database.store_id}"
        self._dead_letters = DeadLetters(connection, stop)
        self._alerts = AlertSender(connection, clock)
        self._silence, self._sweep = SilenceCheck(clock), WindowSweep(clock)
        self._samples, self.lookahead = LabelSamples(clock.monotonic), Lookahead(mapping)
        self._group_offsets = GroupOffsets(connection, self.group, clock)

    def commit(self, spans: list[OffsetSpan]) -> CommitResult:
        """See `Committer.commit`. Kafka is never waited for inside the transaction, which would hold up other writers.

        What is new, and what a stream takes, depends on the store. So decoding shares a transaction with writing, and
        a batch that has dead letters goes through twice: once to find them, and again when Kafka has confirmed them.
        """
        now, dead_letters = self._clock.time_ns(), self._dead_letters
        schemas = fetch_schemas(self._mapping, [span.messages for span in spans])

        def decode_and_store(transaction: Transaction) -> CommitResult:
            # 1. Decode the messages that are new to the store. This writes nothing.
            batch = DecodedBatch(transaction, spans, self._mapping, now, schemas, self._samples, self.lookahead)
            # 2. No offset is stored before its dead letter is confirmed. The loop below sends those that are not.
            if not dead_letters.unconfirmed(batch.result.rejections):
                # 3. Write rows, blocks, tree, alarms and offsets.
                batch.store(live=self._live)
            return batch.result

        result = CommitResult()
        if spans:
            result = self._database.write(decode_and_store)
            while unconfirmed := dead_letters.unconfirmed(result.rejections):
                dead_letters.send(unconfirmed)
                result = self._database.write(decode_and_store)
            dead_letters.forget_confirmed()

        # 4. Send the alerts in the store's outbox. They stay there until Kafka confirms them, so this need not wait.
        if self._live:
            with suppress(StoreFullError):  # the batch is committed, and the sender tries again by itself
                self._silence.step(self._database, spans)
                self._alerts.step(self._database)
                self._sweep.step(self._database, result.unsettled)

        # 5. Copy the offsets to the consumer group, without waiting.
        self._group_offsets.update(result.progress.values())
        return result

    def close(self) -> None:
        self._group_offsets.close()
        with suppress(StoreFullError):
            self._alerts.close(self._database)

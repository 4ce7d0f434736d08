"""The one producer that may write for a partition. Opening it fences the one before, and aborts what that left open."""

import time
from collections.abc import Callable, Iterable
from functools import partial
from queue import Empty, SimpleQueue
from threading import Event, Thread
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from ....errors import NotReadyError
from ....kafka.connection import QUIET
from ....storage.schema import BARRIER
from ..cluster_topics import ClusterTopics, OutgoingRecord

_CALL_SECONDS = 1.0
_HUNG_SECONDS = 10.0
_ANSWER_SECONDS = 20.0  # for one step of a transaction; longer than Kafka takes to replace a lost broker
_STOP_SECONDS = 3.0  # a transaction that is under way gets this long to end
_REBALANCE_TRIES = 30
_DEFAULT_RECORD_BYTES = 1_000_000
_OVERHEAD_BYTES = 512
_REBALANCING = (KafkaError.ILLEGAL_GENERATION, KafkaError.REBALANCE_IN_PROGRESS)
_TUNING = {
    "linger.ms": 2,
    "retry.backoff.ms": 5,  # a transaction is told to wait while the markers of the last are being written
    "queue.buffering.max.kbytes": 32 * 1024,
    **QUIET,
}


class ExpelledError(NotReadyError):
    """Kafka refused a transaction because the node is not in its group."""


class TransactionalProducer:
    """After any NotReadyError, the last transaction may or may not have been committed, and a new producer is needed.

    `membership` gives the node's current place in the group. Without it, no offsets are sent.
    """

    def __init__(
        self, topics: ClusterTopics, partition: int, stop: Event, membership: Callable[[], Any] | None
    ) -> None:
        self.names, self.partition = topics.names, partition
        self._stop, self._membership = stop, membership
        self._stopped_at: float | None = None
        self.letter_bytes = _room(topics, self.names.public.dead_topic)
        self.alert_bytes = _room(topics, self.names.public.alerts_topic)
        # From brokers in sync: one that is cut off goes on naming itself as the coordinator of transactions.
        self._producer = topics.metadata.connection.producer(
            _TUNING,
            **{
                "transactional.id": f"{self.names.group}.{partition}",
                "enable.idempotence": True,
                "acks": "all",
                "allow.auto.create.topics": False,  # the broker's own settings would delete a changelog by age
                "message.max.bytes": _DEFAULT_RECORD_BYTES,
                "batch.size": max(min(self.letter_bytes, self.alert_bytes), 1),  # the broker's limit is on a batch
                "delivery.report.only.error": False,
            },
        )
        try:
            self._finish(self._producer.init_transactions)
        except KafkaException as error:
            raise self._refusal(error.args[0]) from None

    def commit(self, records: Iterable[OutgoingRecord], offsets: list[TopicPartition]) -> int:
        """All or nothing. Gives the offset of the last record. The records may be gone through more than once."""
        try:
            for _ in range(_REBALANCE_TRIES):
                try:
                    return self._attempt(records, offsets)
                except KafkaException as error:
                    if error.args[0].code() not in _REBALANCING or self._stop.is_set():
                        raise
                self._finish(self._producer.abort_transaction)
                time.sleep(0.1)
        except KafkaException as error:
            raise self._refusal(error.args[0]) from None
        raise NotReadyError(f"the group {self.names.group} is still rebalancing")

    def changelog_end(self) -> int:
        """An offset that is past every transaction committed so far.

        Asking would not do, since a leader that has been replaced may still answer. It cannot confirm a write.
        """
        return self.commit([OutgoingRecord(self.names.changelog, BARRIER, None, self.partition)], [])

    def _attempt(self, records: Iterable[OutgoingRecord], offsets: list[TopicPartition]) -> int:
        producer = self._producer
        delivered: list[Message] = []
        producer.begin_transaction()
        rest = iter(records)
        last = next(rest)
        for record in rest:
            self._produce(last)
            last = record
        self._produce(last, on_delivery=lambda _, message: delivered.append(message))
        if offsets and self._membership is not None:
            self._finish(partial(producer.send_offsets_to_transaction, offsets, self._membership()))
        while producer.flush(_CALL_SECONDS):
            self._check_patience()
        self._finish(producer.commit_transaction)
        return delivered[0].offset() or 0

    def _produce(self, record: OutgoingRecord, **options: Any) -> None:
        if record.headers:
            options["headers"] = record.headers
        while True:
            try:
                return self._producer.produce(record.topic, record.value, record.key, record.partition, **options)
            except BufferError:
                self._producer.poll(0.01)
                self._check_patience()

    def _finish(self, call: Callable[[float], object]) -> None:
        """A call that times out goes on in the background, and is taken up by the next.

        librdkafka may keep asking a coordinator that has been replaced, so in the end only a new producer helps.
        """
        deadline = time.monotonic() + _ANSWER_SECONDS
        while True:
            # When a broker goes, sending offsets can ignore its timeout for good (confluentinc/librdkafka#5456, #5511).
            ended: SimpleQueue[Exception | None] = SimpleQueue()
            Thread(target=_report, args=(call, ended), name="zoomsvd-transaction", daemon=True).start()
            try:
                if (error := ended.get(timeout=_HUNG_SECONDS)) is None:
                    return
            except Empty:
                raise NotReadyError(f"the producer of partition {self.partition} hangs, and is replaced") from None
            if not (isinstance(error, KafkaException) and error.args[0].retriable()):
                raise error
            self._check_patience()
            if time.monotonic() > deadline:
                raise NotReadyError(f"the coordinator of transactions does not answer for partition {self.partition}")

    def _check_patience(self) -> None:
        if self._stop.is_set():
            self._stopped_at = self._stopped_at or time.monotonic()
            if time.monotonic() > self._stopped_at + _STOP_SECONDS:
                raise NotReadyError("stopped while waiting for Kafka")

    def _refusal(self, error: KafkaError) -> NotReadyError:
        if error.code() in (KafkaError.UNKNOWN_MEMBER_ID, KafkaError.FENCED_INSTANCE_ID):
            return ExpelledError(f"the group {self.names.group} no longer counts this node as a member")
        if error.code() in (KafkaError._FENCED, KafkaError.PRODUCER_FENCED):
            return NotReadyError(f"another node has taken partition {self.partition}")
        return NotReadyError(f"Kafka did not take a transaction of partition {self.partition} ({error.str()})")


def _room(topics: ClusterTopics, topic: str) -> int:
    """The bytes that a record for this topic may have."""
    limit = int(topics.setting(topic, "max.message.bytes") or _DEFAULT_RECORD_BYTES)
    return min(limit, _DEFAULT_RECORD_BYTES) - _OVERHEAD_BYTES


def _report(call: Callable[[float], object], ended: SimpleQueue[Exception | None]) -> None:
    try:
        call(_CALL_SECONDS)
    except Exception as error:
        ended.put(error)
    else:
        ended.put(None)

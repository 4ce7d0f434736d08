"""Writing replies to Kafka, until they are acknowledged."""

import time
from contextlib import suppress
from queue import Empty, SimpleQueue
from threading import Event, Thread

from confluent_kafka import KafkaError, KafkaException

from ...errors import BadRequestError
from ...kafka.connection import QUIET, TOO_LARGE, Connection
from ...kafka.envelope import SLICE_BYTES, cut
from ..runtime import metrics
from ..runtime.notices import WaitLog
from .responder import Reply

# Few, so that a small reply never queues behind the whole of a large one.
_SLICES_IN_FLIGHT = 3
_SMALLEST_SLICE_BYTES = 1024
_SLOW_LINK_SLICE_BYTES = 2**15
_UNKNOWN = (KafkaError._UNKNOWN_TOPIC, KafkaError._UNKNOWN_PARTITION, KafkaError.UNKNOWN_TOPIC_OR_PART)
_TRANSIENT = (
    KafkaError._MSG_TIMED_OUT,
    KafkaError._QUEUE_FULL,
    KafkaError.NOT_ENOUGH_REPLICAS,
    KafkaError.NOT_ENOUGH_REPLICAS_AFTER_APPEND,
)


class AbandonedError(Exception):
    """The worker is stopping, and sends no more replies."""


class ReplySender:
    """One producer for all of a worker's threads."""

    def __init__(self, connection: Connection) -> None:
        self._replies_topic = connection.replies_topic
        self._producer = connection.producer(
            {
                **QUIET,
                "linger.ms": 0,
                "batch.size": 2**14,  # a slice travels alone, so that smaller slices do make smaller batches
                "message.timeout.ms": 60_000,
                "topic.metadata.propagation.max.ms": 1000,  # how long a reply waits for a topic that is not there
            },
            acks="all",
        )
        self._wait_log = WaitLog()
        self._abandoned = Event()
        self._reports = Thread(target=self._serve_reports, name="zoomsvd-acks")
        self._reports.start()

    def send(self, reply: Reply) -> None:
        """Return when Kafka has the whole reply. Raise BadRequestError if its address is the request's mistake."""
        address = reply.address
        is_default = (address.topic, address.partition) == (self._replies_topic, 0)
        size, looked_again = SLICE_BYTES, False
        while (error := self._attempt(reply, size)) is not None:
            if error.code() in TOO_LARGE and size > _SMALLEST_SLICE_BYTES:
                size = max(min(size, sum(map(len, reply.pieces))) // 2, _SMALLEST_SLICE_BYTES)
            elif error.code() in _UNKNOWN and not looked_again:  # it may be newer than the producer's metadata
                looked_again = True
                self._look_up(address.topic)
            elif is_default or error.code() in _TRANSIENT:
                self._wait_log.warn(f"cannot write replies to {address.topic} ({error.str()})")
                if error.code() == KafkaError._MSG_TIMED_OUT:  # perhaps a whole slice is too much for a slow link
                    size = min(size, _SLOW_LINK_SLICE_BYTES)
                time.sleep(0.5)
                self._look_up(address.topic)
            else:
                raise BadRequestError(f"cannot reply on {address.topic}, partition {address.partition}: {error.str()}")

    def abandon(self) -> None:
        """From now on `send` raises AbandonedError, also in a call that is under way."""
        self._abandoned.set()

    def close(self) -> None:
        self.abandon()
        self._reports.join()
        self._producer.purge()
        self._producer.flush(0)

    def _attempt(self, reply: Reply, size: int) -> KafkaError | None:
        """Send the reply once, in slices of `size` bytes. Returns the first error, or None if Kafka has them all."""
        topic, partition = reply.address.topic, reply.address.partition
        reports: SimpleQueue[KafkaError | None] = SimpleQueue()
        in_flight = 0
        for value, headers in cut(reply.pieces, reply.address.correlation_id, size):
            self._check_abandoned()
            if in_flight == _SLICES_IN_FLIGHT:
                in_flight -= 1
                if (error := self._next_report(reports)) is not None:
                    return error
            in_flight += 1
            try:
                self._producer.produce(
                    topic, value, partition=partition, headers=headers, on_delivery=lambda error, _: reports.put(error)
                )
            except KafkaException as refusal:
                reports.put(refusal.args[0])
            except BufferError:
                reports.put(KafkaError(KafkaError._QUEUE_FULL))
        for _ in range(in_flight):
            if (error := self._next_report(reports)) is not None:
                return error
        return None

    def _next_report(self, reports: SimpleQueue[KafkaError | None]) -> KafkaError | None:
        overdue_at = time.monotonic() + metrics.SLOW_WRITE_SECONDS
        while True:
            try:
                return reports.get(timeout=0.2)
            except Empty:
                self._check_abandoned()
                if time.monotonic() > overdue_at:
                    metrics.waiting("Kafka has not confirmed a reply")

    def _check_abandoned(self) -> None:
        if self._abandoned.is_set():
            raise AbandonedError

    def _look_up(self, topic: str) -> None:
        with suppress(KafkaException):
            self._producer.list_topics(topic, 1)

    def _serve_reports(self) -> None:
        while not self._abandoned.is_set():
            self._producer.poll(0.2)

"""Sends rejected messages to the dead-letter topic, and logs that."""

import logging
import time
from collections.abc import Sequence
from functools import partial
from threading import Event

from confluent_kafka import KafkaError, KafkaException, Message

from ....errors import NotReadyError
from ....kafka.connection import TOO_LARGE, Connection
from ....kafka.metadata import offset_of
from ....storage.offsets import InputPartition
from ...runtime import metrics
from ...runtime.clock import SystemClock
from ...runtime.notices import SUMMARY_SECONDS
from ..apply import Rejection
from .letters import letter, part_sizes

_TUNING = {"message.timeout.ms": 15_000, "queue.buffering.max.kbytes": 32 * 1024, "log_level": 2}

log = logging.getLogger("zoomsvd")


class DeadLetters:
    """Sends dead letters, and remembers which Kafka has confirmed, so that a repeated commit does not resend them."""

    def __init__(self, connection: Connection, stop: Event) -> None:
        self._connection, self._stop = connection, stop
        self._connect()
        self._confirmed: set[tuple[InputPartition, int]] = set()

    def _connect(self) -> None:
        self._producer = self._connection.producer(_TUNING, **{"enable.idempotence": True, "acks": "all"})

    def unconfirmed(self, rejections: Sequence[Rejection]) -> list[Rejection]:
        return [each for each in rejections if (each.partition, offset_of(each.message)) not in self._confirmed]

    def forget_confirmed(self) -> None:
        """Call it once the confirmed letters' offsets are stored."""
        self._confirmed.clear()

    def send(self, rejections: Sequence[Rejection]) -> None:
        """Returns once Kafka has confirmed them all. Raises NotReadyError if it will not take them."""
        self._deliver(rejections, None)
        # The broker's limit is on a batch, and is unknown: send the rest one by one, halving each until it fits.
        for rejection in self.unconfirmed(rejections):
            limit = max(part_sizes(rejection.message))
            while not self._deliver([rejection], limit):
                if limit == 0:
                    raise self._refusal("even the headers are too large; raise the topic's max.message.bytes")
                limit //= 2

    def _deliver(self, rejections: Sequence[Rejection], limit: int | None) -> bool:
        """Send letters cut to `limit` bytes, and wait for Kafka. Returns False if some were too large."""
        failures: list[KafkaError] = []

        def on_delivery(rejection: Rejection, error: KafkaError | None, _: Message | None) -> None:
            if error is None:
                self._confirmed.add((rejection.partition, offset_of(rejection.message)))
            else:
                failures.append(error)

        for rejection in rejections:
            key, value, headers = letter(rejection, self._connection.prefix, limit)
            while True:
                try:
                    report = partial(on_delivery, rejection)
                    self._producer.produce(self._connection.dead_topic, value, key, headers=headers, on_delivery=report)
                except BufferError:
                    self._flush()
                    continue
                except KafkaException as error:
                    failures.append(error.args[0])
                break
        self._flush()
        for failure in failures:
            if failure.code() not in TOO_LARGE:
                self._connect()  # an idempotent producer does not get over every failure
                raise self._refusal(failure.str())
        return not failures

    def _flush(self) -> None:
        overdue_at = time.monotonic() + metrics.SLOW_WRITE_SECONDS
        try:
            while self._producer.flush(0.2):
                if time.monotonic() > overdue_at:
                    metrics.waiting("Kafka has not confirmed a dead letter")
                if self._stop.is_set():
                    self._producer.purge()
                    raise NotReadyError("stopped while sending dead letters")
        except KafkaException as error:  # a fatal one
            self._connect()
            raise self._refusal(error.args[0].str()) from None

    def _refusal(self, cause: str) -> NotReadyError:
        return NotReadyError(f"the topic {self._connection.dead_topic} does not take a rejected message ({cause})")


class RejectionLog:
    """Logs the first rejection at once, and then at most one line every ten seconds."""

    def __init__(self, dead_topic: str, clock: SystemClock) -> None:
        self._dead_topic, self._clock = dead_topic, clock
        self._count, self._example, self._due = 0, "", float("-inf")

    def add(self, rejections: Sequence[Rejection]) -> None:
        """Call it also with none, so that a summary that is due gets written."""
        if rejections and not self._count:
            partition, message, error = rejections[0]
            self._example = f"{partition} offset {message.offset()}: {error}"
        self._count += len(rejections)
        if self._clock.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        if self._count:
            count = "1 message" if self._count == 1 else f"{self._count:,} messages"
            log.warning("rejected %s (see the topic %s), starting at %s", count, self._dead_topic, self._example)
            self._count, self._due = 0, self._clock.monotonic() + SUMMARY_SECONDS

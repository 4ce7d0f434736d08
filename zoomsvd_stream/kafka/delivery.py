"""Sends records that hold rows to one topic, and knows how many rows have arrived."""

from threading import Event

from confluent_kafka import KafkaError, KafkaException, Message

from ..errors import NotReadyError, RequestTimeoutError, TooLargeError, ZoomSVDError
from .connection import BULK, Connection
from .topics import ensure_topics

_QUEUE_KILOBYTES = 32 * 1024


class Delivery:
    """After one failure, every call raises it. For one thread at a time."""

    def __init__(self, connection: Connection, topic: str, timeout: float) -> None:
        self._producer = connection.producer(
            {
                **BULK,
                "message.timeout.ms": max(round(timeout * 1000), 100),
                "queue.buffering.max.kbytes": _QUEUE_KILOBYTES,
            },
            **{"enable.idempotence": True, "acks": "all"},
        )
        ensure_topics(connection, [topic], Event(), timeout=timeout)
        self._topic = topic
        self._failure: KafkaError | None = None
        self.n_delivered = 0

    def send(self, key: bytes, value: bytes, n_rows: int) -> None:
        """Queue one message, waiting while the queue is full. Raises if an earlier message has failed."""

        def count(error: KafkaError | None, message: Message) -> None:
            if error is None:
                self.n_delivered += n_rows
            elif self._failure is None:
                self._failure = error

        while True:
            self.check()
            try:
                # The record keeps the time of sending: retention goes by it, and would delete old rows at once.
                self._producer.produce(self._topic, value, key, on_delivery=count)
            except BufferError:
                self.check(0.05)
            except KafkaException as error:
                self._failure = error.args[0]
            else:
                return

    def flush(self) -> None:
        while self.check(0.1):
            pass

    def check(self, seconds: float = 0) -> int:
        """Take in the delivery reports, and return how many messages still wait for theirs."""
        waiting = 0
        try:
            if self._failure is None:
                waiting = self._producer.flush(seconds)
        except KafkaException as error:
            self._failure = error.args[0]
        if self._failure is not None:
            self._producer.purge()
            self._producer.flush(0)
            raise self._explained(self._failure)
        return waiting

    def _explained(self, error: KafkaError) -> ZoomSVDError:
        kind, cure = _FAILURES.get(error.code(), (NotReadyError, "check the topic's settings and permissions"))
        sent = f"at least {self.n_delivered:,} rows arrived" if self.n_delivered else "no row was acknowledged"
        return kind(f"cannot publish to {self._topic} ({error.str()}), and {sent}; {cure}")


_FAILURES: dict[int, tuple[type[ZoomSVDError], str]] = {
    KafkaError._MSG_TIMED_OUT: (RequestTimeoutError, "check that the broker is up, at the address it advertises"),
    KafkaError.MSG_SIZE_TOO_LARGE: (TooLargeError, "the topic and the producer must take messages of 1,000,000 bytes"),
}

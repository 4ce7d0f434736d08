"""Sends rows to a sensor topic as packed msgpack batches."""

from collections.abc import Mapping, Sequence
from threading import Event
from types import TracebackType
from typing import Any, Self

import msgpack
import numpy as np
from confluent_kafka import KafkaError, KafkaException, Message
from numpy.typing import NDArray

from ..errors import NotReadyError, RequestTimeoutError, TooLargeError, ZoomSVDError
from .settings import Connection
from .topics import ensure_topics
from .wire import pack_array

# About half of what a broker takes by default, which leaves room for a long key.
MESSAGE_BYTES = 500_000
_QUEUE_KILOBYTES = 32 * 1024


class Publisher:
    """Rows of one stream share a key, and so a partition and an order. Leaving the `with` block flushes.

    The topic is created if it is missing. `timeout` bounds the wait for it, and for each delivery.
    """

    def __init__(
        self, brokers: str, topic: str, *, config: Mapping[str, Any] | None = None, timeout: float = 30.0
    ) -> None:
        connection = Connection(brokers, config or {})
        self._producer = connection.producer(
            {"message.timeout.ms": max(round(timeout * 1000), 100), "queue.buffering.max.kbytes": _QUEUE_KILOBYTES},
            **{"enable.idempotence": True, "acks": "all"},
        )
        ensure_topics(connection, [topic], Event(), timeout=timeout)
        self._topic = topic
        self._failure: KafkaError | None = None
        self.n_delivered = 0  # rows that the broker has acknowledged

    def publish(
        self, stream: str, rows: NDArray[np.float64], times: NDArray[np.datetime64], sensors: Sequence[str]
    ) -> None:
        """Queue rows. Raises if an earlier delivery has failed."""
        names, moments = list(sensors), times.view(np.int64)
        room = MESSAGE_BYTES - len(msgpack.packb([stream, names])) - 200
        step = room // (8 * (len(names) + 1))
        if step < 1:
            raise TooLargeError("the names of the stream and its sensors fill a whole message; shorten them")
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            batch = {"sensors": names, "times": pack_array(moments[part]), "rows": pack_array(rows[part])}
            self._send(stream.encode(), msgpack.packb(batch), len(times[part]))

    def flush(self) -> None:
        """Wait until the broker has acknowledged every row, or raise."""
        while self._serve(0.1):
            pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, error: object, traceback: TracebackType | None) -> None:
        if kind is None:
            self.flush()
        else:
            self._producer.purge()

    def _send(self, key: bytes, value: bytes, n_rows: int) -> None:
        def count(error: KafkaError | None, message: Message) -> None:
            if error is None:
                self.n_delivered += n_rows
            elif self._failure is None:
                self._failure = error

        while True:
            self._serve(0)
            try:
                # The record keeps the time of sending: retention goes by it, and would delete old rows at once.
                self._producer.produce(self._topic, value, key, on_delivery=count)
            except BufferError:
                self._serve(0.05)
            except KafkaException as error:
                raise self._explained(error.args[0]) from None
            else:
                return

    def _serve(self, seconds: float) -> int:
        """Take in the delivery reports, and return how many messages still wait for theirs."""
        try:
            waiting = self._producer.flush(seconds)
        except KafkaException as error:
            raise self._explained(error.args[0]) from None
        if self._failure is not None:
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

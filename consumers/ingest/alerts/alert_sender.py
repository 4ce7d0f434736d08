"""Sends the alerts in the store's outbox to Kafka."""

import json
import logging
from functools import partial
from itertools import islice
from threading import Event

from confluent_kafka import KafkaError, KafkaException, Message, Producer

from ....errors import RequestTimeoutError
from ....kafka.connection import TOO_LARGE, Connection
from ....kafka.topics import ensure_topics
from ....limits import MAX_NAME_BYTES
from ....storage.database import Transactional
from ....storage.monitors import Unsent, outbox
from ....storage.transaction import Transaction
from ...runtime.clock import SystemClock

_MAX_ALERT_BYTES = 2**16  # names within their limit never come to this
_SHORT_NAME_CHARACTERS = 60
_MAX_IN_FLIGHT = 1000
_CREATE_SECONDS = 2.0
_RETRY_SECONDS = 10.0
_CLOSE_SECONDS = 2.0

log = logging.getLogger("zoomsvd")


def take_alerts(transaction: Transaction, room: int) -> list[tuple[bytes, bytes]]:
    """Empties the outbox, for a caller who sends these keys and values as part of the commit."""
    taken = list(outbox(transaction))
    for unsent in taken:
        transaction.delete(unsent.key)
    return [_record(unsent, room) for unsent in taken]


def _record(unsent: Unsent, room: int) -> tuple[bytes, bytes]:
    """An alert's key and value. If they take more than `room` bytes, its long names are cut short."""
    key = unsent.stream.encode()
    if len(key) + len(unsent.value) <= min(room, _MAX_ALERT_BYTES):
        return key, unsent.value
    alert = json.loads(unsent.value)
    alert |= {name: _short(alert[name]) for name in ("stream", "baseline")}
    alert["blame"] = [_short(sensor) for sensor in alert["blame"]]
    return key if len(key) <= MAX_NAME_BYTES else alert["stream"].encode(), json.dumps(alert).encode()


def _short(name: str) -> str:
    return name if len(name) <= _SHORT_NAME_CHARACTERS else name[:_SHORT_NAME_CHARACTERS] + "..."


class AlertSender:
    """Deletes an alert only once Kafka has confirmed it. Ingestion goes on while Kafka will not take alerts."""

    def __init__(self, connection: Connection, clock: SystemClock) -> None:
        self._connection, self._clock = connection, clock
        self._producer: Producer | None = None  # made with the first alert, and so is the topic
        self._in_flight: set[bytes] = set()
        self._confirmed: list[bytes] = []
        self._failure: str | None = None
        self._retry_at = 0.0
        # The topic's limit is unknown, and is learnt from what it refuses.
        self._room = _MAX_ALERT_BYTES

    def step(self, database: Transactional) -> None:
        """Delete the alerts that Kafka has confirmed, and send the next from the outbox without waiting for them."""
        self._collect_reports(database, 0)
        if self._in_flight or self._clock.monotonic() < self._retry_at:
            return
        with database.read() as snapshot:
            waiting = list(islice(outbox(snapshot), _MAX_IN_FLIGHT))
        try:
            for unsent in waiting:
                key, value = _record(unsent, self._room)
                report = partial(self._delivered, unsent.key, len(key) + len(value))
                try:
                    self._connect().produce(self._connection.alerts_topic, value, key, on_delivery=report)
                except KafkaException as error:
                    report(error.args[0], None)
                    return
                self._in_flight.add(unsent.key)
        except (BufferError, RequestTimeoutError) as error:
            self._failure = str(error)

    def close(self, database: Transactional) -> None:
        """What Kafka does not confirm soon stays in the store, for the next ingester."""
        self._collect_reports(database, _CLOSE_SECONDS)

    def _connect(self) -> Producer:
        if self._producer is None:
            ensure_topics(self._connection, [self._connection.alerts_topic], Event(), timeout=_CREATE_SECONDS)
            # One alert a batch, as the broker's limit is on a batch.
            tuning = {"linger.ms": 0, "batch.num.messages": 1, "message.timeout.ms": 30_000, "log_level": 2}
            self._producer = self._connection.producer(tuning, **{"enable.idempotence": True, "acks": "all"})
        return self._producer

    def _delivered(self, key: bytes, size: int, error: KafkaError | None, _: Message | None) -> None:
        self._in_flight.discard(key)
        if error is not None:
            self._failure = error.str()
            if error.code() in TOO_LARGE:
                self._room = min(self._room, size // 2)
        elif self._failure is None:  # after a failure the rest go again too, so that an end still follows its start
            self._confirmed.append(key)

    def _collect_reports(self, database: Transactional, seconds: float) -> None:
        """Wait up to `seconds` for delivery reports. After a failure, pause, then start over with a new producer."""
        if self._producer is not None and self._in_flight:
            try:
                self._producer.flush(seconds)
            except KafkaException as error:  # a fatal one
                self._failure = str(error)
        if self._failure is not None:
            log.warning(
                "alerts wait in the store, as the topic %s does not take them: %s",
                self._connection.alerts_topic,
                self._failure,
            )
            if self._producer is not None:
                self._producer.purge()
            self._producer, self._failure, self._retry_at = None, None, self._clock.monotonic() + _RETRY_SECONDS
            self._in_flight.clear()
        if self._confirmed:
            database.write(self._forget)
            self._confirmed.clear()

    def _forget(self, transaction: Transaction) -> None:
        for key in self._confirmed:
            transaction.delete(key)

"""The RPC channel of Client and of a cluster's nodes: send a request's bytes, and wait for its reply's."""

import logging
import os
import random
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from queue import Empty, SimpleQueue
from threading import Event, Lock, Thread
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Message, TopicPartition

from ..errors import BadRequestError, NotReadyError, RequestTimeoutError, TooLargeError, ZoomSVDError
from ..protocol.messages import MAX_REQUEST_BYTES, is_reply
from .connection import Connection
from .envelope import CORRELATION_ID, Headers, Joiner, ReturnAddress, headers_of, timeout_header
from .topics import BrokerTrouble, ensure_topics, is_mock, prompt_fetches

# A session reads every reply on its partition, other clients' too, so it disconnects after this long without a call.
IDLE_SECONDS = 60.0
_CLOSED = "the client is closed"
_POLL_SECONDS = 0.1

log = logging.getLogger("zoomsvd")


class RpcChannel:
    """Connects at the first call, and again after it has been idle or has failed. Threads may share it."""

    def __init__(self, connection: Connection, timeout: float) -> None:
        """`timeout` is the longest that a call will wait."""
        self._connection, self._timeout = connection, timeout
        self._lock = Lock()
        self._session: _RpcSession | None = None
        self._end_session: Callable[[], object] = lambda: None
        self.closed = Event()

    def call(self, request: bytes, deadline: float, partition: int = -1, headers: Headers | None = None) -> bytes:
        """The reply to a request. `deadline` is by `time.monotonic`. By default the request goes to any partition."""
        while True:
            with suppress(_SessionEndedError):
                return self._connect(deadline).call(request, deadline, partition, headers or {})

    def close(self) -> None:
        """Calls that are still waiting, and any later ones, raise BadRequestError."""
        self.closed.set()
        with self._lock:
            self._end_session()

    def _connect(self, deadline: float) -> "_RpcSession":
        """The current session, or a new one if there is none or if it has ended."""
        if not self._lock.acquire(timeout=_seconds_until(deadline)):
            raise RequestTimeoutError(f"still connecting to Kafka at {self._connection.brokers}; check the address")
        try:
            if self.closed.is_set():
                raise BadRequestError(_CLOSED)
            if self._session is None or self._session.has_ended:
                self._end_session()
                self._session = _RpcSession(self._connection, self._timeout, deadline, self.closed)
                self._end_session = weakref.finalize(self, self._session.close)  # also if nobody closes the channel
            return self._session
        finally:
            self._lock.release()


class _SessionEndedError(Exception):
    """The session had disconnected, and the request was not sent."""


@dataclass
class _Call:
    """A request that is waiting for its reply. `outcome` gets the reply's slices, or an error."""

    outcome: SimpleQueue[list[bytes] | ZoomSVDError] = field(default_factory=SimpleQueue)
    joiner: Joiner = field(default_factory=Joiner)
    delivered: bool = False
    n_strays: int = 0  # records that had its correlation id, but were no reply

    def on_delivery(self, error: KafkaError | None, record: Message) -> None:
        if error is None:
            self.delivered = True
        elif error.code() != KafkaError._MSG_TIMED_OUT:  # the caller's own timeout explains that better
            self.outcome.put(_refusal(error, record.topic()))


class _RpcSession:
    """A producer, a consumer of one partition of the reply topic, and a thread that hands each call its reply."""

    def __init__(self, connection: Connection, timeout: float, deadline: float, closed: Event) -> None:
        """`timeout` is the longest that a call will wait, and `deadline` is for connecting."""
        self._process = os.getpid()
        self._connection = connection
        self._trouble = BrokerTrouble(connection.brokers)
        self._read_error: KafkaError | None = None
        self._calls: dict[bytes, _Call] = {}
        self._lock = Lock()
        self.has_ended = False
        self._idle_until = time.monotonic() + timeout + IDLE_SECONDS

        topic = connection.replies_topic
        if not ensure_topics(connection, [connection.requests_topic, topic], closed, timeout=_seconds_until(deadline)):
            raise BadRequestError(_CLOSED)
        # A failure is reported by the call that it affects.
        quiet: dict[str, Any] = {"log_level": 2, "error_cb": self._trouble}
        # A third of the caller's time leaves room to turn to another broker, and a longer timeout suits a slow link.
        quiet["socket.timeout.ms"] = int(1000 * min(max(timeout / 3, 10), 300))
        self._producer = connection.producer(
            {
                **quiet,
                "linger.ms": 0,
                "message.max.bytes": 2 * MAX_REQUEST_BYTES,
                "message.timeout.ms": int(min(max(timeout, 1), 86400) * 1000),
            }
        )
        try:
            self._refresh_metadata(deadline)
            cluster = self._producer.list_topics(topic, _seconds_until(deadline))
            self._partition = random.SystemRandom().choice(list(cluster.topics[topic].partitions) or [0])
            self._consumer = connection.consumer(
                {**quiet, **prompt_fetches(is_mock(cluster)), "group.id": f"{connection.prefix}.client"},
                **{"enable.auto.commit": False, "auto.offset.reset": "earliest", "enable.partition.eof": False},
            )
            # Look up the end now. OFFSET_END is looked up later, after the request has gone, and misses a quick reply.
            _, end = self._consumer.get_watermark_offsets(
                TopicPartition(topic, self._partition), _seconds_until(deadline)
            )
            self._consumer.assign([TopicPartition(topic, self._partition, end)])
        except KafkaException as error:
            denied = error.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED
            raise (ZoomSVDError if denied else NotReadyError)(f"cannot read {topic}: {error.args[0].str()}") from None
        self._reader = Thread(target=self._read, name="zoomsvd-replies", daemon=True)
        self._reader.start()

    def call(self, request: bytes, deadline: float, partition: int, more_headers: Headers) -> bytes:
        """As `RpcChannel.call`. Raises _SessionEndedError if the request was not sent, so it is safe to repeat."""
        if os.getpid() != self._process:  # librdkafka's threads did not come along
            raise BadRequestError("this client connected before the process forked; make a new Client in the child")
        if partition >= self._n_partitions:
            self._refresh_metadata(deadline)
        correlation_id, call = os.urandom(16).hex().encode(), _Call()
        topic = self._connection.requests_topic
        headers = ReturnAddress(self._connection.replies_topic, self._partition, correlation_id).request_headers()
        headers |= timeout_header(deadline) | more_headers
        idle_seconds = IDLE_SECONDS
        try:
            with self._lock:
                if self.has_ended:
                    raise _SessionEndedError
                self._calls[correlation_id] = call
                self._producer.produce(
                    topic, request, partition=partition, headers=headers, on_delivery=call.on_delivery
                )
            outcome = call.outcome.get(timeout=_seconds_until(deadline))
            if isinstance(outcome, ZoomSVDError):
                raise outcome
            return b"".join(outcome)
        except Empty:
            idle_seconds = 0  # the next call starts afresh, which also copes with a re-created topic
            raise RequestTimeoutError(self._what_to_check(call)) from None
        except KafkaException as error:
            idle_seconds = 0
            raise _refusal(error.args[0], topic) from None
        except BufferError:
            raise NotReadyError("too many requests are waiting to be sent") from None
        finally:
            with self._lock:
                self._calls.pop(correlation_id, None)
                self._idle_until = time.monotonic() + idle_seconds

    def _refresh_metadata(self, deadline: float) -> None:
        """Look up the request topic, which may have gained partitions."""
        topic = self._connection.requests_topic
        with self._lock:
            if self.has_ended:
                raise _SessionEndedError
            producer = self._producer
        try:
            self._n_partitions = len(producer.list_topics(topic, _seconds_until(deadline)).topics[topic].partitions)
        except KafkaException:
            raise NotReadyError(str(self._trouble)) from None

    def close(self) -> None:
        with self._lock:
            self.has_ended = True
        self._reader.join()

    def _read(self) -> None:
        """The reader thread. When it ends, it fails the calls that still wait, and disconnects."""
        failure: ZoomSVDError = BadRequestError(_CLOSED)
        try:
            while self._is_wanted():
                if (record := self._consumer.poll(_POLL_SECONDS)) is not None:
                    self._take(record)
                self._producer.poll(0)
        except KafkaException as error:
            failure = ZoomSVDError(f"the Kafka client failed: {error.args[0].str()}")
        finally:
            with self._lock:
                self.has_ended = True
                for call in self._calls.values():
                    call.outcome.put(failure)
            self._producer.purge()
            self._producer.flush(0)
            self._consumer.close()
            del self._producer, self._consumer  # their threads and sockets end here

    def _is_wanted(self) -> bool:
        """Whether to go on reading. This ends a session that has been idle for too long."""
        with self._lock:
            if not self._calls and time.monotonic() >= self._idle_until:
                self.has_ended = True
            return not self.has_ended

    def _take(self, record: Message) -> None:
        """Add a record of the reply topic to its call, and wake the caller once the reply is whole."""
        if (error := record.error()) is not None:
            if error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:  # the group is never used
                self._read_error = error
            return
        self._read_error = self._trouble.last = None
        headers = headers_of(record)
        call = self._calls.get(headers.get(CORRELATION_ID, b""))
        if call is None or (slices := call.joiner.add(record.value() or b"", headers)) is None:
            return
        if is_reply(slices[0]):
            call.outcome.put(slices)
            return
        call.n_strays += 1
        if call.n_strays == 1:
            log.warning("skipped a record that is no reply, at offset %s of %s", record.offset(), record.topic())

    def _what_to_check(self, call: _Call) -> str:
        """The text of a call's timeout: how far the request got, and what the user can do."""
        connection = self._connection
        if progress := call.joiner.progress():
            return f"only {progress[0]} of the reply's {progress[1]} slices came; raise timeout or ask for fewer rows"
        if call.n_strays:
            return f"what came on {connection.replies_topic} was no reply; check what else answers requests there"
        if not call.delivered:
            return f"the request was not delivered: {self._trouble}"
        if self._read_error is not None:
            return f"cannot read {connection.replies_topic}: {self._read_error.str()}"
        return (
            f"the request is in {connection.requests_topic}, but no reply came. Check that `zoomsvd worker` or "
            f"`zoomsvd serve` is running on {connection.brokers} with the prefix {connection.prefix}; "
            "if it is only busy, raise timeout"
        )


def _seconds_until(deadline: float) -> float:
    return min(max(deadline - time.monotonic(), 0.001), 10**6)  # librdkafka counts milliseconds in a C int


def _refusal(error: KafkaError, topic: str | None) -> ZoomSVDError:
    kinds = {KafkaError.MSG_SIZE_TOO_LARGE: TooLargeError, KafkaError._UNKNOWN_TOPIC: NotReadyError}
    return kinds.get(error.code(), ZoomSVDError)(f"Kafka refused the request on {topic}: {error.str()}")

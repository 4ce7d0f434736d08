"""What the tests of requests share."""

import dataclasses
import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event

import msgpack
import numpy as np
from confluent_kafka import OFFSET_BEGINNING, TopicPartition

from zoomsvd_stream.consumers.worker.worker import run_worker
from zoomsvd_stream.kafka.topics import ensure_topics

START = np.datetime64("2026-03-01T02:00:00.000000007")

# Values and headers that are no request and no reply.
STRAYS = [
    (None, {}),
    (b"", {}),
    (b"\xc1\xff\x00", {}),
    (b"hello", {"zoomsvd_parts": "0", "zoomsvd_part": "0", "zoomsvd_attempt": "1"}),
    (b"hello", {"zoomsvd_parts": "1", "zoomsvd_part": "0", "zoomsvd_attempt": "1"}),
    (b"hello", {"zoomsvd_parts": "many", "kafka_replyPartition": "0"}),
    (b"hello", {"zoomsvd_timeout_ms": "soon", "empty": None}),
    (b'{"op": {"a": []}, "stream": 7}', {}),
    (b'{"op": "pca", "stream": ["pump"]}', {}),
    (b'{"op": "nothing", "partition": 0}', {}),
    (b'{"op": "streams", "partition": [0]}', {}),
    (b'{"partition": 0}', {}),
    (b'{"op": "pool", "streams": 7}', {}),
    (b"\x81\x90\x01", {}),  # a list as a key
    (b"\x81\xa2op\xd7\xff" + b"\xff" * 8, {}),  # a timestamp with too many nanoseconds
    (msgpack.packb({"result": 1, "ok": "maybe"}), {}),
]


def send_strays(connection, topic, headers=()):
    producer, errors = connection.producer(), []
    for value, own in STRAYS:
        producer.produce(topic, value, None, 0, lambda error, _: errors.append(error), headers=own | dict(headers))
    producer.flush(30)
    assert errors == [None] * len(STRAYS)


@contextmanager
def running(service, *arguments):
    """Run a service on a thread; its exception, if any, fails the test."""
    stop = Event()
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(service, *arguments, stop)
        try:
            yield
        finally:
            stop.set()
            job.result()


def running_worker(connection, store_path):
    return running(run_worker, connection, store_path)


def wait_until(condition, seconds=60, pause=0.02):
    deadline = time.monotonic() + seconds
    while not (outcome := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(pause)
    return outcome


def assert_same(got, expected):
    """Equal to the bit and in type, all the way down."""
    assert type(got) is type(expected)
    if dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            assert_same(getattr(got, field.name), getattr(expected, field.name))
    elif isinstance(expected, list | tuple):
        for pair in zip(got, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, dict):
        assert_same(list(got.items()), list(expected.items()))
    else:
        np.testing.assert_array_equal(got, expected, strict=True)


class Outsider:
    """A client that knows only the documented wire format."""

    def __init__(self, connection):
        self._connection = connection
        ensure_topics(connection, [connection.requests_topic, connection.replies_topic], Event(), timeout=30)
        self._producer = connection.producer({"linger.ms": 0, "message.max.bytes": 2**25})
        self._consumer = connection.consumer({"fetch.wait.max.ms": 20, "enable.auto.commit": False})
        self.listen(connection.replies_topic)

    def listen(self, topic, partition=0):
        self._consumer.assign([TopicPartition(topic, partition, OFFSET_BEGINNING)])

    def send(self, request, partition=0, **headers):
        errors = []
        self._producer.produce(
            self._connection.requests_topic,
            msgpack.packb(request) if isinstance(request, dict) else request,
            partition=partition,
            headers={f"kafka_{name}": value for name, value in headers.items()},
            on_delivery=lambda error, _: errors.append(error),
        )
        self._producer.flush(30)
        assert errors == [None]

    def record(self):
        (record,) = wait_until(lambda: [one for one in self._consumer.consume(1, 0.1) if one.error() is None])
        return record.value(), dict(record.headers() or ())

    def reply(self):
        """The correlation id and the content of the next reply, which must be of one record."""
        value, headers = self.record()
        return headers.get("kafka_correlationId"), (json.loads if value[:1] == b"{" else msgpack.unpackb)(value)

    def waiting_records(self):
        """The correlation id and the value of each reply that has come."""
        records = self._consumer.consume(1000, 0)
        return [(dict(one.headers())["kafka_correlationId"], one.value()) for one in records if one.error() is None]

    def close(self):
        self._consumer.close()

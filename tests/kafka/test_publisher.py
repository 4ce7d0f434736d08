import socket
import time

import msgpack
import numpy as np
import pytest
from confluent_kafka import OFFSET_BEGINNING, TopicPartition
from numpy.testing import assert_array_equal

from zoomsvd_stream.errors import RequestTimeoutError, TooLargeError
from zoomsvd_stream.kafka.publisher import Publisher

ROWS = np.random.default_rng(0).normal(size=(30_000, 9))
TIMES = np.arange(len(ROWS), dtype=np.int64).view("datetime64[ns]")
NAMES = list("abcdefghi")


def test_old_rows_arrive_in_order_in_fresh_records_on_javas_partition(connection, new_topic):
    topic, began = new_topic(4), time.time()
    # A queue this short is full after every message.
    tight = {"queue.buffering.max.messages": 1}
    with Publisher(connection.brokers, topic, config=tight) as publisher:
        publisher.publish("foobar", ROWS, TIMES, NAMES)
    assert publisher.n_delivered == len(ROWS)

    consumer = connection.consumer()
    # Java's murmur2 of "foobar" is -790332482.
    consumer.assign([TopicPartition(topic, (-790332482 & 0x7FFFFFFF) % 4, OFFSET_BEGINNING)])
    records = consumer.consume(5, 20)
    consumer.close()
    assert {record.key() for record in records} == {b"foobar"}
    assert min(record.timestamp()[1] for record in records) >= int(began * 1000)
    batches = [msgpack.unpackb(record.value()) for record in records]
    assert [batch["sensors"] for batch in batches] == [NAMES] * 5
    assert_array_equal(np.frombuffer(b"".join(batch["rows"]["data"] for batch in batches)), ROWS.ravel())
    assert_array_equal(np.frombuffer(b"".join(batch["times"]["data"] for batch in batches), "<M8[ns]"), TIMES)


@pytest.mark.real_broker
def test_a_delivery_that_the_broker_refuses_raises(connection, new_topic):
    topic = new_topic(max_message_bytes="1000")
    with (
        pytest.raises(TooLargeError, match="no row was acknowledged"),
        Publisher(connection.brokers, topic) as publisher,
    ):
        publisher.publish("pump", ROWS, TIMES, NAMES)


def test_a_broker_that_is_not_there_is_named():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(RequestTimeoutError, match=f"cannot reach Kafka at {address}"):
            Publisher(address, "sensors", timeout=0.3)

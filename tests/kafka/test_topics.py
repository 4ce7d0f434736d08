"""Waiting for brokers and topics."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event, Timer

import pytest

from tests.kafka.broker import free_ports
from zoomsvd_stream.errors import BadRequestError, RequestTimeoutError
from zoomsvd_stream.kafka.connection import Connection
from zoomsvd_stream.kafka.embedded import embedded_broker
from zoomsvd_stream.kafka.topics import ensure_topics, is_mock, wait_for_broker, wait_for_topics


def test_two_services_may_create_the_same_topics_at_once(connection):
    names = [connection.requests_topic, connection.replies_topic]
    with ThreadPoolExecutor() as pool:
        assert all(pool.map(lambda _: ensure_topics(connection, names, Event(), timeout=30), range(2)))
    assert set(names) <= set(connection.admin().list_topics(timeout=10).topics)


def test_topics_are_created_on_the_mock_too():
    with embedded_broker() as address:
        connection = Connection(address)
        assert ensure_topics(connection, ["a"], Event(), timeout=10)
        cluster = connection.admin().list_topics(timeout=10)
        assert is_mock(cluster)
        assert list(cluster.topics) == ["a"]


def test_waiting_for_a_topic_does_not_create_it(connection, new_topic):
    assert wait_for_topics(connection, [new_topic()], Event())
    with pytest.raises(RequestTimeoutError, match="the topic never-made does not exist"):
        wait_for_topics(connection, ["never-made"], Event(), timeout=0.5)


def test_a_missing_broker_is_named_once_and_the_wait_can_be_stopped(caplog):
    address = f"127.0.0.1:{free_ports(1)[0]}"
    stop = Event()
    Timer(2.5, stop.set).start()
    assert not wait_for_broker(Connection(address), stop)
    (message,) = caplog.messages
    assert f"cannot reach Kafka at {address}" in message
    assert "refused" in message


def test_an_impossible_name_is_refused_instead_of_awaited(connection):
    with pytest.raises(BadRequestError, match="not a topic's name"):
        wait_for_topics(connection, ["two words"], Event())

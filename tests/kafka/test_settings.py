"""Users' Kafka properties."""

import pickle
from contextlib import closing
from dataclasses import replace

import pytest

from tests.kafka.broker import free_ports
from zoomsvd_stream.errors import BadRequestError
from zoomsvd_stream.kafka.connection import Connection, read_properties


def test_a_required_property_wins_with_a_warning_under_either_name(connection, caplog):
    # librdkafka refuses idempotence without acks=all, so the producer exists only if the user's value lost.
    mine = Connection(connection.brokers, {"request.required.acks": "0", "enable.idempotence": "True"})
    mine.producer(**{"acks": "all", "enable.idempotence": True})
    assert caplog.messages == ["ignoring the Kafka property acks: zoomsvd depends on its own value"]


def test_a_users_property_wins_over_a_default(connection):
    with pytest.raises(BadRequestError, match="acks"):
        Connection(connection.brokers, {"acks": "0"}).producer({"acks": "all", "enable.idempotence": True})


def test_properties_for_the_other_kind_of_client_pass_quietly(connection, caplog):
    Connection(connection.brokers, {"fetch.min.bytes": "2"}).producer().poll(0.05)
    assert caplog.messages == []


def test_an_absent_broker_does_not_flood_the_log(caplog):
    with closing(Connection(f"127.0.0.1:{free_ports(1)[0]}").consumer()) as consumer:
        consumer.poll(1)
    assert sum("refused" in message for message in caplog.messages) == 1


def test_a_wrong_property_is_named_and_a_secret_is_not():
    connection = Connection("127.0.0.1:1", {"sasl.password": "hunter2", "security.protocol": "hunter2"})
    with pytest.raises(BadRequestError, match=r"security\.protocol") as caught:
        connection.admin()
    assert "hunter2" not in f"{caught.value} {connection}"
    assert pickle.loads(pickle.dumps(connection)) == connection


@pytest.mark.parametrize("prefix", ["", "a b", "x" * 250])
def test_a_prefix_must_make_topic_names(prefix):
    with pytest.raises(BadRequestError, match="prefix"):
        Connection("127.0.0.1:1", prefix=prefix)


def test_a_properties_file(tmp_path):
    path = tmp_path / "kcat.conf"
    path.write_bytes(b"\xef\xbb\xbf# a=comment\r\n\r\n sasl.username = me\r\nsasl.password=a=b#c\r\n")
    assert read_properties(path) == {"sasl.username": "me", "sasl.password": "a=b#c"}
    path.write_text("a=1\nhunter2\n")
    with pytest.raises(BadRequestError, match="line 2") as caught:
        read_properties(path)
    assert "hunter2" not in str(caught.value)
    with pytest.raises(BadRequestError, match="No such file"):
        read_properties(tmp_path / "none")


def test_brokers_among_the_properties_are_reported_once_however_many_clients_are_made(caplog):
    connection = Connection("127.0.0.1:1", {"metadata.broker.list": "127.0.0.1:2"})
    for brokers in ("127.0.0.1:3", "127.0.0.1:4"):
        replace(connection, brokers=brokers).admin({"log_level": 0})
    assert caplog.text.count("ignoring the Kafka property bootstrap.servers") == 1

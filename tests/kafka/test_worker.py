"""The worker as outside clients see it, through crashes and changes to its topics."""

import inspect
import signal
import subprocess
import sys
from contextlib import closing, contextmanager
from threading import Event

import msgpack
import numpy as np
import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import NewPartitions

from tests.kafka.broker import KafkaBroker
from tests.kafka.harness import Outsider, assert_same, running_worker, wait_until
from zoomsvd_stream import Client, Store
from zoomsvd_stream.consumers.worker.responder import Responder
from zoomsvd_stream.errors import BadRequestError
from zoomsvd_stream.kafka.connection import Connection
from zoomsvd_stream.kafka.topics import ensure_topics, wait_for_topics
from zoomsvd_stream.protocol import tiers
from zoomsvd_stream.protocol.operations import OPERATIONS
from zoomsvd_stream.queries.operation import Operation, Scope

PCA = {"op": "pca", "stream": "pump"}
SLOW = {"op": "slow", "stream": "pump"}
LARGE = {"op": "svd", "stream": "long"}

# A worker in which `streams` takes the given number of seconds.
WORKER_PROCESS = """
import sys, time
from zoomsvd_stream.queries.listing import STREAMS
from zoomsvd_stream.consumers.runtime.process import stop_on_signals
from zoomsvd_stream.consumers.worker.worker import run_worker
from zoomsvd_stream.kafka.connection import Connection

brokers, prefix, path, seconds = sys.argv[1:]
vars(STREAMS)["compute"] = lambda snapshot, budget: time.sleep(float(seconds)) or []
run_worker(Connection(brokers, prefix=prefix), path, stop_on_signals())
"""


@contextmanager
def worker_process(connection, store_path, seconds):
    arguments = [connection.brokers, connection.prefix, store_path, str(seconds)]
    with subprocess.Popen([sys.executable, "-c", WORKER_PROCESS, *arguments]) as process:
        try:
            yield process
        finally:
            process.kill()


def committed(connection):
    with closing(connection.consumer({"group.id": f"{connection.prefix}.worker"})) as consumer:
        return consumer.committed([TopicPartition(connection.requests_topic, 0)], 30)[0].offset


@pytest.fixture
def release(monkeypatch, worker):
    """Adds the query `slow`, which returns once this event is set."""
    event = Event()
    slow = Operation("slow", Scope.STREAM, lambda context: event.wait(60), inspect.Signature(), bool)
    monkeypatch.setitem(OPERATIONS, "slow", slow)
    yield event
    event.set()


def test_requests_wait_for_a_worker_and_are_answered_once(connection, store_path, outsider):
    outsider.send(PCA, correlationId=b"\x00\xff")
    with running_worker(connection, store_path):
        correlation_id, reply = outsider.reply()
    assert (correlation_id, reply["ok"], reply["result"]["n_rows"]) == (b"\x00\xff", True, 250)
    assert committed(connection) == 1
    outsider.send(b'{"op": "reconstruct", "stream": "pump", "end": "2026-03-01T02:00:01Z"}')
    with running_worker(connection, store_path):
        correlation_id, reply = outsider.reply()
    assert correlation_id is None
    assert reply["result"]["times"] == ["2026-03-01T02:00:00.000000007Z"]
    assert reply["result"]["rows"][0][1] is None


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_request_outlives_a_killed_worker(connection, store_path, outsider, number):
    with worker_process(connection, store_path, seconds=600):
        for name, request in [(b"before", PCA), (b"cut short", {"op": "streams"}), (b"after", PCA)]:
            outsider.send(request, correlationId=name)
        assert {outsider.reply()[0], outsider.reply()[0]} == {b"before", b"after"}
        assert wait_until(lambda: max(committed(connection), 0)) == 1
    with worker_process(connection, store_path, seconds=0) as successor:
        assert {outsider.reply()[0], outsider.reply()[0]} == {b"cut short", b"after"}
        successor.send_signal(number)
        assert successor.wait(30) == 0
    assert committed(connection) == 3


def test_a_slow_request_holds_up_no_other(release, outsider):
    outsider.send(SLOW, correlationId=b"slow")
    for _ in range(30):
        outsider.send(PCA, correlationId=b"quick")
    assert [outsider.reply()[0] for _ in range(30)] == [b"quick"] * 30
    release.set()
    assert outsider.reply() == (b"slow", {"ok": True, "result": True})


def test_heavy_requests_queue_apart_and_only_so_many(connection, store_path, outsider, monkeypatch):
    release = Event()
    respond = Responder.respond
    monkeypatch.setattr(tiers, "MAX_WAITING", 10)

    def held(responder, request, tier):
        assert tier == tiers.LIGHT or release.wait(60)
        return respond(responder, request, tier)

    monkeypatch.setattr(Responder, "respond", held)
    with running_worker(connection, store_path):
        for _ in range(11):
            outsider.send({**PCA, "sensors": ["x" * 100_000]})
        assert outsider.reply()[1]["error"]["code"] == "not_ready"
        outsider.send(PCA)
        assert outsider.reply()[1]["ok"]
        release.set()
        assert [outsider.reply()[1]["error"]["code"] for _ in range(10)] == ["bad_request"] * 10


def test_hostile_requests_get_errors_and_the_worker_goes_on(worker, connection, outsider, new_topic):
    foreign = new_topic()
    for value, headers in [
        (None, {}),
        (b"\xc1", {"replyTopic": None}),
        (b"\x91" * 500_000, {}),
        (PCA, {"replyTopic": foreign}),
        (PCA, {"replyPartition": (77).to_bytes(4)}),
    ]:
        outsider.send(value, correlationId=b"bad", **headers)
        correlation_id, reply = outsider.reply()
        assert (correlation_id, reply["error"]["code"]) == (b"bad", "bad_request")
    outsider.send(PCA)
    assert outsider.reply()[1]["ok"]
    with closing(connection.consumer()) as consumer:
        assert consumer.get_watermark_offsets(TopicPartition(foreign, 0), 30) == (0, 0)


@pytest.mark.real_broker
def test_slices_follow_the_reply_topic_its_limit_and_a_new_partition(worker, connection, outsider, store):
    topic = f"{connection.replies_topic}.mine"
    ensure_topics(connection, [topic], Event(), config={"max.message.bytes": "300000"})
    outsider.listen(topic)
    outsider.send(PCA, replyTopic=topic)
    assert outsider.reply()[1]["ok"]
    add_partition(connection, topic)
    outsider.listen(topic, 1)
    outsider.send(LARGE, replyTopic=topic, replyPartition=(1).to_bytes(4), correlationId=b"7")
    records = [outsider.record()]
    records += [outsider.record() for _ in range(int(records[0][1]["zoomsvd_parts"]) - 1)]
    assert [int(headers.pop("zoomsvd_part")) for _, headers in records] == list(range(len(records)))
    assert all(headers == records[0][1] for _, headers in records)
    assert set(records[0][1]) == {"kafka_correlationId", "zoomsvd_parts", "zoomsvd_attempt"}
    U = msgpack.unpackb(b"".join(value for value, _ in records))["result"]["U"]
    assert_same(np.frombuffer(U["data"], U["dtype"]).reshape(U["shape"]), store["long"].svd().U)


def add_partition(connection, topic):
    admin = connection.admin()
    admin.create_partitions([NewPartitions(topic, 2)])[topic].result(30)
    wait_until(lambda: len(admin.list_topics(topic, 30).topics[topic].partitions) == 2)


@pytest.mark.real_broker
def test_the_request_topic_may_grow_or_be_deleted(worker, connection, client):
    topic = connection.requests_topic
    for _ in range(5):
        client.streams()
    add_partition(connection, topic)
    with closing(Outsider(connection)) as outsider:
        outsider.send(PCA, partition=1, correlationId=b"new")
        wait_until(lambda: outsider.reply()[0] == b"new")

    admin = connection.admin()
    admin.delete_topics([topic])[topic].result(30)
    wait_until(lambda: topic not in admin.list_topics(timeout=30).topics)
    with closing(Outsider(connection)) as outsider:  # which creates it again
        waiting = {str(index).encode() for index in range(10)}  # these reach past the old offset
        for name in waiting:
            outsider.send(PCA, correlationId=name)
        while waiting:
            waiting.discard(outsider.reply()[0])
    assert client["pump"].pca().n_rows == 250


def test_a_worker_may_start_before_there_is_a_store(connection, client, tmp_path):
    with running_worker(connection, tmp_path / "new.zsvd"):
        assert client.streams() == []
        with Store(tmp_path / "new.zsvd") as store:
            store.stream("first").append([[1.0], [2.0]])
        assert client["first"].pca().mean_ == [1.5]


@pytest.mark.own_broker
def test_a_strict_broker_that_is_late_restarts_and_goes_away(store_path, caplog):
    properties = {
        "auto.create.topics.enable": "false",
        "sasl.enabled.mechanisms": "PLAIN",
        "listener.name.sasl_plaintext.plain.sasl.jaas.config": (
            'org.apache.kafka.common.security.plain.PlainLoginModule required user_me="right";'
        ),
    }
    login = {"security.protocol": "sasl_plaintext", "sasl.mechanism": "PLAIN", "sasl.username": "me"}
    with closing(KafkaBroker(properties, listeners=["SASL_PLAINTEXT"])) as broker:
        address = broker.addresses["SASL_PLAINTEXT"]
        connection = Connection(address, {**login, "sasl.password": "right"})
        with running_worker(connection, store_path), Client(address, config=connection.properties) as client:
            wait_until(lambda: f"waiting: cannot reach Kafka at {address}" in caplog.text)
            broker.start()
            wait_for_topics(connection, [connection.requests_topic, connection.replies_topic], Event(), timeout=60)
            with closing(Outsider(connection)) as outsider:
                outsider.send(PCA, replyTopic="zoomsvd.replies.none")
                assert "cannot reply on zoomsvd.replies.none" in outsider.reply()[1]["error"]["message"]
            with pytest.raises(BadRequestError, match="Invalid username or password"):
                Client(address, config={**login, "sasl.password": "wrong"}).streams()
            assert client["pump"].pca().n_rows == 250
            broker.restart(kill=True)
            assert client["pump"].pca().n_rows == 250
            broker.stop(kill=True)  # both must still stop

"""Budgets and stray records, through the router and the owners."""

from contextlib import nullcontext
from threading import Event
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest

from tests.cluster.nodes import START
from tests.kafka.harness import STRAYS, send_strays, wait_until
from zoomsvd_stream.consumers.cluster.routing.owner import OwnerBackend
from zoomsvd_stream.consumers.cluster.routing.partition_operations import PEER_OPERATIONS
from zoomsvd_stream.errors import NotReadyError, TooLargeError
from zoomsvd_stream.protocol.dispatch import Dispatcher
from zoomsvd_stream.protocol.operations import OPERATIONS

# A node in which a search goes on until it is stopped.
ENDLESS = """
import logging, runpy, time
from zoomsvd_stream.queries import similar

def slide(source, span, *_):
    logging.getLogger("zoomsvd").warning("searching")
    for _ in range(12_000):
        source.count(span)
        time.sleep(0.01)

similar.slide = slide
runpy.run_module("zoomsvd_stream", run_name="__main__")
"""


def test_a_query_is_cancelled_when_its_partition_is_given_up(store):
    store.stream("pump").append([[1.0], [2.0]])
    partition = SimpleNamespace(stop=Event(), answering=lambda: nullcontext(store._database))
    backend = OwnerBackend(SimpleNamespace(holders=lambda stream: [0]), {0: partition})
    assert backend.run(OPERATIONS["pca"], {"stream": "pump"}).n_rows == 2
    partition.stop.set()
    with pytest.raises(NotReadyError, match="cancelled"):
        backend.run(OPERATIONS["pca"], {"stream": "pump"})


@pytest.mark.real_broker
def test_strays_and_long_searches_hold_up_nothing_and_a_node_still_stops(new_cluster):
    cluster = new_cluster(2)
    node, client, inner = cluster.start("a", program=("-c", ENDLESS)), cluster.client, cluster.topics.inner
    for stream, partition in [("pump", 0), ("spread", 0), ("spread", 1)]:
        cluster.send(stream, 300, partition)
    wide = {"times": [int(START.astype(np.int64)) + row for row in range(300)]}
    wide["rows"] = np.random.default_rng(0).integers(100, size=(300, 2048)).tolist()
    cluster.send_raw(msgpack.packb(wide), "wide", 1)
    cluster.sent["wide"] = 300
    cluster.wait_for_rows()

    for topic in (cluster.connection.requests_topic, inner.requests_topic):
        send_strays(cluster.connection, topic, {"kafka_correlationId": b"stray"})
    send_strays(cluster.connection, inner.replies_topic)
    wait_until(lambda: len(cluster.replies("stray")) == 2 * len(STRAYS))
    assert "skipped a record that is no request" in node.log

    def search(stream, name, **headers):
        entries = {"op": "similar", "stream": stream, "start": str(START), "end": str(START + 10**11)}
        headers["kafka_correlationId"] = name
        cluster._producer.produce(cluster.connection.requests_topic, msgpack.packb(entries), headers=headers)
        assert cluster._producer.flush(30) == 0

    for stream in ("pump", "spread"):  # one runs on its owner, and one on the router
        search(stream, "hasty", zoomsvd_timeout_ms="500")
    wait_until(lambda: len(cluster.replies("hasty")) == 2)
    assert [msgpack.unpackb(value)["error"]["code"] for _, value in cluster.replies("hasty")] == ["timeout"] * 2

    before = node.log.count("searching")
    for stream in ("pump", "spread"):
        search(stream, "patient")
    wait_until(lambda: node.log.count("searching") >= before + 2)
    assert client["spread"].pca().n_rows == 600
    assert client.pool(["pump", "spread"]).pca().n_rows == 900
    assert client.pool(["wide"]).pca(k=1).n_rows == 300
    with pytest.raises(TooLargeError, match="a worker allows 600"):
        client["wide"].similar(START, START + 2, step="1ns")
    node.stop()
    assert cluster.replies("patient") == []

    cluster.start("a")
    wait_until(lambda: len(cluster.replies("patient")) == 2)
    assert all(msgpack.unpackb(value)["ok"] for _, value in cluster.replies("patient"))


def ask(dispatcher, **entries):
    return msgpack.unpackb(b"".join(dispatcher.answer(msgpack.packb(entries)).pieces))


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ({"op": "drop_streams"}, "numbers"),
        ({"op": "drop_streams", "numbers": {"pump": "0"}}, "numbers cannot be"),
        ({"op": "find_streams", "names": [], "pattern": "*", "mirror": 1}, "mirror"),
        ({"op": "prune_streams", "names": "pump", "before": 1, "dry_run": False}, "names cannot be"),
        ({"op": "excerpt", "stream": "pump", "depth": 0, "start": [], "end": None, "max_bytes": 999}, "start"),
        ({"op": "install", "stream": "pump", "name": "a", "record": "?", "is_watching": False}, "base64"),
        ({"op": "streams", "budget": 1}, "no other entry"),
        ({"op": "pca", "stream": "pump"}, "op must be one of"),
    ],
)
def test_a_peers_wrong_arguments_are_a_bad_request(store, entries, words):
    store.stream("pump").append([[1.0], [2.0]])
    partition = SimpleNamespace(stop=Event(), answering=lambda: nullcontext(store._database))
    error = ask(Dispatcher(OwnerBackend(None, {0: partition}), PEER_OPERATIONS), partition=0, **entries)["error"]
    assert error["code"] == "bad_request"
    assert words in error["message"]


@pytest.mark.parametrize("op", PEER_OPERATIONS)
def test_a_public_request_cannot_address_a_partition(op):
    dispatcher = Dispatcher(SimpleNamespace(run=lambda *_: pytest.fail("it reached the backend")))
    assert ask(dispatcher, op=op, partition=0, stream="pump")["error"]["code"] == "bad_request"
    if op not in OPERATIONS:
        assert "op must be one of" in ask(dispatcher, op=op, numbers={"pump": 0})["error"]["message"]

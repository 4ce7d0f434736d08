"""Budgets and stray records, through the router and the owners."""

from contextlib import nullcontext
from threading import Event
from types import SimpleNamespace

import msgpack
import numpy as np
import pytest

from tests.cluster.nodes import START
from tests.kafka.harness import STRAYS, send_strays, wait_until
from zoomsvd_stream.budget import UNLIMITED
from zoomsvd_stream.consumers.cluster.routing.owner import _Holdings
from zoomsvd_stream.errors import NotReadyError, TooLargeError
from zoomsvd_stream.queries.operation import QUERIES

# A node in which a search goes on until it is stopped.
ENDLESS = """
import logging, runpy, time
from zoomsvd_stream.analysis import similar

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
    holdings = _Holdings(SimpleNamespace(holders=lambda stream: [0]), {0: partition})
    assert holdings._answer(QUERIES["pca"], "pump", {}, UNLIMITED).n_rows == 2
    partition.stop.set()
    with pytest.raises(NotReadyError, match="cancelled"):
        holdings._answer(QUERIES["pca"], "pump", {}, UNLIMITED)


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

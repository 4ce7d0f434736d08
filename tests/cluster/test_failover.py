"""Nodes are lost, and come and go, while rows and requests flow."""

import json
import time

import pytest

from tests.cluster.nodes import assert_as_one_machine, owner_of
from tests.kafka.harness import wait_until
from zoomsvd_stream.maintenance.verifying import verify

pytestmark = pytest.mark.real_broker

PLACES = {f"pump-{number}": number for number in range(4)}


def test_the_others_answer_within_30_s_for_a_node_that_is_lost_with_its_disk(new_cluster, store):
    cluster = new_cluster(4)
    nodes = [cluster.start(name) for name in "abc"]
    with cluster.flowing(PLACES):
        cluster.wait_for_shares(nodes, 4)
        cluster.wait_for_rows()
        with cluster.asking(PLACES):
            time.sleep(1)
            owner_of(cluster, 0, nodes)[0].lose()  # which also routed the requests
            lost_at, sent = time.monotonic(), dict(cluster.sent)
            for stream in PLACES:
                wait_until(lambda stream=stream: cluster.client[stream].pca().n_rows > sent[stream])
            assert time.monotonic() - lost_at < 30
    assert_as_one_machine(cluster, store)


def test_everything_comes_back_from_the_changelog_alone(new_cluster, store):
    cluster = new_cluster(4)
    nodes = [cluster.start(name) for name in "ab"]
    for count in (950, 17, 1234):
        for stream, partition in PLACES.items():
            cluster.send(stream, count, partition)
        cluster.wait_for_rows()
    cluster.empty_input(4)
    for node in nodes:
        node.stop()
        node.lose()
    cluster.delete(cluster.topics.directory)

    cluster.request(b'{"op": "pca", "stream": "pump-3"}', "while no node ran")
    nodes = [cluster.start(name) for name in "cd"]
    reply = json.loads(wait_until(lambda: cluster.replies("while no node ran"))[0][1])
    assert reply["result"]["n_rows"] == 2201 if reply["ok"] else reply["error"]["code"] == "not_ready"
    cluster.send("pump-0", 5, 0)
    assert_as_one_machine(cluster, store)
    assert [each.lost for each in cluster.client.streams()] == [0] * 4


def test_nodes_join_and_leave_under_load(new_cluster, store):
    cluster = new_cluster(4)
    with cluster.flowing(PLACES):
        a = cluster.start("a")
        cluster.wait_for_shares([a], 4)
        cluster.wait_for_rows()
        with cluster.asking(PLACES):
            b, c = cluster.start("b"), cluster.start("c")
            cluster.wait_for_shares([a, b, c], 4)
            a.stop()
            cluster.wait_for_shares([b, c], 4)
            a = cluster.start("a")
            b.stop()
            c.stop()
            cluster.wait_for_shares([a], 4)
    assert_as_one_machine(cluster, store)
    assert "from the start" not in a.log  # its old copies only had to catch up
    a.stop()
    for partition in range(4):
        assert verify(a.folder / f"partition-{partition}").problems == []

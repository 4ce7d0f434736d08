"""The broker crashes, or never answers a node that is leaving."""

from contextlib import closing

import pytest

from tests.cluster.nodes import Cluster, assert_as_one_machine
from tests.kafka.broker import KafkaBroker
from tests.kafka.harness import wait_until
from zoomsvd_stream.kafka.connection import Connection

pytestmark = pytest.mark.real_broker

STUCK = """
import time
from zoomsvd_stream.cli import main
from zoomsvd_stream.consumers.cluster import node

node._STOP_SECONDS = 2
node.Membership.close = lambda self: time.sleep(600)
main()
"""


@pytest.mark.own_broker
def test_a_cluster_outlasts_a_crash_of_its_broker(store, tmp_path):
    with (
        KafkaBroker({"num.partitions": 2}) as broker,
        closing(Cluster(Connection(broker.address), ["sensors"], tmp_path)) as cluster,
    ):
        cluster.send("pump-0", 150, 0)
        nodes = [cluster.start(name) for name in "ab"]
        cluster.wait_for_shares(nodes, 2)
        for turn in range(2):
            for _ in range(5):
                cluster.send("pump-0", 70, 0)
                cluster.send("pump-1", 70, 1)
            if not turn:
                broker.restart(kill=True)
        assert_as_one_machine(cluster, store)
        for node in nodes:
            node.stop()


def test_a_node_that_cannot_leave_its_group_exits_all_the_same_and_loses_nothing(new_cluster, store):
    cluster = new_cluster(1)
    node = cluster.start("a", "-X", "group.instance.id=a", program=["-c", STUCK])
    cluster.send("pump", 250, 0)
    cluster.wait_for_rows()
    cluster.send("pump", 250, 0)
    node.process.terminate()
    assert node.process.wait(60) == 1
    assert "ends without a hand-over" in node.log
    cluster.start("a", "-X", "group.instance.id=a")
    assert_as_one_machine(cluster, store)


def test_a_node_that_is_fenced_out_of_its_group_joins_again(new_cluster, store):
    cluster = new_cluster(1)
    node = cluster.start("a", "-X", "group.instance.id=a")
    cluster.send("pump", 150, 0)
    cluster.wait_for_rows()
    same = {"group.id": cluster.topics.group, "group.instance.id": "a", "group.protocol": "classic"}
    with closing(cluster.connection.consumer({**same, "partition.assignment.strategy": "cooperative-sticky"})) as other:
        other.subscribe([cluster.topics.changelog])
        wait_until(lambda: "fenced by other consumer" in node.log or other.poll(0.1))
    cluster.send("pump", 150, 0)
    assert_as_one_machine(cluster, store)

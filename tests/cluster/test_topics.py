"""Topics are grown, deleted and made anew, and read from different times."""

import time

import numpy as np
import pytest
from confluent_kafka.admin import NewTopic

from tests.cluster.nodes import assert_as_one_machine, rows_of
from tests.kafka.harness import assert_same, wait_until

pytestmark = pytest.mark.real_broker


def test_partitions_are_added_and_the_topic_is_made_anew(new_cluster):
    cluster = new_cluster(1)
    (topic,), nodes = cluster.inputs, [cluster.start(name, "--energy", 1) for name in "ab"]
    cluster.send("pump", 250, 0)
    cluster.wait_for_rows()
    cluster.add_partitions(2)
    cluster.send("pump", 250, 1)
    cluster.wait_for_shares(nodes, 2)
    cluster.wait_for_rows()

    cluster.delete(topic)
    wait_until(lambda: not cluster.admin.create_topics([NewTopic(topic, 1)])[topic].exception(30))
    cluster.reconnect()
    for _ in range(3):  # past the old offset
        cluster.send("pump", 50, 0)
    cluster.wait_for_rows()
    times, rows = cluster.client["pump"].reconstruct()
    assert_same(times, rows_of("pump", 0, 650)[0])
    np.testing.assert_allclose(rows, rows_of("pump", 0, 650)[1])


def test_nodes_started_with_since_now_leave_no_hole_between_them(new_cluster):
    cluster = new_cluster(1)
    cluster.send("pump", 1, 0)
    time.sleep(0.01)
    for name, options, count in [("a", ["--since", "now"], 10), ("b", ["--since", "now"], 120), ("c", [], 231)]:
        node = cluster.start(name, *options)
        cluster.wait_for_shares([node], 1)
        cluster.send("pump", 10, 0)
        wait_until(lambda count=count: cluster.counts() == {"pump": count})
        node.stop()
        cluster.send("pump", 100, 0)


def test_deleting_the_dead_letters_and_the_alerts_holds_up_no_rows(new_cluster, store):
    cluster = new_cluster(1)
    dead, alerts = cluster.connection.dead_topic, cluster.connection.alerts_topic
    cluster.start("a")
    cluster.send_raw(b"\xc1 old", "pump", 0)
    cluster.send("pump", 150, 0)
    cluster.wait_for_rows()
    wait_until(lambda: cluster.records(dead))
    cluster.delete(alerts)
    cluster.delete(dead)
    wait_until(lambda: not cluster.records(dead))  # the broker hears of it a moment after the controller
    cluster.send_raw(b"\xc1 new", "pump", 0)
    cluster.send("pump", 150, 0)
    assert_as_one_machine(cluster, store)
    assert [each.value() for each in wait_until(lambda: cluster.records(dead))] == [b"\xc1 new"]
    assert alerts in cluster.admin.list_topics(timeout=30).topics

"""Nodes are lost, paused and crashed, and come and go, while rows and requests flow."""

import json
import resource
import time
from contextlib import closing
from threading import Event

import msgpack
import pytest

from tests.cluster.nodes import SHORT_SESSION, Cluster, assert_as_one_machine, rows_of
from tests.kafka.broker import KafkaBroker
from tests.kafka.harness import wait_until
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.cluster.directory import ROUTING, Claim
from zoomsvd_stream.consumers.cluster.mirror import Enclosures, Mirror
from zoomsvd_stream.consumers.cluster.outlet import Outlet
from zoomsvd_stream.consumers.cluster.restore import restore
from zoomsvd_stream.consumers.cluster.topics import Layout
from zoomsvd_stream.kafka.settings import Connection
from zoomsvd_stream.settings import Settings
from zoomsvd_stream.storage.verifying import verify
from zoomsvd_stream.storage.writer import Writer

pytestmark = pytest.mark.real_broker

PLACES = {f"pump-{number}": number for number in range(4)}

# A node that ends at its first transaction with rows in it: just before Kafka commits that, or just after.
CRASHING = """
import os, sys
from zoomsvd_stream.cli import main
from zoomsvd_stream.consumers.cluster.outlet import Outlet

moment, commit, finish = sys.argv.pop(1), Outlet.commit, Outlet._finish

def finish_and_crash(self, call):
    is_commit = call == self._producer.commit_transaction
    if not is_commit or moment == "after":
        finish(self, call)
    if is_commit:
        os._exit(9)

def watch_for_rows(self, records, offsets):
    if any(each.offset for each in offsets):
        Outlet._finish = finish_and_crash
    return commit(self, records, offsets)

Outlet.commit = watch_for_rows
main()
"""


def owner_of(cluster, partition, nodes):
    """That node first."""
    return sorted(nodes, key=lambda node: node.process.pid != cluster.owners()[partition])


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
    cluster.admin.delete_topics([cluster.topics.directory])[cluster.topics.directory].result(30)

    cluster.request(b'{"op": "pca", "stream": "pump-3"}', "while no node ran")
    nodes = [cluster.start(name) for name in "cd"]
    reply = json.loads(wait_until(lambda: cluster.replies("while no node ran"))[0][1])
    assert reply["result"]["n_rows"] == 2201 if reply["ok"] else reply["error"]["code"] == "not_ready"
    cluster.send("pump-0", 5, 0)
    assert_as_one_machine(cluster, store)
    assert [each.lost for each in cluster.client.streams()] == [0] * 4


def test_a_paused_node_changes_nothing_and_gives_no_stale_answer(new_cluster, store):
    cluster = new_cluster(2)
    places = {"pump-0": 0, "pump-1": 1}
    nodes = [cluster.start(name, *SHORT_SESSION) for name in "ab"]
    with cluster.flowing(places):
        cluster.wait_for_shares(nodes, 2)
        cluster.wait_for_rows()
        paused, other = owner_of(cluster, 0, nodes)
        paused.pause()
        cluster.wait_for_shares([other], 2)
    cluster.wait_for_rows()

    # It wakes with rows that it has fetched and not stored, and these requests are the first that it finds.
    for number in range(20):
        cluster.request(msgpack.packb({"op": "pca", "stream": "pump-0"}), "late")
        if number == 10:
            paused.resume()
    cluster.wait_for_shares(nodes, 2)
    assert_as_one_machine(cluster, store)
    replies = [msgpack.unpackb(value) for _, value in cluster.replies("late")]
    assert len(replies) >= 20
    assert {reply["result"]["n_rows"] for reply in replies if reply["ok"]} == {cluster.sent["pump-0"]}
    assert {reply["error"]["code"] for reply in replies if not reply["ok"]} <= {"not_ready"}


def test_a_node_that_has_not_heard_of_its_successor_neither_answers_nor_writes(new_cluster, store, tmp_path):
    """The test plays the successor, so that the group tells the node nothing."""
    cluster = new_cluster(1)
    cluster.start("a")
    cluster.send("pump", 150, 0)
    cluster.wait_for_rows()
    layout, folder = Layout(cluster.topics, cluster.inputs, Event()), tmp_path / "successor"
    claims = [Claim.new().record(cluster.topics, number) for number in (0, ROUTING)]
    for claimed in (claims[:1], claims):
        outlet = Outlet(layout, 0, Event(), None)
        restore(layout, 0, folder, Event(), lambda share: None)
        times, rows = rows_of("pump", cluster.sent["pump"], cluster.sent["pump"] + 10)

        def append(transaction, times=times, rows=rows):
            writer = Writer(transaction)
            writer.append(writer.admit("pump", None, 4, Settings()), times.view("i8"), rows)
            writer.flush()

        with closing(Mirror(folder, outlet)) as mirror:
            mirror.write(append, lambda _, claimed=claimed: Enclosures(claimed))
        cluster.sent["pump"] += 10
        assert cluster.client["pump"].pca().n_rows == cluster.sent["pump"]

    Outlet(layout, 0, Event(), None)  # fenced, and with no claim to warn it
    cluster.send("pump", 100, 0)
    assert_as_one_machine(cluster, store)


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


def test_a_crash_on_either_side_of_the_kafka_commit_is_healed(new_cluster, store):
    cluster = new_cluster(1)
    cluster.send("pump", 250, 0)
    cluster.send_raw(b"\xc1", "pump", 0)
    for moment, n_letters in [("before", 0), ("after", 1)]:
        # Under one instance id, a node takes its own place in the group without waiting for the session to end.
        node = cluster.start("a", "-X", "group.instance.id=a", program=["-c", CRASHING, moment])
        assert node.process.wait(60) == 9
        with Store(node.folder / "partition-0", readonly=True) as copy:
            assert copy.streams() == []
        wait_until(lambda n=n_letters: len(cluster.records(cluster.connection.dead_topic)) == n)
    cluster.empty_input(1)
    node = cluster.start("a", "-X", "group.instance.id=a")
    assert_as_one_machine(cluster, store)
    assert len(cluster.records(cluster.connection.dead_topic)) == 1

    # The disk fills up, which also fails a commit that Kafka has kept.
    size = (node.folder / "partition-0" / "data.mdb").stat().st_size
    limits = resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
    cluster.send("fan", 10_000, 0)
    wait_until(lambda: "there is no room" in node.log)
    resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE, limits)
    cluster.wait_for_rows()
    assert cluster.counts() == {"pump": 250, "fan": 10_000}
    assert "from the start" not in node.log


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

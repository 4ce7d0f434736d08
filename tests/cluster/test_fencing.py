"""Nodes are paused, replaced without being told, and crashed in the middle of a commit."""

import resource
from contextlib import closing
from functools import partial
from threading import Event

import msgpack
import pytest

from tests.cluster.nodes import SHORT_SESSION, assert_as_one_machine, owner_of, rows_of
from tests.kafka.harness import wait_until
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.cluster.cluster_topics import ClusterTopics
from zoomsvd_stream.consumers.cluster.directory import ROUTING, Claim
from zoomsvd_stream.consumers.cluster.replication.changelog import Position
from zoomsvd_stream.consumers.cluster.replication.mirror import Attachments, Mirror
from zoomsvd_stream.consumers.cluster.replication.producer import TransactionalProducer
from zoomsvd_stream.consumers.cluster.replication.restore import restore
from zoomsvd_stream.settings import Settings
from zoomsvd_stream.storage.database import Database
from zoomsvd_stream.storage.writer import Writer

pytestmark = pytest.mark.real_broker

# A node that ends at its first transaction with rows in it: just before Kafka commits that, or just after.
CRASHING = """
import os, sys
from zoomsvd_stream.cli import main
from zoomsvd_stream.consumers.cluster.replication.producer import TransactionalProducer

moment, commit, finish = sys.argv.pop(1), TransactionalProducer.commit, TransactionalProducer._finish

def finish_and_crash(self, call):
    is_commit = call == self._producer.commit_transaction
    if not is_commit or moment == "after":
        finish(self, call)
    if is_commit:
        os._exit(9)

def watch_for_rows(self, records, offsets):
    if any(each.offset for each in offsets):
        TransactionalProducer._finish = finish_and_crash
    return commit(self, records, offsets)

TransactionalProducer.commit = watch_for_rows
main()
"""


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
    topics, folder = ClusterTopics(cluster.topics, cluster.inputs, Event()), tmp_path / "successor"
    claims = [Claim.new().record(cluster.topics, number) for number in (0, ROUTING)]
    for claimed in (claims[:1], claims):
        producer = TransactionalProducer(topics, 0, Event(), None)
        restore(topics, producer, folder, Event(), lambda share: None)
        times, rows = rows_of("pump", cluster.sent["pump"], cluster.sent["pump"] + 10)

        def append(transaction, times=times, rows=rows):
            writer = Writer(transaction)
            writer.append(writer.admit("pump", None, 4, Settings()), times.view("i8"), rows)
            writer.flush()

        with closing(Mirror(folder, producer)) as mirror:
            mirror.write(append, lambda _, claimed=claimed: Attachments(claimed))
        cluster.sent["pump"] += 10
        assert cluster.client["pump"].pca().n_rows == cluster.sent["pump"]

    TransactionalProducer(topics, 0, Event(), None)  # fenced, and with no claim to warn it
    cluster.send("pump", 100, 0)
    assert_as_one_machine(cluster, store)


def test_a_crash_on_either_side_of_the_kafka_commit_is_healed(new_cluster, store):
    cluster = new_cluster(1)
    cluster.send("pump", 250, 0)
    cluster.send_raw(b"\xc1", "pump", 0)
    in_one_fetch = "-X", "fetch.max.bytes=1000000"  # so that the first transaction holds both messages
    for moment, n_letters in [("before", 0), ("after", 1)]:
        # Under one instance id, a node takes its own place in the group without waiting for the session to end.
        node = cluster.start("a", "-X", "group.instance.id=a", *in_one_fetch, program=["-c", CRASHING, moment])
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


def test_a_restore_takes_nothing_of_what_a_later_owner_writes_meanwhile(new_cluster, tmp_path, monkeypatch):
    cluster = new_cluster(1)
    topics = ClusterTopics(cluster.topics, cluster.inputs, Event())

    def put(count, transaction):
        for number in range(count):
            transaction.put(b"x%d" % number, b"")

    producer = TransactionalProducer(topics, 0, Event(), None)
    restore(topics, producer, tmp_path / "owner", Event(), lambda share: None)
    with closing(Mirror(tmp_path / "owner", producer)) as mirror:
        mirror.write(partial(put, 1))
        with mirror.read() as snapshot:
            end = Position.load(snapshot).offset
        mirror.write(partial(put, 1000))
    monkeypatch.setattr(producer, "changelog_end", lambda: end)
    restore(topics, producer, tmp_path / "late", Event(), lambda share: None)
    with closing(Database(tmp_path / "late", is_partition=True)) as copy, copy.read() as snapshot:
        assert [key for key, _ in snapshot.scan(b"x")] == [b"x0"]

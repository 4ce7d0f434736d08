"""The changelog is compacted or damaged, and a node's copy goes stale or bad."""

import time
from contextlib import closing
from threading import Event

import msgpack
import numpy as np
import pytest
from confluent_kafka import TopicPartition

from tests.cluster.nodes import START, assert_as_one_machine, rows_of
from tests.kafka.harness import assert_same, wait_until
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.cluster.admin import open_upkeep
from zoomsvd_stream.consumers.cluster.cluster_topics import ClusterTopics
from zoomsvd_stream.consumers.cluster.node import run_node
from zoomsvd_stream.consumers.cluster.replication.changelog import Position
from zoomsvd_stream.consumers.cluster.replication.producer import TransactionalProducer
from zoomsvd_stream.consumers.cluster.replication.restore import restore
from zoomsvd_stream.errors import BadRequestError
from zoomsvd_stream.maintenance.verifying import verify
from zoomsvd_stream.protocol.encoding import pack_array
from zoomsvd_stream.storage.database import Database

pytestmark = pytest.mark.real_broker


def send_array(cluster, stream, rows):
    start = cluster.sent.get(stream, 0)
    times = START + np.arange(start, start + len(rows)) * np.timedelta64(1, "s")
    cluster.send_raw(msgpack.packb({"times": pack_array(times.view("i8")), "rows": pack_array(rows)}), stream, 0)
    cluster.sent[stream] = start + len(rows)


def stored_bytes(folder):
    with Store(folder, readonly=True) as store, store._database.read() as snapshot:
        return sum(len(key) + len(value) for key, value in snapshot.scan(b""))


def test_a_compacted_changelog_is_the_size_of_the_store_and_a_stale_copy_is_not_trusted(new_cluster):
    cluster, rng = new_cluster(1), np.random.default_rng(0)
    changelog, mixing = cluster.topics.changelog, rng.normal(size=(4, 150))

    def send(count):
        send_array(cluster, "wide", rng.normal(size=(count, 4)) @ mixing + 0.01 * rng.normal(size=(count, 150)))

    a = cluster.start("a", "--block-size", 1000)
    send(750)  # open rows, as one value of two pieces
    cluster.wait_for_rows()
    a.stop()
    cluster.configure(changelog, segment_ms=100, delete_retention_ms=0, min_cleanable_dirty_ratio=0)
    b = cluster.start("b", "--block-size", 1000)
    for count in [333] * 30 + [260]:  # few enough at a time that most rows pass through the changelog raw
        send(count)
        cluster.wait_for_rows()
    expected = cluster.client["wide"].svd(k=4)

    def is_compact():
        cluster.send("tick", 1, 0)  # Kafka leaves the newest segment alone
        time.sleep(1)
        records = cluster.records(changelog)
        size = sum(len(record.key()) + len(record) for record in records)
        is_clean = all(record.value() is not None for record in records)
        return is_clean and size < 1.1 * stored_bytes(b.folder / "partition-0")

    wait_until(is_compact, 120)
    assert stored_bytes(b.folder / "partition-0") < 8 * 150 * cluster.sent["wide"] / 4
    b.stop()
    a = cluster.start("a")  # its open rows were deleted, by tombstones that are gone
    assert_same(cluster.client["wide"].svd(k=4), expected)
    assert "restoring partition 0 from the start" in a.log
    a.stop()
    assert verify(a.folder / "partition-0").problems == []


def test_a_damaged_copy_is_restored_and_a_damaged_changelog_is_not_answered_from(new_cluster, store):
    cluster = new_cluster(1)
    node = cluster.start("a")
    cluster.send("pump", 1234, 0)
    cluster.wait_for_rows()
    node.stop()
    data = node.folder / "partition-0" / "data.mdb"
    last_value = rows_of("pump", 1233, 1234)[1][0, 0].tobytes()  # an open row's, which only a query will read
    data.write_bytes(data.read_bytes().replace(last_value, bytes(8)))
    node = cluster.start("a")
    assert_as_one_machine(cluster, store)
    assert "its copy on this node is damaged" in node.log
    node.stop()

    cluster.configure(cluster.topics.changelog, cleanup_policy="delete")
    with pytest.raises(BadRequestError, match=r"cleanup\.policy=delete, which would lose rows"):
        run_node(cluster.connection, cluster.inputs, node.folder, Event())
    cut = TopicPartition(cluster.topics.changelog, 0, cluster.records(cluster.topics.changelog)[-1].offset())
    cluster.admin.delete_records([cut])[cut].result(30)
    cluster.configure(cluster.topics.changelog, cleanup_policy="compact")
    cluster.start("b")
    with open_upkeep(cluster.connection) as upkeep:
        wait_until(lambda: "partition 0 are missing" in upkeep.status()[0].state)


def test_a_copy_that_is_ahead_of_the_changelog_is_kept_and_not_used(new_cluster, tmp_path):
    cluster, folder = new_cluster(1), tmp_path / "partition-0"
    with closing(Database(folder, is_partition=True)) as copy:
        copy.write(Position(offset=99).save)
    topics = ClusterTopics(cluster.topics, cluster.inputs, Event())
    restore(topics, TransactionalProducer(topics, 0, Event(), None), folder, Event(), lambda share: None)
    for path, offset in [(folder, 0), (next(tmp_path.glob("partition-0.ahead-*")), 99)]:
        with closing(Database(path, is_partition=True)) as copy, copy.read() as snapshot:
            assert Position.load(snapshot).offset == offset

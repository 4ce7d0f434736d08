"""A changelog that serves deleted records again, as a replica does that never got their tombstones."""

import random
from contextlib import closing
from functools import partial
from threading import Event

import numpy as np
import pytest
from confluent_kafka import TopicPartition

from tests.cluster.nodes import assert_as_one_machine
from tests.kafka.harness import wait_until
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.cluster.cluster_topics import ClusterTopics
from zoomsvd_stream.consumers.cluster.replication import deletions
from zoomsvd_stream.consumers.cluster.replication.mirror import Mirror
from zoomsvd_stream.consumers.cluster.replication.producer import TransactionalProducer
from zoomsvd_stream.consumers.cluster.replication.restore import restore
from zoomsvd_stream.errors import CorruptStoreError
from zoomsvd_stream.maintenance import pruning
from zoomsvd_stream.protocol.backend import LocalBackend
from zoomsvd_stream.storage import catalog
from zoomsvd_stream.storage.database import Database

pytestmark = pytest.mark.real_broker


def contents(folder):
    with closing(Database(folder, is_partition=True)) as copy, copy.read() as snapshot:
        return {key: bytes(value) for key, value in snapshot.scan(b"") if key not in (b"format", b"Kposition")}


def grow_and_shrink(store):
    """Every way in which a store deletes a record."""
    rng = np.random.default_rng(0)
    for count in [7, 30, 11, 40, 3, 25]:  # open rows, whose keys are used again by chunks of other sizes
        store.stream("pump", ["a", "b"], block_size=50).append(rng.normal(size=(count, 2)))
    store["pump"].append(rng.normal(size=(45, 3)), sensors=["a", "b", "c"])
    store["pump"].append(rng.normal(size=(4, 3)), sensors=["a", "b", "c"])
    for _ in range(9):  # a parent takes in the summaries of wide blocks
        store.stream("wide", block_size=4).append(rng.normal(size=(4, 256)))
    store.stream("long", block_size=100, energy=1).append(rng.normal(size=(5000, 4)))
    store._database.write(lambda transaction: pruning.prune(transaction, "long", 4000))


def drop_things(store):
    rows = np.random.default_rng(0).normal(size=(500, 3))
    for name in ("gone", "back", "kept"):
        store.stream(name, block_size=100).append(rows[:450], times=np.arange(450))
        for baseline in ("old", "again", "normal"):
            store[name].fit_baseline(baseline)
            store[name].watch(baseline)
    store["kept"].drop_baseline("old")
    store["kept"].drop_baseline("again")
    store["kept"].watch("normal", on=False)
    store["kept"].fit_baseline("again")
    for name in ("gone", "back"):
        store._database.write(partial(catalog.drop, name=name))
    store.stream("back").append(rows[:5])


class Changelog:
    """Written by a store's ordinary methods, through a mirror."""

    def __init__(self, cluster, folder, *stories):
        self.cluster, self.topics = cluster, ClusterTopics(cluster.topics, cluster.inputs, Event())
        producer = TransactionalProducer(self.topics, 0, Event(), None)
        restore(self.topics, producer, folder / "original", Event(), lambda share: None)
        with Store(folder / "unused") as store, closing(Mirror(folder / "original", producer)) as mirror:
            own, store._database, mirror.readonly = store._database, mirror, False
            store._backend = LocalBackend(mirror)
            for story in stories:
                story(store)
            store._database = own
        self.expected = contents(folder / "original")
        self.records = [(each.key(), each.value()) for each in cluster.records(cluster.topics.changelog)]

    def restored(self, records, folder):
        """From a changelog that has only these records."""
        everything = TopicPartition(self.cluster.topics.changelog, 0, -1)
        self.cluster.configure(everything.topic, cleanup_policy="compact,delete")

        def is_emptied():
            answers = self.cluster.admin.delete_records([everything])
            return all(answer.exception(30) is None for answer in answers.values())

        wait_until(is_emptied)
        producer = self.cluster.connection.producer({"enable.idempotence": True})
        for key, value in records:
            producer.produce(everything.topic, value, key, 0)
        assert producer.flush(60) == 0
        restore(self.topics, TransactionalProducer(self.topics, 0, Event(), None), folder, Event(), lambda share: None)
        return contents(folder)


def test_a_restore_is_whole_whichever_tombstones_are_missing(new_cluster, tmp_path, caplog):
    log = Changelog(new_cluster(1), tmp_path, grow_and_shrink, drop_things)
    assert sum(value is None for _, value in log.records) > 40
    for seed, share in enumerate([1, 0.5, 0.1]):
        rng = random.Random(seed)
        served = [(key, value) for key, value in log.records if value is not None or rng.random() >= share]
        assert log.restored(served, tmp_path / str(seed)) == log.expected
    assert caplog.text.count("records that had been deleted") == 3

    lost = next(key for key, value in reversed(log.records) if value and key.startswith(b"S"))
    with pytest.raises(CorruptStoreError, match="are missing"):
        log.restored([(key, value) for key, value in log.records if value and key != lost], tmp_path / "short")


def test_rows_are_restored_from_a_changelog_that_has_no_markers(new_cluster, tmp_path, monkeypatch):
    """As the first release wrote them."""
    monkeypatch.setattr(deletions, "mark", lambda recorder: None)
    log = Changelog(new_cluster(1), tmp_path, grow_and_shrink)
    assert log.restored([record for record in log.records if record[1] is not None], tmp_path / "new") == log.expected


def test_stray_records_on_the_changelog_and_the_directory_are_skipped_and_reported(new_cluster, store):
    cluster = new_cluster(1)
    node = cluster.start("a", "-X", "group.instance.id=a")
    cluster.send("pump", 150, 0)
    cluster.wait_for_rows()
    keys = [b"", b"key", bytes(4), b"hello", bytes(8), b"twenty bytes of text", b"k" * 600 + bytes(4)]
    for topic in (cluster.topics.changelog, cluster.topics.directory):
        for key in keys:
            for value in (None, b"", b"hello", b"\xc1\xff", b"\x93\x01\x02\x03", b'{"node": 1}'):
                cluster.send_raw(value, key, 0, topic)
    cluster.send("pump", 150, 0)
    cluster.wait_for_rows()
    node.lose()
    node = cluster.start("a", "-X", "group.instance.id=a")
    assert_as_one_machine(cluster, store)
    for topic in (cluster.topics.changelog, cluster.topics.directory):
        assert f"skipped a stray record at {topic} partition 0" in node.log

"""A changelog that serves deleted records again, as a replica does that never got their tombstones."""

import random
from contextlib import closing
from functools import partial
from threading import Event
from unittest.mock import patch

import numpy as np
import pytest
from confluent_kafka import TopicPartition

from tests.cluster.nodes import assert_as_one_machine
from tests.helpers import stored_bytes
from tests.kafka.harness import wait_until
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.cluster.cluster_topics import ClusterTopics
from zoomsvd_stream.consumers.cluster.replication import deletions
from zoomsvd_stream.consumers.cluster.replication.mirror import Mirror
from zoomsvd_stream.consumers.cluster.replication.producer import TransactionalProducer
from zoomsvd_stream.consumers.cluster.replication.restore import restore
from zoomsvd_stream.errors import CorruptStoreError
from zoomsvd_stream.maintenance import erasing, pruning
from zoomsvd_stream.protocol.backend import LocalBackend
from zoomsvd_stream.storage import catalog, schema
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


def rewrite_history(store):
    """Erasing and retention, which delete from the index, from both tapes and from beside them."""
    rng = np.random.default_rng(0)
    store.stream("mended", block_size=10, energy=1).append(rng.normal(size=(1505, 12)))
    store.stream("broad", block_size=4).append(rng.normal(size=(76, 256)))
    store["mended"].append(rng.normal(size=(3, 12)))
    with patch.object(erasing, "_STEP_CELLS", 100_000):
        for name, *erased in [("broad", 6, 7), ("broad", 0, 34), ("mended", 15, 1300), ("mended", 1495, 1502, ["s1"])]:
            erasing.erase(store._database, name, *erased)
        erasing.erase(store._database, "mended", 5, 1400)
    for width in (20, 256):
        age(store, width, range(0, 640, 64))


def age(store, width, starts):
    stream = store.stream(f"aging-{width}", block_size=4, keep="40s", keep_summaries="120s")
    for start in starts:
        stream.append(np.random.default_rng(start).normal(size=(64, width)), start + np.arange(64))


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
    log = Changelog(new_cluster(1), tmp_path, grow_and_shrink, rewrite_history, drop_things)
    assert sum(value is None for _, value in log.records) > 40
    for seed, share in enumerate([1, 0.5, 0.1]):
        rng = random.Random(seed)
        served = [(key, value) for key, value in log.records if value is not None or rng.random() >= share]
        assert log.restored(served, tmp_path / str(seed)) == log.expected
    assert caplog.text.count("records that had been deleted") == 3

    lost = next(key for key, value in reversed(log.records) if value and key.startswith(b"S"))
    with pytest.raises(CorruptStoreError, match="are missing"):
        log.restored([(key, value) for key, value in log.records if value and key != lost], tmp_path / "short")


def test_retention_leaves_no_markers_and_the_compacted_changelog_stops_growing(new_cluster, tmp_path):
    sizes = []

    def story(store):
        for starts in (range(0, 256, 64), range(256, 2560, 64)):
            age(store, 20, starts)
            sizes.append(stored_bytes(store))

    log = Changelog(new_cluster(1), tmp_path, story, partial(age, width=256, starts=range(0, 256, 64)))
    assert [key for key in log.expected if key.startswith(schema.DELETION_MARKER)] == []
    assert sizes[1] < 1.3 * sizes[0]
    assert sum(value is not None for value in dict(log.records).values()) == len(log.expected)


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

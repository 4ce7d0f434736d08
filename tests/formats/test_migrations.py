"""Upgrading a store and a changelog, tried with two made-up later formats."""

from contextlib import closing
from functools import partial
from threading import Event

import pytest

from zoomsvd_stream import Store
from zoomsvd_stream.consumers.cluster.adopt import adopt
from zoomsvd_stream.consumers.cluster.cluster_topics import ClusterNames, ClusterTopics
from zoomsvd_stream.consumers.cluster.replication.mirror import Mirror
from zoomsvd_stream.consumers.cluster.replication.producer import TransactionalProducer
from zoomsvd_stream.consumers.cluster.replication.restore import restore
from zoomsvd_stream.errors import BadRequestError, BadRowError, CorruptStoreError
from zoomsvd_stream.storage import migrations, schema
from zoomsvd_stream.storage.database import Database

TODAY = schema.FORMAT_VERSION
STEPS_RUN = b"steps run"


def step(name, transaction):
    transaction.put(STEPS_RUN, bytes(transaction.get(STEPS_RUN) or b"") + name)


def become_a_later_release(monkeypatch):
    monkeypatch.setattr(schema, "FORMAT_VERSION", TODAY + 2)
    monkeypatch.setattr(migrations, "MIGRATIONS", {TODAY: partial(step, b"a"), TODAY + 1: partial(step, b"b")})


def version_and_steps(database):
    with database.read() as snapshot:
        return migrations.stored_version(snapshot), bytes(snapshot.get(STEPS_RUN) or b"")


@pytest.fixture
def old_store(tmp_path):
    with Store(tmp_path / "old") as store:
        store.stream("pump").append([[1, 2]])
    return tmp_path / "old"


def test_every_older_version_has_its_step():
    assert sorted(migrations.MIGRATIONS) == list(range(1, TODAY))


def test_the_first_write_that_succeeds_migrates_a_store_once(old_store, monkeypatch):
    become_a_later_release(monkeypatch)
    with Store(old_store) as store:
        store_id = store._database.store_id
        assert store["pump"].reconstruct().rows.tolist() == [[1, 2]]
        with pytest.raises(BadRowError):
            store["pump"].append([[1, 2, 3]])
        assert version_and_steps(store._database) == (TODAY, b"")
        for _ in range(2):
            store["pump"].append([[3, 4]])
            assert version_and_steps(store._database) == (TODAY + 2, b"ab")
    with Store(old_store) as store:
        assert store._database.store_id == store_id


def test_a_writer_stops_when_a_later_release_has_upgraded_its_store(old_store, monkeypatch):
    with Store(old_store) as store:
        with monkeypatch.context() as later:
            become_a_later_release(later)
            store["pump"].append([[3, 4]])
        with pytest.raises(CorruptStoreError, match="upgrade zoomsvd-stream"):
            store["pump"].append([[5, 6]])


def restored(topics, producer, folder):
    restore(topics, producer, folder, Event(), lambda share: None)
    with closing(Database(folder, is_partition=True)) as copy:
        return version_and_steps(copy)


@pytest.mark.real_broker
def test_a_partition_is_migrated_by_its_owner_through_the_changelog(connection, new_topic, old_store, monkeypatch):
    inputs, folder = [new_topic(1)], old_store.parent
    adopt(connection, inputs, old_store)
    topics = ClusterTopics(ClusterNames(connection), inputs, Event())
    producer = TransactionalProducer(topics, 0, Event(), None)
    with monkeypatch.context() as later:
        become_a_later_release(later)
        assert restored(topics, producer, folder / "owner") == (TODAY, b"")
        with closing(Mirror(folder / "owner", producer)) as mirror:
            for value in (b"1", b"2"):
                mirror.write(lambda transaction, value=value: transaction.put(b"key", value))
        assert restored(topics, producer, folder / "next owner") == (TODAY + 2, b"ab")
    with pytest.raises(BadRequestError, match="written by a later release"):
        restored(topics, producer, folder / "old node")


@pytest.mark.real_broker
def test_an_old_store_is_migrated_as_it_is_adopted(connection, new_topic, old_store, monkeypatch):
    become_a_later_release(monkeypatch)
    inputs = [new_topic(1)]
    adopt(connection, inputs, old_store)
    topics = ClusterTopics(ClusterNames(connection), inputs, Event())
    assert restored(topics, TransactionalProducer(topics, 0, Event(), None), old_store.parent / "node") == (
        TODAY + 2,
        b"ab",
    )

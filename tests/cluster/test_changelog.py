"""A store's changes as records, under every way in which compaction may thin them out."""

import random
from contextlib import closing
from functools import partial
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from zoomsvd_stream.consumers.cluster.cluster_topics import TOMBSTONE_SECONDS, ClusterNames
from zoomsvd_stream.consumers.cluster.folder import NodeFolder
from zoomsvd_stream.consumers.cluster.replication import changelog
from zoomsvd_stream.consumers.cluster.replication.changelog import Assembler, Position, Recorder
from zoomsvd_stream.consumers.cluster.replication.mirror import Mirror
from zoomsvd_stream.errors import BadRequestError, NotReadyError
from zoomsvd_stream.kafka.connection import Connection
from zoomsvd_stream.storage.database import Database
from zoomsvd_stream.storage.transaction import Transaction

# One is a prefix of another, and one looks like a piece of another.
KEYS = st.sampled_from([b"x", b"xy", b"x\0\0\0\1"])
VALUES = st.none() | st.binary(max_size=14)


class Memory(dict):
    """What a Transaction needs of LMDB's."""

    def put(self, key, value):
        self[key] = memoryview(value)

    def delete(self, key):
        self.pop(key, None)

    def contents(self):
        return {key: bytes(Transaction(self).get(key)) for key in self}


def write(store, fingerprint, assignments):
    recorder = Recorder(Transaction(store))
    for key, value in assignments:
        changelog.assign(recorder.transaction, key, value)
    return recorder.changes(fingerprint)


@given(st.lists(st.lists(st.tuples(KEYS, VALUES), max_size=4), max_size=8), st.integers())
def test_any_compaction_of_the_records_gives_the_store_and_its_fingerprint(commits, seed):
    store, fingerprint, log = Memory(), 0, []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(changelog, "PIECE_BYTES", 4)
        for assignments in commits:
            changes, fingerprint = write(store, fingerprint, assignments)
            log += [record for change in changes for record in change.records()]
    latest, rng = {key: offset for offset, (key, _) in enumerate(log)}, random.Random(seed)
    kept = [record for offset, record in enumerate(log) if latest[record[0]] == offset or rng.random() < 0.5]

    copy, assembler = Memory(), Assembler()
    _, found = write(copy, 0, filter(None, [assembler.add(*record) for record in kept]))
    assert copy.contents() == store.contents()
    assert found == fingerprint
    # Once the tombstones have gone too, nothing but the store's own bytes is left.
    left = [value[4:] for value in dict(log).values() if value is not None]
    assert sum(map(len, left)) == sum(map(len, store.contents().values()))


def test_a_write_that_changes_nothing_is_not_sent():
    store = Memory()
    _, fingerprint = write(store, 0, [(b"kept", b"1")])
    assignments = [(b"kept", b"2"), (b"kept", b"1"), (b"brief", b"3"), (b"brief", None), (b"absent", None)]
    assert write(store, fingerprint, assignments) == ([], fingerprint)


def producer(commit):
    return SimpleNamespace(names=ClusterNames(Connection("unused")), partition=0, commit=commit, alert_bytes=10**6)


def test_a_map_that_grows_at_the_commit_does_not_send_or_work_twice(tmp_path, monkeypatch):
    sent, runs, save = [], [], Position.save

    def work(transaction):
        runs.append(len(runs))
        transaction.put(b"run", bytes(runs))
        transaction.put(b"large", bytes(3 * changelog.PIECE_BYTES))

    def save_and_overflow(position, transaction):
        monkeypatch.setattr(Position, "save", save)
        transaction._lmdb.put(b"too much", bytes(8 * 2**20))

    monkeypatch.setattr(Position, "save", save_and_overflow)
    with (
        closing(Database(tmp_path, map_size=4 * 2**20, is_partition=True)),
        closing(Mirror(tmp_path, producer(lambda records, offsets: sent.append(list(records)) or 41))) as mirror,
    ):
        mirror.write(work)
        with mirror.read() as snapshot:
            assert bytes(snapshot.get(b"run")) == b"\0"
            assert Position.load(snapshot) == (42, changelog.expected_fingerprint(snapshot))
    assert [len(records) for records in sent] == [1 + 3 + 1]


def test_after_a_commit_in_doubt_nothing_is_written_until_a_restore(tmp_path):
    def commit(records, offsets):
        raise NotReadyError("no answer")

    with closing(Database(tmp_path, is_partition=True)), closing(Mirror(tmp_path, producer(commit))) as mirror:
        with pytest.raises(ZeroDivisionError):
            mirror.write(lambda transaction: 1 / 0)
        assert not mirror.is_in_doubt
        for cause in ("no answer", "has to catch up"):
            with pytest.raises(NotReadyError, match=cause):
                mirror.write(partial(changelog.assign, key=b"key", value=b"value"))
        with mirror.read() as snapshot:
            assert snapshot.get(b"key") is None


def test_a_node_takes_only_a_folder_that_is_its_own(tmp_path, store):
    with pytest.raises(BadRequestError, match="zoomsvd cluster adopt"):
        NodeFolder(store._database.path)
    with pytest.raises(BadRequestError, match="holds other files"):
        NodeFolder(tmp_path)
    with closing(NodeFolder(tmp_path / "node")) as folder:
        folder.bind("first")
        folder.bind("second")
        folder.of(0).mkdir()
    with closing(NodeFolder(tmp_path / "node")) as folder:
        folder.bind("second")
        with pytest.raises(BadRequestError, match="belongs to another cluster"):
            folder.bind("first")


def test_a_copy_is_removed_an_hour_after_its_partition_left(tmp_path, monkeypatch):
    with closing(NodeFolder(tmp_path)) as folder:
        for name in ("partition-0", "partition-1", "partition-2", "partition-2.aside"):
            (tmp_path / name).mkdir()
        for now, in_use in [(0, [0, 1]), (10, [0]), (TOMBSTONE_SECONDS + 1, [0])]:
            monkeypatch.setattr("time.monotonic", lambda now=now: now)
            folder.tidy(in_use)
    assert sorted(path.name for path in tmp_path.glob("p*")) == ["partition-0", "partition-1", "partition-2.aside"]

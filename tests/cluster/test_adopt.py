"""A single machine's store moves in, and so does a node's copy whose changelog is gone."""

import shutil
import time
from contextlib import closing
from dataclasses import replace
from threading import Event

import msgpack
import pytest

from tests.cli.running import in_process
from tests.cluster.nodes import BLOCK_SIZE, Cluster, assert_as_one_machine, rows_of
from tests.kafka.harness import wait_until
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.cluster import adopt as adopting
from zoomsvd_stream.consumers.ingest.backfill import run_backfill
from zoomsvd_stream.consumers.ingest.mapping import MessageMapping
from zoomsvd_stream.errors import BadRequestError
from zoomsvd_stream.maintenance.verifying import verify
from zoomsvd_stream.settings import Settings

pytestmark = pytest.mark.real_broker

# A node that keeps the copy of a partition that has left for a moment, and not for an hour.
HASTY = """
from zoomsvd_stream.cli import main
from zoomsvd_stream.consumers.cluster import folder, node

folder.TOMBSTONE_SECONDS, node._REFRESH_SECONDS = 0.5, 0.1
main()
"""


def test_a_single_machines_store_is_adopted(new_cluster, store, tmp_path, monkeypatch):
    cluster, old = new_cluster(3), tmp_path / "old.zsvd"
    places = {f"pump-{number}": number % 3 for number in range(6)}
    for stream, partition in places.items():
        cluster.send(stream, 1234, partition)
    run_backfill(
        cluster.connection, cluster.inputs, old, Event(), mapping=MessageMapping(Settings(block_size=BLOCK_SIZE))
    )
    with Store(old) as single:
        single["pump-4"].fit_baseline("normal")
        single["pump-4"].watch("normal")

    with monkeypatch.context() as patch:
        patch.setattr(adopting.offsets, "records_of", lambda snapshot, number: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            adopting.adopt(cluster.connection, cluster.inputs, old)
    early = cluster.start("a")
    wait_until(lambda: early.log.count("`zoomsvd cluster adopt` did not finish") == 3)
    with pytest.raises(BadRequestError, match="has nodes running"):
        adopting.adopt(cluster.connection, cluster.inputs, old)
    early.stop()

    assert adopting.adopt(cluster.connection, cluster.inputs, old) == {0: 2, 1: 2, 2: 2}
    with pytest.raises(BadRequestError, match="has this store already"):
        adopting.adopt(cluster.connection, cluster.inputs, old)
    shutil.rmtree(old)
    nodes = [cluster.start(name) for name in "ab"]
    for stream, partition in places.items():
        cluster.send(stream, 321, partition)
    assert_as_one_machine(cluster, store)
    assert cluster.client["pump-4"].baseline("normal").n_rows == 1234
    times = rows_of("pump-4", 2000, 2050)[0].view("i8").tolist()
    cluster.send_raw(msgpack.packb({"times": times, "rows": [[1e4] * 4] * 50}), "pump-4", 1)
    wait_until(lambda: cluster.records(cluster.connection.alerts_topic))
    for node in nodes:
        node.stop()
    assert [verify(folder).problems for folder in nodes[0].folder.glob("partition-*")] == [[]] * 3


def test_prune_never_takes_a_time_for_a_row_number_in_an_adopted_stream(new_cluster, store, capsys):
    cluster, (times, rows) = new_cluster(2), rows_of("pump", 0, 250)
    store.stream("pump", block_size=BLOCK_SIZE).append(rows, times)
    store.stream("walk", block_size=BLOCK_SIZE).append(rows)
    adopting.adopt(cluster.connection, cluster.inputs, store._database.path)
    cluster.wait_for_shares([cluster.start("a")], 2)

    def zoomsvd(line):
        where = ["-b", cluster.connection.brokers, "--prefix", cluster.connection.prefix]
        return in_process(capsys, ["cluster", *line.split(), *where])

    assert "a row number in others" in zoomsvd("prune pump walk --before 1800000000").err
    assert "so give a row number" in zoomsvd("prune pump walk --before 2027-01-01").err
    assert zoomsvd("prune --before 2027-01-01").out.startswith("pump: pruned 200 rows.\nwalk: left alone")
    assert zoomsvd("drop pump --yes").status == 0
    assert zoomsvd("prune --before 1800000000").out.startswith("walk: left alone")
    assert zoomsvd("prune walk --before 150").out.startswith("walk: pruned 100 rows.")


def test_an_adoption_that_is_cut_short_in_its_last_step_is_finished_by_the_next(new_cluster, store, monkeypatch):
    cluster, finish, done = new_cluster(2), adopting._finish, []
    for number in range(6):
        store.stream(f"pump-{number}", ["flow"]).append([[1.0]])

    def finish_one(*arguments):
        if done:
            raise KeyboardInterrupt
        done.append(finish(*arguments))

    with monkeypatch.context() as patch:
        patch.setattr(adopting, "_finish", finish_one)
        with pytest.raises(KeyboardInterrupt):
            adopting.adopt(cluster.connection, cluster.inputs, store._database.path)
    assert done[0] > 0
    assert adopting.adopt(cluster.connection, cluster.inputs, store._database.path) == {0: done[0], 1: 6 - done[0]}
    cluster.start("a")
    assert cluster.counts() == {f"pump-{number}": 1 for number in range(6)}


def test_adopt_neither_leaves_records_behind_nor_writes_over_streams(new_cluster, tmp_path):
    cluster = new_cluster(1)
    for name in "ab":
        with Store(tmp_path / name) as single:
            single.stream(name, ["flow"])
    adopting.adopt(cluster.connection, cluster.inputs, tmp_path / "a")
    with pytest.raises(BadRequestError, match="has streams already"):
        adopting.adopt(cluster.connection, cluster.inputs, tmp_path / "b")
    with Store(tmp_path / "b") as single:
        single._database.write(lambda transaction: transaction.put(b"Z", b""))
    with pytest.raises(BadRequestError, match=r"would leave behind \(5a\)"):
        adopting.adopt(cluster.connection, cluster.inputs, tmp_path / "b")


def test_copies_outlast_a_deleted_changelog_and_are_adopted(new_cluster, store, tmp_path):
    cluster = new_cluster(2)
    node = cluster.start("a", program=["-c", HASTY])
    for partition in range(2):
        cluster.send(f"pump-{partition}", 250, partition)
    cluster.wait_for_rows()
    cluster.delete(cluster.topics.changelog)
    wait_until(lambda: all(f"gave up partition {partition}" in node.log for partition in range(2)))
    time.sleep(3)
    node.kill()

    connection = replace(cluster.connection, prefix=f"{cluster.connection.prefix}-new")
    with closing(Cluster(connection, cluster.inputs, tmp_path)) as new:
        for partition in range(2):
            assert adopting.adopt(connection, new.inputs, node.folder / f"partition-{partition}") == {partition: 1}
        new.sent = cluster.sent
        new.start("b")
        new.send("pump-1", 10, 1)
        assert_as_one_machine(new, store)

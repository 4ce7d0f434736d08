"""What two nodes answer, above all for streams that are on several partitions. The tests share one cluster."""

import json
import uuid
from contextlib import closing

import msgpack
import numpy as np
import pytest
from confluent_kafka.admin import NewTopic

from tests.cli.running import in_process
from tests.cluster.nodes import BLOCK_SIZE, SENSORS, START, Cluster, rows_of
from tests.kafka.harness import assert_same, wait_until
from zoomsvd_stream.consumers.cluster.folder import NodeFolder
from zoomsvd_stream.errors import BadRequestError, EmptyRangeError, PrunedError, UnknownStreamError
from zoomsvd_stream.kafka.connection import Connection

pytestmark = pytest.mark.real_broker

SECOND = np.timedelta64(1, "s")


@pytest.fixture(scope="module")
def cluster(brokers, tmp_path_factory):
    connection = Connection(brokers, prefix=f"test-{uuid.uuid4().hex[:12]}")
    topics = [NewTopic(f"{connection.prefix}.wide", 3), NewTopic(f"{connection.prefix}.narrow", 1)]
    admin, dead = connection.admin(), NewTopic(connection.dead_topic, 1, config={"max.message.bytes": "20000"})
    for answer in admin.create_topics([*topics, dead]).values():
        answer.result(30)
    with closing(Cluster(connection, [topic.topic for topic in topics], tmp_path_factory.mktemp("nodes"))) as cluster:
        cluster.wait_for_shares([cluster.start(name, "--energy", 1) for name in "ab"], 3)
        yield cluster


@pytest.fixture
def zoomsvd(cluster, capsys):
    connection = cluster.connection
    return lambda *words: in_process(capsys, [*words, "-b", connection.brokers, "--prefix", connection.prefix])


def alone(store, cluster, name):
    times, rows = rows_of(name, 0, cluster.sent[name])
    stream = store.stream(name, SENSORS, block_size=BLOCK_SIZE, energy=1)
    stream.append(rows, times)
    return stream


def spread(cluster, name, turns=9):
    """Over all three partitions, each of which has the sensors in another order."""
    for turn in range(turns):
        cluster.send(name, 333, turn % 3, sensors=np.roll(SENSORS, turn % 3).tolist())
    cluster.wait_for_rows()


def assert_close(got, expected, *names):
    for name in names:
        np.testing.assert_allclose(getattr(got, name), getattr(expected, name), rtol=1e-9, atol=1e-9)


def test_each_request_gets_one_reply_whichever_node_has_its_stream(cluster):
    for partition in range(3):
        cluster.send(f"fan-{partition}", 150, partition)
    cluster.send("fan-0", 10, 0, topic=cluster.inputs[1])
    cluster.wait_for_rows()
    requests = {
        **{f"fan-{number}": {"op": "pca", "stream": f"fan-{number}"} for number in range(3)},
        "streams": {"op": "streams"},
        "unknown": {"op": "pca", "stream": "fan-9"},
        "wrong": {"op": "pca", "stream": "fan-1", "k": -1},
        "inner": {"op": "drop_streams", "partition": 1, "numbers": {"fan-1": 0}},
        "smuggled": {"op": "pca", "stream": "fan-1", "partition": 1},
        "no map": [],
    }
    for name, request in requests.items():
        cluster.request(json.dumps(request).encode(), f"kcat {name}")
    wait_until(lambda: len(cluster.replies("kcat ")) >= len(requests))
    cluster.counts()  # time for a second reply, if there were to be one
    replies = cluster.replies("kcat ")
    assert sorted(name for name, _ in replies) == sorted(requests)
    replies = {name: json.loads(value) for name, value in replies}
    assert [replies[f"fan-{number}"]["result"]["n_rows"] for number in range(3)] == [160, 150, 150]
    assert {info["name"]: info["topics"] for info in replies["streams"]["result"]}["fan-0"] == sorted(cluster.inputs)
    assert replies["unknown"]["error"]["code"] == "unknown_stream"
    assert "did you mean 'fan-" in replies["unknown"]["error"]["message"]
    assert {replies[name]["error"]["code"] for name in ("wrong", "inner", "smuggled", "no map")} == {"bad_request"}
    assert len(cluster.client.partitions()) == 4


def test_a_stream_on_several_partitions_is_answered_from_all_its_rows(cluster, store):
    spread(cluster, "mixer")
    ours, theirs = cluster.client["mixer"], alone(store, cluster, "mixer")
    for span in [(), (START + 250 * SECOND, START + 2100 * SECOND), (START + 340 * SECOND, START + 360 * SECOND)]:
        assert ours.pca(*span).n_rows == theirs.pca(*span).n_rows
        assert_close(ours.pca(*span, k=4), theirs.pca(*span, k=4), "components_", "singular_values_", "mean_")
        assert_close(ours.svd(*span, k=4, center=True), theirs.svd(*span, k=4, center=True), "U", "s", "Vt")
        assert_close(ours.describe(*span), theirs.describe(*span), "min", "max", "covariance")
        assert_close(ours.reconstruct(*span), theirs.reconstruct(*span), "rows")
        assert_same(ours.reconstruct(*span).times, theirs.reconstruct(*span).times)
    window = START + 100 * SECOND, START + 300 * SECOND
    assert [hit.start for hit in ours.similar(*window)] == [hit.start for hit in theirs.similar(*window)]
    (info,) = [info for info in cluster.client.streams() if info.name == "mixer"]
    assert (info.n_rows, info.sensors, info.first_time) == (2997, SENSORS, START)
    assert info.last_time == START + 2996 * SECOND
    with pytest.raises(EmptyRangeError, match="its rows run from 2026-03-01T00:00:00Z to 2026-03-01T00:49:56Z"):
        ours.pca("2030-01-01")
    with pytest.raises(BadRequestError, match="start"):
        ours.pca("soon")


def test_a_sensor_that_only_one_partition_has_is_missing_from_the_others_rows(cluster):
    cluster.send("valve", 150, 0, sensors=["flow", "temp"])
    cluster.send("valve", 150, 1, sensors=["rpm", "flow"])
    cluster.wait_for_rows()
    expected = rows_of("valve", 0, 300)[1][:, [0, 2, 3]]
    expected[:150, 2] = expected[150:, 1] = np.nan
    np.testing.assert_allclose(cluster.client["valve"].reconstruct().rows, expected)
    filled, result = np.where(np.isnan(expected), np.nanmean(expected, 0), expected), cluster.client["valve"].svd(k=3)
    np.testing.assert_allclose(result.U * result.s @ result.Vt, filled, atol=1e-9)
    assert result.coverage.tolist() == [1, 0.5, 0.5]


def test_a_pool_merges_what_the_owners_return(cluster, store):
    names = ["truck-0", "truck-1", "truck-2", "truck-everywhere"]
    for partition in range(3):
        cluster.send(names[partition], 420, partition)
    spread(cluster, names[3], 3)
    for name in names:
        alone(store, cluster, name)
    span = START + 50 * SECOND, START + 700 * SECOND
    assert_close(cluster.client.pool(names).pca(*span), store.pool(names).pca(*span), "components_", "mean_", "n_rows")
    with pytest.raises(UnknownStreamError, match="truck-7"):
        cluster.client.pool(["truck-0", "truck-7"]).pca()


def test_a_baseline_follows_its_stream_to_another_partition_and_watches_there(cluster, store):
    cluster.send("press", 1500, 1)
    cluster.wait_for_rows()
    press = cluster.client["press"]
    assert press.fit_baseline("normal").n_rows == 1500
    press.watch("normal")
    cluster.send("press", 500, 2)
    cluster.wait_for_rows()

    def is_alerted():
        times, rows = rows_of("press", cluster.sent["press"], cluster.sent["press"] + 50)
        rows[:, 2] += 1000
        batch = {"times": times.astype(np.int64).tolist(), "rows": rows.tolist()}
        cluster.send_raw(msgpack.packb(batch), "press", 2)
        cluster.sent["press"] += 50
        return cluster.records(cluster.connection.alerts_topic)

    alert = json.loads(wait_until(is_alerted)[0].value())
    assert (alert["event"], alert["stream"], alert["blame"][0]) == ("start", "press", "temp")

    refitted = press.fit_baseline("normal", end=START + 2000 * SECOND)
    assert (refitted.n_rows, refitted.watching, press.baseline("normal").n_rows) == (2000, True, 2000)
    ended = wait_until(lambda: cluster.records(cluster.connection.alerts_topic)[1:])
    assert (json.loads(ended[0].value())["id"], json.loads(ended[0].value())["reason"]) == (alert["id"], "refitted")
    assert press.drop_baseline("normal")
    assert press.baselines() == []


def test_a_spread_streams_baseline_rolls_and_its_partitions_share_rules_and_pool_alerts(cluster, store):
    spread(cluster, "mill")
    mill, same = cluster.client["mill"], alone(store, cluster, "mill")
    for stream in (mill, same):
        stream.fit_baseline("week", end=START + 1400 * SECOND, where={SENSORS[0]: (9.5, None)}, rolling=True)
    assert mill.baseline("week").last_time == same.baseline("week").last_time > START + 2700 * SECOND
    assert not mill.check("week", START + 2500 * SECOND).alarm.any()

    assert mill.watch("week", delay="20s").delay == "20s"
    for partition in (0, 2):
        times, rows = rows_of("mill", cluster.sent["mill"], cluster.sent["mill"] + 40)
        rows[:, [0, 2]] = 10, 1000
        batch = {"times": times.astype(np.int64).tolist(), "rows": rows.tolist(), "sensors": SENSORS}
        cluster.send_raw(msgpack.packb(batch), "mill", partition)
        cluster.sent["mill"] += 40
        cluster.wait_for_rows()
    assert [alert.n_rows for alert in mill.alerts() if alert.event == "start"] == [21, 21]
    mill.watch("week", False)
    mill.drop_baseline("week")
    sent = [json.loads(record.value()) for record in cluster.records(cluster.connection.alerts_topic)]
    assert {alert.id for alert in mill.alerts()} == {alert["id"] for alert in sent if alert["stream"] == "mill"}


def test_a_silent_stream_raises_one_alert_which_its_next_row_ends(cluster):
    cluster.send("bell", 100, 1)
    cluster.wait_for_rows()
    bell = cluster.client["bell"]
    bell.fit_baseline("normal")
    bell.watch("normal", silent="1s")
    (start,) = wait_until(bell.alerts)
    cluster.send("bell", 1, 1)
    cluster.wait_for_rows()
    bell.watch("normal", False)
    first, end = bell.alerts()[:2]
    assert (first, start.kind, end.id, end.reason) == (start, "silent", start.id, "recovered")
    wait_until(lambda: end in [json.loads(each.value()) for each in cluster.records(cluster.connection.alerts_topic)])


def test_a_dead_letter_is_cut_to_fit_and_the_rows_go_on(cluster):
    cluster.send_raw(b"\xc1" * 500_000, "noisy", 1)
    for _ in range(3):
        cluster.send_raw(b"\xc1" * 9000, "noisy", 1)
    cluster.send("noisy", 3, 1)
    cluster.wait_for_rows()
    wait_until(lambda: len(cluster.records(cluster.connection.dead_topic)) == 4)
    cut, *whole = cluster.records(cluster.connection.dead_topic)
    assert dict(cut.headers())["zoomsvd_cut"] == b"500000"
    assert dict(cut.headers())["__connect.errors.partition"] == b"1"
    assert [letter.value() for letter in whole] == [b"\xc1" * 9000] * 3


def test_prune_and_drop_work_through_the_owners(cluster, zoomsvd):
    spread(cluster, "kiln")
    kiln = cluster.client["kiln"]
    before = kiln.pca()
    dry_run = zoomsvd("cluster", "prune", "--before", "2026-03-02", "--dry-run")
    assert ("kiln: would prune 2,700 rows.\n" in dry_run.out, kiln.svd().n_rows) == (True, 2997)
    assert zoomsvd("cluster", "prune", "kiln", "--before", "2026-03-02").out.startswith("kiln: pruned 2,700 rows.")
    assert_close(kiln.pca(), before, "components_", "n_rows")
    with pytest.raises(PrunedError):
        kiln.svd()

    assert "did you mean 'kiln'" in zoomsvd("cluster", "drop", "kiln2", "--yes").err
    assert zoomsvd("cluster", "drop", "kiln", "--yes").status == 0
    with pytest.raises(UnknownStreamError):
        kiln.pca()
    del cluster.sent["kiln"]
    cluster.send("kiln", 5, 1)
    cluster.wait_for_rows()
    assert kiln.pca().n_rows == 5


def test_drop_by_pattern_clears_every_partition_and_ends_open_alerts(cluster, zoomsvd):
    spread(cluster, "junk-wide", turns=3)
    cluster.send("junk-1", 500, 1)
    cluster.send("not-junk-1", 5, 1)
    cluster.wait_for_rows()
    cluster.client["junk-1"].fit_baseline("normal")
    cluster.client["junk-1"].watch("normal")
    times, rows = rows_of("junk-1", 500, 550)
    fault = {"times": times.astype(np.int64).tolist(), "rows": (rows + 1000).tolist(), "sensors": SENSORS}
    cluster.send_raw(msgpack.packb(fault), "junk-1", 1)

    def alerts():
        records = cluster.records(cluster.connection.alerts_topic)
        return [json.loads(record.value())["reason"] for record in records if record.key() == b"junk-1"]

    wait_until(lambda: alerts() == [None])
    before = cluster.counts()
    assert zoomsvd("cluster", "drop", "--match", "junk-*", "--dry-run").out.startswith(
        "junk-1: 550 rows\njunk-wide: 999 rows\n"
    )
    assert cluster.counts() == before
    assert zoomsvd("cluster", "drop", "--match", "junk-*", "-y").out == "Dropped 2 streams and their 1,549 rows.\n"
    del cluster.sent["junk-1"], cluster.sent["junk-wide"]
    assert before.keys() - cluster.counts().keys() == {"junk-1", "junk-wide"}
    assert "no stream 'junk-wide'; " in zoomsvd("cluster", "drop", "junk-wide", "-y").err  # from the directory
    wait_until(lambda: alerts() == [None, "unwatched"])


def test_status_names_each_partitions_node(cluster, zoomsvd):
    found = json.loads(zoomsvd("cluster", "status", "--json").out)
    assert {each["partition"]: int(each["node"].split(":")[-1]) for each in found} == cluster.owners()
    assert [each["state"] for each in found] == ["ready"] * 3
    assert sum(each["n_rows"] for each in found) == sum(cluster.counts().values())
    assert "last taken by" in zoomsvd("cluster", "status").out


def test_nothing_writes_behind_the_changelogs_back(cluster, zoomsvd):
    node = cluster.folder / "a"
    for folder in (node, next(node.glob("partition-*"))):
        refused = zoomsvd("backfill", "-t", cluster.inputs[0], "--store", folder)
        assert refused.status == 1
        assert "restart the nodes without --since" in refused.err
    with pytest.raises(BadRequestError, match="another node is using"):
        NodeFolder(node)

"""`streams`: the lag and the rejected and lost counts, from a store and over Kafka."""

import json
import time

import pytest

from tests.cli.running import in_process
from tests.kafka.harness import assert_same, running_worker
from tests.kafka.ingesting import Site, numbered
from zoomsvd_stream import Store

pytestmark = pytest.mark.real_broker


@pytest.fixture
def sites(connection, new_topic, tmp_path):
    """Three topics. The stream `both` is fed by the first two, and the last has fed no stream."""
    first, second, barren = (
        Site(connection, topic, tmp_path / "store") for topic in sorted(new_topic(2) for _ in "123")
    )
    first.send(numbered(range(9)), "both")
    first.delete_before(4)
    first.send([b"bad"], partition=1)
    first.backfill()
    stamp = time.time_ns() // 10**6
    second.send(numbered([9]), "both", timestamp=stamp - 2)
    second.send([*numbered([1]), b"bad", b"bad"], "second", timestamp=stamp - 2)
    second.send(numbered(range(7)), "later", timestamp=stamp)
    second.backfill(until=(stamp - 1) * 10**6)
    barren.send([b"bad"] * 13)
    barren.backfill()
    with Store(first.path) as store:
        store.stream("appended").append([[1.0]])
    return first, second, barren


def test_a_stream_has_the_counts_of_its_topics(sites, connection, client):
    first, second, barren = (site.topic for site in sites)
    with Store(sites[0].path) as store, running_worker(connection, sites[0].path):
        assert [
            (each.name, each.n_rows, each.topics, each.lag, each.rejected, each.lost) for each in store.streams()
        ] == [
            ("appended", 1, [], 0, 0, 0),
            ("both", 6, [first, second], 7, 3, 4),
            ("second", 1, [second], 7, 2, 0),
        ]
        assert [(each.partition, each.rejected) for each in store.partitions() if each.topic == barren] == [
            (0, 13),
            (1, 0),
        ]
        assert_same(client.streams(), store.streams())
        assert_same(client.partitions(), store.partitions())


def test_the_command_also_shows_a_topic_that_fed_no_stream(sites, connection, capsys):
    first, _, barren = sites
    local = in_process(capsys, ["streams", "--store", first.path]).out
    lines = {line.split()[0]: line.split() for line in reversed(local.splitlines()) if line.strip()}
    assert lines["stream"][-3:] == ["lag", "rejected", "lost"]
    assert lines["both"][-3:] == ["7", "3", "4"]
    assert lines[barren.topic][1:] == ["0", "0", "0", "13", "0"]
    remote = ["streams", "-b", connection.brokers, "--prefix", connection.prefix]
    with running_worker(connection, first.path):
        assert in_process(capsys, remote).out == local
        assert [each["lost"] for each in json.loads(in_process(capsys, [*remote, "--json"]).out)] == [0, 4, 0]
        partitions = json.loads(in_process(capsys, [*remote, "--partitions", "--json"]).out)
    assert len(partitions) == 6
    assert partitions[0] == {"topic": first.topic, "partition": 0, "lag": 0, "unread": 0, "rejected": 0, "lost": 4}


def test_times_of_any_precision_fit_a_narrow_terminal(connection, new_topic, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    site = Site(connection, new_topic(), tmp_path / "store")
    site.send([{"time": "2026-03-01T02:00:00.123456789Z", "values": [1]}], "pump-1")
    site.backfill()
    assert in_process(capsys, ["streams", "--store", site.path]).out.count(" 2026-03-01T02:00:00.123Z ") == 2

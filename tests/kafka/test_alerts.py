"""Live alerts, from a sensor's message to the alert topic."""

import json
import time
from threading import Event

import numpy as np
import pytest
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource, NewTopic

from tests.cli.running import in_process
from tests.kafka.ingesting import Site, step_until
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.ingest.alerts import alert_sender
from zoomsvd_stream.kafka.topic_reader import read_topic
from zoomsvd_stream.kafka.topics import wait_for_topics
from zoomsvd_stream.storage.monitors import any_watched, outbox

SENSORS = ["flow", "pressure", "temp"]
ROWS = np.random.default_rng(0).normal(size=(3000, 3))
# The fault begins at second 1,100, and its third row moves the median of five.
BLAMED = ("start", "1970-01-01T00:18:22Z", "pressure", None)
RECOVERED = ("end", "1970-01-01T00:18:22Z", "pressure", "recovered")


def messages(first, end, fault=range(0)):
    """A row a second, its sensors named and in another order than the stream's."""
    return [
        {"time": n, "values": {"temp": ROWS[n, 2], "pressure": ROWS[n, 1] + 20 * (n in fault), "flow": ROWS[n, 0]}}
        for n in range(first, end)
    ]


def on_stream(site, query, *arguments):
    with Store(site.path) as store:
        return getattr(store["s"], query)(*arguments)


def unsent(site):
    with Store(site.path) as store, store._database.read() as snapshot:
        return [json.loads(one.value) for one in outbox(snapshot)]


def ingest(site, n_rows):
    """Until that many more rows are stored, and every alert is confirmed. Gives all that the topic then holds."""
    with site.ingester() as ingester:
        step_until(ingester, lambda: ingester.totals.rows == n_rows and not unsent(site))
    return [json.loads(one.value()) for one in read_topic(site.connection, site.connection.alerts_topic, timeout=30)]


def gist(found):
    return [(alert["event"], alert["first_time"], alert["blame"][0], alert["reason"]) for alert in found]


@pytest.fixture
def site(connection, new_topic, tmp_path):
    with Store(tmp_path / "store") as store:
        stream = store.stream("s", SENSORS)
        stream.append(ROWS[:1000], np.arange(1000))
        stream.fit_baseline("normal")
        stream.watch("normal")
    return Site(connection, new_topic(), tmp_path / "store")


def test_an_alert_starts_and_ends_under_one_id_across_restarts(site, capsys):
    fault = range(1100, 1200)
    site.send(messages(1000, 1106, fault))
    assert ingest(site, 106) == []
    site.send(messages(1106, 1150, fault))
    assert gist(ingest(site, 44)) == [BLAMED]
    assert on_stream(site, "baselines")[0].alarm_since is not None
    site.send(messages(1150, 1300, fault))
    start, end = ingest(site, 150)

    assert (start["id"], start["stream"], start["baseline"]) == (end["id"], "s", "normal")
    alarm = (
        on_stream(site, "baseline", "normal")
        .score(ROWS[1000:1300] + np.outer(np.isin(range(1000, 1300), fault), [0, 20, 0]))
        .alarm
    )
    assert end["n_rows"] == alarm.sum()
    assert gist([start, end]) == [BLAMED, RECOVERED]
    assert on_stream(site, "baselines")[0].alarm_since is None

    where = ["alerts", "-b", site.connection.brokers, "--prefix", site.connection.prefix, "--no-follow"]
    assert [json.loads(line) for line in in_process(capsys, [*where, "--json"]).out.splitlines()] == [start, end]
    assert in_process(capsys, where).out.startswith(f"{start['first_time']} ALARM s (normal): pressure, ")
    assert in_process(capsys, [*where, "--stream", "other"]).out == ""


def test_a_crash_before_kafkas_word_is_stored_repeats_the_alert_under_its_id(site, monkeypatch, capsys):
    def crash(self, transaction):
        raise SystemExit

    site.send(messages(1000, 1150, range(1100, 1200)))
    with monkeypatch.context() as patched:
        patched.setattr(alert_sender.AlertSender, "_forget", crash)
        with pytest.raises(SystemExit):
            ingest(site, 150)
    first, again = ingest(site, 0)
    assert (first, gist([first])) == (again, [BLAMED])

    changes = [{"event": "pause"}, {"blame": [1]}, {"blame": None}, {"event": "end", "n_rows": "many"}]
    strays = [b"[1]", None, b"\xff", b"[" * 100_000, *(json.dumps(first | change).encode() for change in changes)]
    Site(site.connection, site.connection.alerts_topic, None).send(strays)
    where = ["alerts", "-b", site.connection.brokers, "--prefix", site.connection.prefix, "--no-follow"]
    status, out, err = in_process(capsys, where)
    assert (status, out.count("\n"), err.count("is not an alert")) == (0, 1, len(strays))


def test_history_late_rows_and_backfills_raise_nothing(site):
    always = range(3000)
    on_stream(site, "watch", "normal", False)
    site.send(messages(1000, 1030, always))
    time.sleep(0.002)
    on_stream(site, "watch", "normal")
    site.send(messages(1030, 1060))
    assert ingest(site, 60) == []
    site.send(messages(1060, 1090, always))
    assert site.backfill().rows == 30
    site.send(messages(500, 600, always))
    assert ingest(site, 100) == []

    site.send([{"time": time.time() + 3600, "values": [0, 0, 0]}])  # must not make what follows late
    assert ingest(site, 1) == []
    site.send(messages(1090, 1150, range(1100, 1200)))
    assert gist(ingest(site, 60)) == [BLAMED]


def test_a_sender_that_lags_a_little_is_heard(site):
    site.send([{"time": n, "values": {"flow": 0}} for n in range(1100, 1130)])
    assert ingest(site, 30) == []
    site.send([{"time": n, "values": {"pressure": 20}} for n in range(1100, 1130)])
    assert gist(ingest(site, 30)) == [BLAMED]


def test_an_open_alert_ends_with_its_watch_or_its_model(site):
    site.send(messages(1000, 1150, range(1100, 2000)))
    ingest(site, 150)
    assert on_stream(site, "fit_baseline", "normal", 0, 900).watching
    site.send(messages(1150, 1200, range(1100, 2000)))
    ingest(site, 50)
    on_stream(site, "fit_baseline", "normal", 0, 900)  # a repeated request changes nothing
    on_stream(site, "watch", "normal")
    assert unsent(site) == []
    on_stream(site, "drop_baseline", "normal")
    site.send(messages(1200, 1250, range(1100, 2000)))
    assert [alert["reason"] for alert in ingest(site, 50)] == [None, "refitted", None, "unwatched"]


@pytest.mark.real_broker
def test_rows_go_on_while_the_topic_refuses_alerts(site, monkeypatch, caplog):
    monkeypatch.setattr(alert_sender, "_RETRY_SECONDS", 0.2)
    connection, topic = site.connection, site.connection.alerts_topic
    admin = connection.admin()
    admin.create_topics([NewTopic(topic, 1, config={"max.message.bytes": "10"})])[topic].result(30)
    wait_for_topics(connection, [topic], Event(), timeout=30)
    site.send(messages(1000, 1150, range(1100, 1200)))
    with site.ingester() as ingester:
        step_until(ingester, lambda: "alerts wait in the store" in caplog.text)
        site.send(messages(1150, 1300, range(1100, 1200)))
        step_until(ingester, lambda: ingester.totals.rows == 300)
    assert gist(unsent(site)) == [BLAMED, RECOVERED]

    resource = ConfigResource("topic", topic)
    resource.add_incremental_config(
        ConfigEntry("max.message.bytes", "9999", incremental_operation=AlterConfigOpType.SET)
    )
    admin.incremental_alter_configs([resource])[resource].result(30)
    assert gist(ingest(site, 0))[-2:] == [BLAMED, RECOVERED]


def test_dropping_a_stream_ends_its_open_alert(site, capsys):
    site.send(messages(1000, 1150, range(1100, 2000)))
    ingest(site, 150)
    assert in_process(capsys, ["drop", "s", "--yes", "--store", site.path]).status == 0
    start, end = ingest(site, 0)
    assert (end["id"], end["event"], end["reason"]) == (start["id"], "end", "unwatched")
    with Store(site.path) as store, store._database.read() as snapshot:
        assert not any_watched(snapshot)

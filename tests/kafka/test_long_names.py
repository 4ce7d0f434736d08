"""New names are limited on every way in, and longer ones that a store already has still work."""

import json

import msgpack
import numpy as np
import pytest
from confluent_kafka.admin import NewTopic

from tests.cli.running import in_process
from tests.kafka.ingesting import Site, step_until
from tests.kafka.test_alerts import ROWS, SENSORS, messages, unsent
from zoomsvd_stream import Store, limits
from zoomsvd_stream.consumers.ingest.alerts import alert_sender
from zoomsvd_stream.errors import TooLargeError
from zoomsvd_stream.kafka.topic_reader import read_topic

LONGEST, TOO_LONG = "é" * 512, "é" * 512 + "x"
REFUSAL = "name may have 1,024 bytes, and .* has 1,025"


@pytest.fixture
def site(connection, new_topic, tmp_path):
    return Site(connection, new_topic(), tmp_path / "store")


def test_python_calls_refuse_long_names(site):
    with Store(site.path) as store:
        stream = store.stream(LONGEST, [LONGEST, "b", "c"])
        stream.append(ROWS)
        stream.fit_baseline(LONGEST)
        for call in (
            lambda: store.stream(TOO_LONG),
            lambda: store.stream(TOO_LONG, ["a"]),
            lambda: store.stream("s", [TOO_LONG]),
            lambda: stream.append([1], sensors=[TOO_LONG]),
            lambda: stream.fit_baseline(TOO_LONG),
        ):
            with pytest.raises(TooLargeError, match=REFUSAL):
                call()
        assert (len(store.streams()), len(stream.sensors), len(stream.baselines())) == (1, 3, 1)


def test_a_request_refuses_a_long_name(worker, client):
    with pytest.raises(TooLargeError, match=REFUSAL):
        client["pump"].fit_baseline(TOO_LONG)


@pytest.mark.parametrize(("stream", "sensor"), [(TOO_LONG, "a"), ("s", TOO_LONG)], ids=["stream", "sensor"])
def test_an_import_refuses_long_names(tmp_path, capsys, stream, sensor):
    (tmp_path / "rows.csv").write_text(f"time,{sensor}\n2026-03-01T00:00:00,1.5\n2026-03-01T00:00:01,2.5\n")
    result = in_process(
        capsys, ["import", str(tmp_path / "rows.csv"), "--stream", stream, "--store", str(tmp_path / "s")]
    )
    assert "1,025" in result.err
    with Store(tmp_path / "s") as store:
        assert store.streams() == []


def test_a_message_with_a_long_name_is_rejected_alone(site):
    site.send([{"stream": TOO_LONG, "values": [1]}, {TOO_LONG: 1}, {"stream": LONGEST, LONGEST: 1}])
    site.send([[1]], TOO_LONG)
    assert site.backfill()[:3] == (4, 1, 3)
    assert list(site.streams()) == [LONGEST]
    assert [dict(letter.headers())["zoomsvd_code"] for letter in site.dead_letters()] == [b"too_large"] * 3


@pytest.mark.real_broker
@pytest.mark.parametrize(("size", "topic_limit"), [(600_000, 10**6), (5000, 3000)])
def test_old_long_names_work_and_their_alerts_block_no_others(site, monkeypatch, size, topic_limit):
    monkeypatch.setattr(alert_sender, "_RETRY_SECONDS", 0.1)
    admin, topic, long = site.connection.admin(), site.connection.alerts_topic, "x" * size
    admin.create_topics([NewTopic(topic, 1, config={"max.message.bytes": str(topic_limit)})])[topic].result(30)
    with monkeypatch.context() as patched, Store(site.path) as store:
        patched.setattr(limits, "MAX_NAME_BYTES", size)
        for name in (long, "s"):
            store.stream(name, SENSORS).append(ROWS[:1000], np.arange(1000))
            store[name].fit_baseline(name)
        store.stream("old", [long])
    with Store(site.path) as store:
        store.stream("old", [long, "new"]).append([1, 2], sensors=["new", long])
        for name in (long, "s"):
            store.stream(name).fit_baseline(name)
            store[name].watch(name)
    rows = [[each["values"][name] for name in SENSORS] for each in messages(1000, 1150, range(1100, 1200))]
    for name in (long, "s"):
        site.send([msgpack.packb({"times": list(range(1000, 1150)), "rows": rows})], name)
    with site.ingester() as ingester:
        step_until(ingester, lambda: ingester.totals.rows == 300 and not unsent(site))
    found = [json.loads(each.value()) for each in read_topic(site.connection, topic, timeout=30)]
    assert {(each["stream"], each["baseline"]) for each in found} == {("x" * 60 + "...",) * 2, ("s", "s")}

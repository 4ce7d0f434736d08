"""Rejected messages reach the dead-letter topic before their offsets are stored, and leave nothing else behind."""

import time
from threading import Event

import msgpack
import pytest
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource

from tests.ingest.marks import on_broker
from tests.kafka.ingesting import numbered, step_until
from zoomsvd_stream.consumers.ingest.apply import Totals
from zoomsvd_stream.kafka.topics import ensure_topics


@on_broker
def test_a_dead_letter_keeps_the_record_and_gains_connects_headers(site):
    bad, stamp = {"time": 2, "values": ["warm"]}, time.time_ns() // 10**6 - 5000
    site.send(numbered([1]))
    site.send([bad], headers=[("trace", b"\xff"), ("empty", None)], timestamp=stamp)
    site.send(numbered([3]))
    assert site.backfill() == Totals(3, 2, 1, 0, 0)
    assert site.numbers() == [1, 3]
    (letter,) = site.dead_letters()
    assert (letter.key(), letter.value()) == (b"s", msgpack.packb(bad))
    cause = b"$.values[0]: need a number, found text"
    assert dict(letter.headers()) == {
        "trace": b"\xff",
        "empty": None,
        "__connect.errors.topic": site.topic.encode(),
        "__connect.errors.partition": b"0",
        "__connect.errors.offset": b"1",
        "__connect.errors.connector.name": site.connection.prefix.encode(),
        "__connect.errors.task.id": b"0",
        "__connect.errors.stage": b"VALUE_CONVERTER",
        "__connect.errors.class.name": b"zoomsvd_stream",
        "__connect.errors.exception.class.name": b"BadRowError",
        "__connect.errors.exception.message": cause,
        "__connect.errors.exception.stacktrace": b"BadRowError: " + cause,
        "zoomsvd_code": b"bad_row",
        "zoomsvd_timestamp": b"%d" % stamp,
    }


def test_a_rejected_message_creates_no_stream_and_adds_no_sensor(site):
    bad = [
        {"stream": "other", "values": ["x"]},
        {"stream": "", "values": [1]},
        {"values": {"b": 1, "c": "x"}},
        {"rows": [[1, 2]], "sensors": ["b", "b"]},
        {"values": {f"n{number}": 1 for number in range(2048)}},
        {"times": [5, time.time() + 25 * 3600], "rows": [[1], [2]], "sensors": ["b"]},
        [1, 2],
        [3, 4],
    ]
    site.send([{"time": 1, "values": {"a": 1}}, *bad, {"time": time.time() + 23 * 3600, "values": [2]}])
    site.backfill()
    assert {name: list(info.sensors) for name, info in site.streams().items()} == {"s": ["a"]}
    assert site.numbers() == [1, 2]
    assert [letter.value() for letter in site.dead_letters()] == list(map(msgpack.packb, bad))
    assert site.partition_info().rejected == len(bad)


def test_a_flood_is_forwarded_whole_and_logged_in_summary(site, caplog):
    site.send([b"\xc1"] * 3000)
    with site.ingester() as ingester:
        step_until(ingester, lambda: ingester.totals.rejected == 3000)
        for count in range(3001, 3006):
            site.send([b"\xc1"])
            step_until(ingester, lambda: ingester.totals.rejected == count)  # noqa: B023
    assert len(site.dead_letters()) == 3005
    lines = [line for line in caplog.messages if line.startswith("rejected ")]
    assert len(lines) <= 3
    assert sum(int(line.split()[1].replace(",", "")) for line in lines) == 3005


@on_broker
def test_a_header_whose_name_is_not_text_does_not_stop_the_stream(site):
    site.send([b"\xc1"], headers=[(b"\xff", b"1")])
    assert site.backfill().rejected == len(site.dead_letters()) == 1


@pytest.mark.real_broker
@on_broker
def test_a_letter_too_large_for_the_topic_is_cut_and_marked(site):
    ensure_topics(site.connection, [site.connection.dead_topic], Event(), config={"max.message.bytes": "50000"})
    values = [b"\xc1" * size for size in (10, 100_000, 17 * 2**20, 30_000, 30_000)]
    site.send(values)
    assert site.backfill().rejected == 5
    letters = site.dead_letters()
    assert [dict(letter.headers()).get("zoomsvd_cut") for letter in letters] == [
        None,
        b"100000",
        b"17825792",
        None,
        None,
    ]
    assert all(10 <= len(letter.value()) <= 50_000 for letter in letters)
    assert dict(letters[2].headers())["zoomsvd_code"] == b"too_large"


@pytest.mark.real_broker
@on_broker
def test_the_offset_waits_while_the_dead_letter_topic_refuses(site, caplog):
    topic = site.connection.dead_topic
    ensure_topics(site.connection, [topic], Event(), config={"max.message.bytes": "100"})
    site.send([b"bad", *numbered([1])])
    with site.ingester() as ingester:
        step_until(ingester, lambda: "does not take a rejected message" in caplog.text)
        assert (site.streams(), site.scanned()) == ({}, [])
        entry = ConfigEntry("max.message.bytes", "100000", incremental_operation=AlterConfigOpType.SET)
        admin = site.connection.admin()
        for answer in admin.incremental_alter_configs(
            [ConfigResource("topic", topic, incremental_configs=[entry])]
        ).values():
            answer.result(30)
        step_until(ingester, lambda: ingester.totals.rows == 1)
    assert [letter.value() for letter in site.dead_letters()] == [b"bad"]

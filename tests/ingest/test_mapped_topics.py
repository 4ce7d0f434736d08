"""Topics that need the mapping's flags, from Kafka to the store: with the flags, without them, and rebuilt."""

import json
import logging
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.ingest.rebuilds import _letters_in_memory, rebuild  # noqa: F401
from tests.kafka.ingesting import LOSSLESS, causes
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.ingest import admission
from zoomsvd_stream.consumers.ingest.misreadings import log_once, shape_findings

T = 1_600_000_000
TAG_FLAGS = "--sensor-from tag --value-field value --quality-field quality --good 192"
TAGS = replace(LOSSLESS, sensor_from=("tag",), value_field="value", quality_field="quality", good=("192",))
TIME_FIRST = {"time_field": "0", "values_from": ".", "ignore": ("s0",)}
NAN = np.nan


@pytest.fixture(autouse=True)
def _nothing_logged_yet(monkeypatch):
    monkeypatch.setattr(log_once, "_logged", set())


def tag(name, value, second, quality=192):
    return json.dumps({"tag": name, "value": value, "ts": (T + second) * 1000, "quality": quality}).encode()


READINGS = [tag("a", 1, 0), tag("b", 10, 0.5), tag("a", 2, 2), tag("b", 0, 3, quality=0), tag("a", 3, 4.25)]


def stored(site, stream="s"):
    with Store(site.path) as store:
        found = store[stream].reconstruct(fill=False)
        return (found.times.astype("M8[ms]").astype(int) / 1000 - T).tolist(), found.rows


def warnings_of(site, stream="s"):
    with Store(site.path) as store:
        found = store[stream].describe().warnings
        return {each.code: each.message for each in found if each.code in ("skipped", "unmapped")}


def test_tags_become_rows_on_an_interval_and_the_log_says_so(site, caplog):
    site.send(READINGS)
    site.backfill(mapping=TAGS)
    times, rows = stored(site)
    assert times == [0, 1, 2, 3, 4]
    assert_array_equal(rows, [[1, 10], [1, 10], [2, 10], [2, NAN], [3, NAN]])
    assert warnings_of(site) == {}
    assert "the stream 's' is made of single readings, so it gets an interval of 1s" in caplog.text
    assert "readings of the quality 0 are gaps" in caplog.text


@pytest.mark.parametrize(("interval", "times"), [("none", [0, 0.5, 2, 3, 4.25]), ("2s", [0, 2, 4])])
def test_a_pattern_gives_another_interval_or_none(site, interval, times):
    site.send(READINGS)
    patterns = ("other", (("interval", "1m"),)), ("s*", (("interval", interval),)), ("*", (("interval", "1h"),))
    site.backfill(mapping=replace(TAGS, streams=patterns))
    assert stored(site)[0] == times


def test_a_rebuild_with_the_flags_mends_the_rows_and_clears_the_warning(site):
    site.send(READINGS)
    site.backfill()
    assert TAG_FLAGS in warnings_of(site)["unmapped"]
    rebuild(site)
    assert TAG_FLAGS in warnings_of(site)["unmapped"]

    own = tuple((name, value) for name, value in TAGS.as_flags().items() if name != "topics")
    by_topic = replace(LOSSLESS, topics=((site.topic, own),))
    assert rebuild(site, "s", by_topic, interval="1s").lost_sensors == ["value", "quality"]
    assert (stored(site)[0], warnings_of(site)) == ([0, 1, 2, 3, 4], {})

    with Store(site.path) as store:
        store["s"].erase(T + 2, T + 3, ["a"])
    before = stored(site)
    assert rebuild(site, "s", by_topic).n_lost == 0  # though no reading has the time of the row at 1 s
    assert_array_equal(stored(site)[1], before[1])
    assert_array_equal(before[1][:, 0], [1, 1, NAN, 3])


def metric(name, /, **tags):
    return {"name": name, "tags": tags, "fields": {"reads": 1}, "time": T}


@pytest.mark.parametrize(
    ("values", "flags", "code", "cure", "cured_by"),
    [
        ([{"time": T, "a": "1.5", "b": 1}], {}, "skipped", "--values-from .", {"values_from": "."}),
        ([{"time": T, "seq": 1, "data": {"a": 1}}], {}, "skipped", "--values-from data", {"values_from": "data"}),
        ([{"time": T, "values": [1], "seq": 5}], {}, "skipped", "--ignore", {"ignore": ("seq",)}),
        ([{"time": T, "ts": 21.5, "a": 1}], {}, "skipped", "--values-from .", {"values_from": "."}),
        ([{"time": T, "d": {"a": 1, "b": [1]}}], {"values_from": "d"}, "skipped", "--ignore", {"ignore": ("d.b",)}),
        ([{"op": "c", "ts_ms": 5, "after": {"time": T, "a": 1}}], {}, "unmapped", "--records-from after",
         {"records_from": "after"}),
        ([{"time": T, "qos": 0, "payload": '{"a": -1}'}], {}, "skipped", "sent as text", {"ignore": ("payload",)}),
        ([{"time": T, "a": 0, "axes": "[1.5, 2]"}], {}, "skipped", "sent as text", {"ignore": ("axes",)}),
        ([{"time": T, "a": 0, "temp": "20.1C"}], {}, "skipped", "--ignore", {"ignore": ("temp",)}),
        *(([{"time": T, "a": 0, "b": text}], {}, "skipped", "--ignore", {"ignore": ("b",)})
          for text in ("20kW", "5V", "-3C", "12m3/h", "60dB")),
        *(([[time, 1.5, 2]], {}, "unmapped", "--time-field 0", TIME_FIRST) for time in (T + 0.5, T * 1000, T * 10**9)),
        ([[T, 1.5]], {"time_field": "0"}, "unmapped", "--values-from . alone", {"values_from": "."}),
        ([[T, 1.5]], {}, "unmapped", "--values-from . alone", {"values_from": "."}),
        ([{"Timestamp": T, "a": 1}], {}, "unmapped", "--time-field Timestamp", {"time_field": "Timestamp"}),
        ([{"time": T, "device_id": 1, "a": 1}], {}, "unmapped", "--stream-from device_id", {"ignore": ("device_id",)}),
        ([{"time": T, "device": name, "a": 1} for name in "pq"], {}, "unmapped", "--stream-from device",
         {"sensor_from": ("device",)}),
        ([metric("diskio", name=name) for name in "pq"], {}, "unmapped", "--stream-from tags.name",
         {"sensor_from": ("tags.name",)}),
        ([{"time": T, "tag": "a", "value": "1"}], {"values_from": "."}, "unmapped", "--sensor-from tag",
         {"sensor_from": ("tag",)}),
        (READINGS, {"sensor_from": ("tag",), "value_field": "value"}, "unmapped", "--quality-field quality",
         {"quality_field": "quality", "good": ("192",)}),
    ],
)  # fmt: skip
def test_a_misreading_is_logged_and_warned_of_until_a_flag_cures_it(site, caplog, values, flags, code, cure, cured_by):
    site.send(values)
    site.backfill(mapping=replace(LOSSLESS, **flags))
    assert cure in warnings_of(site)[code]
    assert any(cure in text and text.startswith(code) for text in caplog.messages)
    site.path = site.path.with_name("cured")
    assert site.backfill(mapping=replace(LOSSLESS, **flags, **cured_by)).rejected == 0
    assert warnings_of(site) == {}


def test_clean_messages_are_not_warned_of(site):
    site.send([{"time": T + row, "device": "p", "state": state, "a": 1} for row, state in enumerate(["on", "off"])])
    site.send([{"time": T, "timestamp": T, "a": 1, "at": "2020-01-01", "ip": "10.0.0.1", "labels": {"site": "x"}}], "t")
    site.send([metric("diskio", cpu="0"), metric("mem") | {"fields": {"used": 1}}], "u")
    site.send([{"times": [T, T + 1], "rows": [[1], [2]]}], "6f1c2a7e-0b52-4c1e-9d0a-3b7f5e8c1a24")
    site.send(
        [{"time": T, "a": 1, "guid": "{12-34}", "path": "[default]a/b[1]", "line": "2B", "errors": '{"a": "b"}'}], "v"
    )
    site.send([{"time": T, "a": 1, "shift": "2nd", "hash": "40ef", "bay": "3A", "batch": "20x4"}], "w")
    site.send([[5e8, T], [3e10, 1], [None, 1]], "x")
    site.backfill()
    assert [warnings_of(site, stream) for stream in site.streams()] == [{}] * 7


def test_a_time_first_in_a_list_is_a_value_as_released_unless_flags_say_otherwise(site):
    site.send([[T, 1.5, 2]])
    site.backfill()
    assert_array_equal(stored(site)[1], [[T, 1.5, 2]])
    site.path = site.path.with_name("cured")
    site.backfill(mapping=replace(LOSSLESS, **TIME_FIRST))
    times, rows = stored(site)
    assert (times, rows.tolist()) == ([0], [[1.5, 2]])


def in_turns(label):
    return [{"time": T + row, label: "pq"[row % 2], "a": row} for row in range(12)]


@pytest.mark.parametrize(
    ("values", "flags", "label"),
    [
        (in_turns("well"), {}, "well"),
        (in_turns("device"), {}, "device"),
        ([{"time": T + row // 2, "well": "pqqp"[row % 4], "a": 1} for row in range(12)], {}, "well"),
        ([metric("diskio", disk="pq"[row % 2]) | {"time": T + row} for row in range(12)], {}, "tags.disk"),
        ([{"ts": T + row, "well": "pq"[row % 2], "tag": name, "value": 1} for row in range(12) for name in "abc"],
         {"sensor_from": ("tag",), "value_field": "value"}, "well"),
    ],
)  # fmt: skip
def test_series_that_take_turns_are_noticed_with_one_message_a_commit(site, values, flags, label):
    with site.ingester(mapping=replace(LOSSLESS, **flags)) as ingester:
        for n_sent, value in enumerate(values, 1):
            site.send([value])
            while ingester.totals.messages < n_sent:
                ingester.step()
    assert f"Add --stream-from {label} " in warnings_of(site)["unmapped"]
    for number, cure in enumerate([{"stream_from": (label,)}, {"ignore": (label,)}]):
        site.path = site.path.with_name(f"cured-{number}")
        site.backfill(mapping=replace(LOSSLESS, **flags, **cure))
        assert not any(warnings_of(site, stream) for stream in site.streams())


def test_labels_that_only_describe_readings_are_not_taken_for_series(site):
    levels = np.random.default_rng(0).choice(list("abcdefgh"), 96).tolist()
    site.send(
        {"time": T + row, "id": f"m{row}", "recipe": "pq"[row // 6 % 2], "state": "pq"[row % 2], "grade": level, "a": 1}
        for row, level in enumerate(levels)
    )
    site.backfill()
    assert warnings_of(site) == {}


@pytest.mark.parametrize(
    ("key", "cure"),
    [
        (b"\0\0\0\x07", "--key-format int"),
        (b"\0\0\0\0\x04\x0cpump-1", "--schema-registry"),
        (b'{"schema":null,"payload":"p"}', "--key-format connect"),
    ],
)
def test_a_key_that_is_not_a_name_is_warned_of(site, key, cure):
    site.send([[1], [2]], key)
    site.backfill()
    assert cure in warnings_of(site, key.decode())["unmapped"]


def test_a_key_is_taken_for_random_until_it_comes_again(site, caplog):
    keys = ["F2B93620", "2F0E6700", "EFC71926"]
    for key in keys:
        site.send([[1]], key)
    site.backfill()
    assert "--stream NAME" in caplog.text
    site.send([[2]], keys[0])
    site.backfill()
    assert ["unmapped" in warnings_of(site, key) for key in keys] == [False, True, True]


def test_a_dead_letter_names_the_flags_that_would_read_it(site):
    site.send([{"time": T, "data": {"a": 1}}, b"[" + b",".join(READINGS) + b"]", [{"a": 1}]])
    site.send([[1]], b"\0\0\0\xc8")
    site.backfill()
    cures = ["--values-from data", TAG_FLAGS, "--records-from .", "--key-format int"]
    assert [cure in cause for cure, cause in zip(cures, causes(site), strict=True)] == [True] * 4


def test_advice_is_given_though_another_thread_clears_the_shapes_that_are_known(site, monkeypatch):
    class ClearedAtOnce(dict):
        def __setitem__(self, shape, finding):
            pass

    monkeypatch.setattr(shape_findings, "_findings_by_shape", ClearedAtOnce())
    site.send([{"time": T, "data": {"a": 1}}])
    site.backfill()
    assert "--values-from data" in causes(site)[0]


def test_a_message_is_charged_for_the_rows_that_its_readings_are_held_for(site, monkeypatch):
    monkeypatch.setattr(admission, "MAX_MESSAGE_CELLS", 5000)
    hourly = b"[" + b",".join(tag("a", 1, 3600 * hour) for hour in range(3)) + b"]"
    site.send([tag("a", 1, 0), hourly, tag("a", 2, 1)])
    site.backfill(mapping=TAGS)
    assert stored(site)[0] == [0, 1]
    assert ["7,201 cells, over the limit of 5,000" in cause for cause in causes(site)] == [True]


def test_settings_that_clash_reject_their_stream_alone(site, caplog):
    patterns = ("s*", (("keep", "9d"),)), ("*x", (("keep_summaries", "1d"),))
    site.send([[1]], "sx")
    site.send([[1]], "s")
    with caplog.at_level(logging.ERROR):
        site.backfill(mapping=replace(LOSSLESS, streams=patterns))
    assert list(site.streams()) == ["s"]
    assert "is shorter than keep='9d'" in causes(site)[0]

"""The mapping's flags in the compiled decoder, against readings written out by hand."""

import json
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import msgpack
import pytest

from tests.ext.mapping_fuzzer import check_seed
from tests.ext.messages import RECORD_TIME, decode, message, readings_of
from zoomsvd_stream._ext.decode.contract import BAD, Conversions
from zoomsvd_stream.consumers.ingest.local_times import ZoneClock
from zoomsvd_stream.times import to_nanoseconds

T = 1_772_366_400
TAGS = {"sensor_from": ("tag",), "value_field": "v"}
QUALITY = {"quality_field": "q", "good": ("192", "true", "OK")}


def as_json(value):
    return json.dumps(value).encode()


def read(value, **flags):
    """As "stream sensor seconds-after-T value"."""
    decoded = decode(message(value, b"key"), **flags)
    assert decoded.errors == {}
    return [
        f"{stream} {sensor} {'kafka' if at == RECORD_TIME * 10**6 else at // 10**9 - T} {value}"
        for stream, at, sensor, value in readings_of(decoded)
    ]


@pytest.mark.parametrize("encode", [msgpack.packb, as_json])
@pytest.mark.parametrize("has_interval", [False, True])
@pytest.mark.parametrize(
    ("value", "flags", "expected"),
    [
        ({"tag": "a", "v": "1.5", "ts": T, "seq": 9}, TAGS, ["key a 0 1.5"]),
        ({"tag": 7, "v": True}, TAGS, ["key 7 kafka 1.0"]),
        ({"tag": "a", "v": {"x": 1, "y": {"z": "2"}}, "ts": T}, TAGS, ["key a/x 0 1.0", "key a/y.z 0 2.0"]),
        *[({"tag": "a", "v": nothing}, TAGS, []) for nothing in (None, "", "RUNNING")],
        *[({"tag": "a", "v": 1, "q": good, "ts": T}, TAGS | QUALITY, ["key a 0 1.0"])
          for good in (192.0, "192", True, None)],
        *[({"tag": "a", "v": 1, "q": bad, "ts": T}, TAGS | QUALITY, ["key a 0 bad"]) for bad in (1, "ok", False)],
        *[({"tag": "a", **v, "q": 0, "ts": T}, TAGS | QUALITY, ["key a 0 bad"])
          for v in ({}, {"v": None}, {"v": "n/a"})],
        ({"values": [1, 2], "q": 0, "ts": T}, QUALITY, ["key s0 0 bad", "key s1 0 bad"]),
        ({"tag": "a", "value": 1, "ts": T}, {"sensor_from": ("tag",)}, ["key a 0 1.0"]),
        ({"tag": "a", "temp": 1, "ts": T}, {"sensor_from": ("tag",)}, ["key a/temp 0 1.0"]),
        ({"tag": "a", "value": 1, "max": 2, "ts": T}, {"sensor_from": ("@topic", "no", "tag")},
         ["key topic/a/max 0 2.0", "key topic/a/value 0 1.0"]),
        ({"name": "diskio", "tags": {"name": "sda", "host": "h"}, "fields": {"reads": 1}, "time": T},
         {"stream_from": ("host",), "sensor_from": ("name", "tags.name")}, ["h diskio/sda/reads 0 1.0"]),
        ({"a.b": {"x": 1}, "a": {"b": {"x": 2}}, "ts": T}, {"values_from": "a.b"}, ["key x 0 1.0"]),
        ({"a": {"b": {"c": {"x": 2}}}, "a.b": {"c": {"x": 1}}, "ts": T}, {"values_from": "a.b.c"}, ["key x 0 1.0"]),
        ({"d": {"ts": T, "x": 1}}, {"values_from": "d"}, ["key x 0 1.0"]),
        ({"d": {"ts": 40.5}, "time": T}, {"values_from": "d"}, ["key ts 0 40.5"]),
        ({"d": [1, "2"], "time": T}, {"values_from": "d"}, ["key s0 0 1.0", "key s1 0 2.0"]),
        ({"meta": {"at": str(T), "id": 4}, "x": "1"},
         {"values_from": ".", "time_field": "meta.at", "stream_from": ("meta.id",)}, ["4 x 0 1.0"]),
        ({"x": 1, "seq": 2, "m": {"y": 3, "z": 4}, "n": {"y": 5}, "ts": T},
         {"values_from": ".", "ignore": ("s*q", "m.y", "n")}, ["key m.z 0 4.0", "key x 0 1.0"]),
        ({"tag": "diag/x", "v": [1]}, TAGS | {"ignore": ("diag/*",)}, []),
        ({"after": {"x": 1}, "ts": T, "lsn": 5}, {"records_from": "after"}, ["key x 0 1.0"]),
        *[({"after": nothing}, {"records_from": "after"}, []) for nothing in (None, [])],
        ({"ts": T, "ds": [{"id": "p", "rs": [{"x": 1}, {"x": 2, "time": T + 1}]},
                          {"id": "q"}, {"id": "r", "rs": {"x": 3}}]},
         {"records_from": "ds.rs", "stream_from": ("id",)}, ["p x 0 1.0", "p x 1 2.0", "r x 0 3.0"]),
        ({"tag": "a", "points": [[T, 1], [T + 1, 2]]},
         {"records_from": "points", "sensor_from": ("tag",), "time_field": "0", "value_field": "1"},
         ["key a 0 1.0", "key a 1 2.0"]),
        ({"ts": T, "m": {"a": {"v": 1, "ts": T + 1}, "g": {"b": {"v": 2, "q": 0}}, "c": 3}},
         {"values_from": "m", "value_field": "v", **QUALITY}, ["key c 0 3.0", "key g.b 0 bad", "key a 1 1.0"]),
        ([{"tag": "a", "v": 1}, {"tag": "b", "v": 2}], TAGS, ["key a kafka 1.0", "key b kafka 2.0"]),
        (1.5, {"stream": "s", "sensor_from": ("@key",), "value_field": "."}, ["s key kafka 1.5"]),
        ([1], {"stream_from": ("@topic", "@key")}, ["topic/key s0 kafka 1.0"]),
        # These need no flags.
        ([{"ts": T, "x": 1}, {"ts": T + 1, "values": {"x": "2", "state": "ok"}}], {}, ["key x 0 1.0", "key x 1 2.0"]),
        ({"time": f"{T}000", "x": 1}, {}, ["key x 0 1.0"]),
    ],
)  # fmt: skip
def test_readings_are_found(encode, has_interval, value, flags, expected):
    assert read(encode(value), **flags, has_interval=lambda name, single: has_interval) == expected


def test_lines_and_a_log_shippers_json():
    lines = b'{"@timestamp":%d,"a":nan,"b":-nan,"@timestamp":"x","c":1}\r\n{"ts":%d,"a":inf,"b":-inf}\n' % (T, T + 1)
    assert read(lines) == ["key c 0 1.0", "key a 1 inf", "key b 1 -inf"]


@pytest.mark.parametrize(("text", "number"), [(b"5", 5.0), (b" -2.5e1\n", -25.0), (b'"7"', 7.0), (b"true", 1.0)])
def test_a_bare_number_in_text_is_not_taken_for_msgpack(text, number):
    assert read(text, value_field=".") == [f"key value kafka {number}"]


@pytest.mark.parametrize(
    ("value", "flags", "cause"),
    [
        ({"v": 1}, TAGS, "$: none of the fields that --sensor-from names is there"),
        ({"tag": "a", "value": 1}, TAGS, "$.v: the entry that --value-field names is missing"),
        ({"tag": "a", "v": [1]}, TAGS, "$: its only numbers would be skipped"),
        ({"tag": "a", "v": "1,5"}, TAGS, "$: its only numbers would be skipped"),
        ({"tag": "a", "v": 1, "q": {}}, TAGS | QUALITY, "$.q: need text, a number or a boolean for the quality"),
        ([{"tag": "a", "v": 1}, {"tag": 0.5}], TAGS, "sensor's name, found a float (in the message's record 2)"),
        ({"a": 1}, {"records_from": "b.c"}, "$.b.c: the entry that --records-from names is missing"),
        ({"a": 1}, {"records_from": "a"}, "$: need a map for each record"),
        ({"a": 1}, {"values_from": "b"}, "$.b: the entry that --values-from names is missing"),
        ({"a.b": 1, "a": {"b": 2}}, {"values_from": "."}, "the sensor 'a.b' is named twice"),
        ({"values": [1], "sensors": ["a"]}, {"ignore": ("a",)}, "cannot take a column out of rows that are lists"),
        ({"values": {"a": 1, "b": "x"}}, {}, "$.values['b']: need a number, found text"),
        ([{"x": 1}], {}, "$: in a list of rows, each needs a time"),
        ([{"ts": T, "x": 1, "y": "2"}], {}, "$: in a list of rows, there are numbers that would not be stored"),
        ([{"ts": T, "tag": "a", "value": 1}], {}, "$: the list seems to hold tags and their values"),
        ({"d": {"m": {str(n): 1 for n in range(2049)}}}, {"values_from": "d"}, "2,049 sensors, over the limit"),
        ({"tag": "n" * 1000, "r": [{"v": 1}] * 1000}, TAGS | {"records_from": "r"}, "the message grows too much"),
        ({"d": dict.fromkeys(map(str, range(999)), 1), "r": [{}] * 999},
         {"records_from": "r", "values_from": "d"}, "grows"),
        (b'{"r":' + b"[" * 40 + b"]" * 40 + b"}", {"records_from": "r"}, "levels of nesting, over the limit of 32"),
        (b"\x81\xa1a" * 40 + b"\x01", {"values_from": "."}, "levels of nesting, over the limit of 32"),
    ],
)  # fmt: skip
def test_what_the_flags_do_not_fit_is_rejected_whole(value, flags, cause):
    decoded = decode(message(value), **flags)
    assert decoded.runs == []
    assert cause in str(decoded.errors[0])


def test_a_long_list_does_not_search_its_outer_entries_for_each_record():
    """Quadratic work would take hours, so no clock is needed."""
    value = {"r": [{"tag": "a", "v": 1.5}] * 300_000, "device": "p", "ts": T}
    flags = TAGS | {"records_from": "r", "stream_from": ("device",), "has_interval": lambda name, single: single}
    (run,) = decode(message(value), **flags).runs
    assert (run.stream, run.sensors, run.values.shape) == ("p", ("a",), (300_000,))


@pytest.mark.parametrize(
    ("text", "sent", "expected", "n_guessed"),
    [
        ("2025-01-15 12:00:00.5", None, "2025-01-15T11:00:00.5Z", 0),
        ("20250715T1200", None, "2025-07-15T10:00Z", 0),
        ("2025-07-15T12:00:00Z", None, "2025-07-15T12:00Z", 0),
        ("2025-07-15T12:00-03", None, "2025-07-15T15:00Z", 0),
        ("2025-10-26T02:30:00", "2025-10-26T00:31Z", "2025-10-26T00:30Z", 0),
        ("2025-10-26T02:30:00", "2025-10-26T01:31Z", "2025-10-26T01:30Z", 0),
        ("2025-10-26T02:30:00", "2025-11-01T00:00Z", "2025-10-26T00:30Z", 1),
    ],
)
def test_a_time_without_a_zone_is_local(text, sent, expected, n_guessed):
    stamp = to_nanoseconds(sent) // 10**6 if sent else int(time.time() * 1000)
    decoded = decode(message({"time": text, "x": 1}, timestamp=stamp), local_clock=ZoneClock("Europe/Berlin"))
    assert (decoded.runs[0].times[0], decoded.n_guessed_times) == (to_nanoseconds(expected), n_guessed)


def test_a_time_that_the_clocks_skipped_is_rejected():
    decoded = decode(message({"time": "2025-03-30 02:30:00", "x": 1}), local_clock=ZoneClock("Europe/Berlin"))
    assert "2025-03-30 02:30 does not exist in Europe/Berlin" in str(decoded.errors[0])


def test_converted_messages_mix_with_others_in_one_batch():
    readings = [["named", 5, {"a": 1.5, "b": BAD, "c": "an array", "seq": 1}], [None, None, {"a": 2}]]
    conversions = Conversions(
        {0: as_json({"ts": T, "x": 1})}, {1: msgpack.packb(readings)}, {1: b"new"}, {2: ValueError("unread")}
    )
    sent = [message(value, b"key") for value in (b"?", b"?", [1], {"ts": T, "x": 2})]
    decoded = decode(*sent, conversions=conversions, ignore=("seq",), has_interval=lambda name, single: single)
    assert readings_of(decoded) == [
        ("key", T * 10**9, "x", 1),
        ("key", T * 10**9, "x", 2),
        ("named", 5, "a", 1.5),
        ("named", 5, "b", "bad"),
        ("new", RECORD_TIME * 10**6, "a", 2),
    ]
    assert [run.columns is None for run in decoded.runs] == [True, False, False]
    assert (list(decoded.errors), decoded.skipped_field) == ([2], "c")


def test_readings_in_random_shapes_are_found_again():
    tally = Counter()
    for seed in range(250):
        check_seed(seed, tally)
    assert (len(tally), min(tally.values()) > 200) == (3, True)


MANY_TAGS = """
from tests.ext.messages import decode, message, readings_of

decoded = decode(*(message({"tag": f"t{n}", "v": n}, b"s") for n in range(5000)), sensor_from=("tag",))
assert decoded.errors == {}
assert {sensor: value for *_, sensor, value in readings_of(decoded)} == {f"t{n}": n for n in range(5000)}
del decoded
"""


def test_tags_with_a_lone_value_stay_within_the_table_of_sensors():
    """Each takes two numbers, as "t7/v" and as "t7". Python's development mode aborts on a write past a buffer."""
    command = [sys.executable, "-X", "dev", "-c", MANY_TAGS]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

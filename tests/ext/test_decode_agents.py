"""Flat maps, Telegraf, Fluent Bit and JSON, against values written out by hand. tests/fuzz covers the odd cases."""

import json
import random
import subprocess
import sys

import msgpack
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.ext.messages import RECORD_TIME, decode, message
from zoomsvd_stream._ext.decode.contract import Suspicion

NOON = 1_772_366_400  # 2026-03-01T12:00:00Z


def metric(name, host, **fields):
    return {"name": name, "time": msgpack.Timestamp(NOON, 5), "tags": {"host": host}, "fields": fields}


def read(value, **flags):
    decoded = decode(message(value, b"key"), **flags)
    assert decoded.errors == {}
    rows = [
        (run.stream, time, dict(zip(run.sensors, row, strict=True)))
        for run in decoded.runs
        for time, row in zip(run.times.tolist(), run.values.tolist(), strict=True)
    ]
    return rows, decoded.n_skipped_fields


@pytest.mark.parametrize("encode", [msgpack.packb, lambda value: json.dumps(value).encode()])
@pytest.mark.parametrize(
    ("value", "flags", "stream", "time", "n_skipped"),
    [
        ({"temp": 20.5, "ts": NOON * 1000, "on": True}, {}, "key", NOON * 10**9, 0),
        ({"temp": 20.5, "on": 1}, {}, "key", RECORD_TIME * 10**6, 0),
        ({"@timestamp": 0.25, "temp": 20.5, "on": 1, "log": "x", "k8s": {"n": 1}}, {}, "key", 25 * 10**7, 2),
        ({"@timestamp": 5, "time": "2026-03-01T13:00+01:00", "temp": 20.5, "on": 1}, {}, "key", NOON * 10**9, 1),
        ({"stream": "fan", "timestamp": NOON * 10**9 + 1, "temp": 20.5, "on": 1}, {}, "fan", NOON * 10**9 + 1, 0),
        ({"at": NOON, "temp": 20.5, "on": 1}, {"time_field": "at"}, "key", NOON * 10**9, 0),
        ({"ts": 1, "id": 7, "site": "ö", "temp": 20.5, "on": 1}, {"stream_from": ("site", "x", "id")}, "ö/7", 10**9, 0),
        ({"name": "m", "timestamp": 1, "fields": {"temp": 20.5, "on": True, "state": "ok"}}, {}, "key", 10**9, 1),
    ],
)  # fmt: skip
def test_a_map_of_fields_is_a_row(encode, value, flags, stream, time, n_skipped):
    assert read(encode(value), **flags) == ([(stream, time, {"temp": 20.5, "on": 1})], n_skipped)


def test_telegrafs_batches_go_to_the_streams_that_their_tags_name():
    metrics = [metric("cpu", "a", idle=90), metric("system", "a", uptime="2 days"), metric("cpu", "b", idle=80)]
    as_json = [each | {"time": NOON * 10**9 + 5} for each in metrics]
    expected = [("cpu/a", NOON * 10**9 + 5, {"idle": 90}), ("cpu/b", NOON * 10**9 + 5, {"idle": 80})], 1
    for value in (
        b"".join(map(msgpack.packb, metrics)),
        json.dumps({"metrics": as_json}).encode(),
        "".join(f"{json.dumps(each)}\n" for each in as_json).encode(),
    ):
        assert read(value, stream_from=("name", "host")) == expected


def test_metrics_that_share_a_sensor_are_noticed_but_not_tags_in_another_order():
    def is_mixed(*metrics):
        return any(doubts & Suspicion.MIXED_SERIES for _, doubts, *_ in decode(*map(message, metrics)).doubts())

    same = [metric("cpu", "a", idle=1) | {"tags": dict(tags)} for tags in (["ab", "cd"], ["cd", "ab"])]
    assert not is_mixed(*same)
    assert not is_mixed(*same, metric("mem", "a", used=1), *same)
    assert is_mixed(*same, metric("mem", "a", used=1), metric("cpu", "b", idle=1))


@pytest.mark.parametrize(
    ("value", "flags", "cause"),
    [
        ({"time": 1, "temp": "20.1"}, {}, "$: need the entry values, the entry rows, or entries that are numbers"),
        ({"ts": 1, "a": 1}, {"time_field": "at"}, "$.at: the entry that --time-field names is missing"),
        ({"a": 1}, {"stream_from": ("id",)}, "$: none of the fields that --stream-from names is there"),
        ({"a": 1, "id": 1.5}, {"stream_from": ("id",)}, "$['id']: need text or an integer for the stream's name"),
        (b'{"a": 1, "a": 2}', {}, "$: the sensor 'a' is named twice"),
        (b'{"a": 1}2', {}, "$: more bytes follow the message's end"),
        (b'{"a": 1,}', {}, "$: the message is not valid JSON: need a name in double quotes at byte 8, found '}'"),
        (b'{"a": 1.', {}, "$: the message is not valid JSON: need a digit at byte 8, found the end"),
        (b'{"\\ud800": 1}', {}, "a sensor's name is not UTF-8 text"),
        (b'{"rows": {"dtype": "<f4", "shape": [1, 1], "data": "?"}}', {}, "$.rows: in JSON, data must be base64"),
        (b'{"metrics": [{"a": 1}]}', {}, "$.metrics[0]: need a Telegraf metric"),
        (msgpack.packb(metric("m", "a", x=1)) + msgpack.packb(metric("m", "a", y=1) | {"time": []}), {}, "$.time"),
    ],
)
def test_a_bad_one_is_rejected_whole(value, flags, cause):
    decoded = decode(message(value), **flags)
    assert (decoded.runs, decoded.n_skipped_fields) == ([], 0)
    assert str(decoded.errors[0]).startswith(cause)


@pytest.mark.parametrize(("n_sensors", "most_runs"), [(45, 6), (2048, 200)])
def test_one_sensor_a_message_makes_few_runs_of_bounded_size(n_sensors, most_runs):
    rng = random.Random(0)
    names = [f"sensor-{rng.randrange(n_sensors)}" for _ in range(5000)]
    sent = [message({"time": index, name: index + 0.5}) for index, name in enumerate(names)]
    runs = decode(*sent).runs
    assert len(runs) <= most_runs
    assert sum(run.values.nbytes for run in runs) <= 16 * sum(len(each.value()) for each in sent)
    assert [run.sensors[column] for run in runs for column in np.nonzero(~np.isnan(run.values))[1]] == names
    assert_array_equal(np.concatenate([np.nansum(run.values, axis=1) for run in runs]), np.arange(5000) + 0.5)


UNDER_A_CAP = """
import os, resource
import msgpack
from tests.ext.messages import decode, message
from zoomsvd_stream.errors import ZoomSVDError
from zoomsvd_stream.protocol.messages import unpack_request

MIB = 2**20
values = [
    lambda: bytes(16 * MIB + 1),
    lambda: b"[" * (16 * MIB),
    lambda: b"\\x91" * (16 * MIB),
    lambda: b"\\x81\\xa1a" * (5 * MIB),
    lambda: b"\\xdd\\xff\\xff\\xff\\xff",
    lambda: b"\\xdf\\xff\\xff\\xff\\xff",
    lambda: b"\\x81\\xa1a\\xdb\\xff\\xff\\xff\\xff",
    lambda: b"\\xdd" + (15 * MIB).to_bytes(4) + b"\\x90" * (15 * MIB),
    lambda: b"[" + b"[]," * (5 * MIB) + b"0]",
    lambda: b"[" + b"0," * (7 * MIB) + b"0]",
    lambda: b"{" + b"".join(b'"%d":0,' % number for number in range(300_000)) + b'"a":0}',
    lambda: msgpack.packb({"rows": [[0] * 2048] + [[]] * MIB}),
    lambda: msgpack.packb({"rows": {"dtype": "<f8", "shape": [2**32 - 1, 2048], "data": b""}}),
]
requests = [
    lambda: bytes(MIB + 1),
    lambda: b"[" * MIB,
    lambda: b'{"a":' * (MIB // 5),
    lambda: b"\\x81\\xa1a" * (MIB // 3),
    lambda: b"\\x81\\xa1a\\xdd\\xff\\xff\\xff\\xff",
    lambda: b"\\x81\\xa1a" + (b"\\xdd" + (MIB // 2).to_bytes(4)) * 1000 + bytes(MIB // 2),
    lambda: b'{"k":' + b"9" * (MIB - 9) + b"}",
]
in_use = int(open("/proc/self/statm").read().split()[0]) * os.sysconf("SC_PAGE_SIZE")
resource.setrlimit(resource.RLIMIT_AS, (in_use + 150 * MIB, in_use + 150 * MIB))
for make in values:
    print(decode(message(make())).errors[0].code)
for make in requests:
    try:
        unpack_request(make())
    except ZoomSVDError as error:
        print(error.code)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on address space")
def test_input_past_a_limit_is_refused_with_150_mb_to_spare(pytestconfig):
    done = subprocess.run(
        [sys.executable, "-c", UNDER_A_CAP], cwd=pytestconfig.rootpath, capture_output=True, text=True
    )
    assert done.stderr == ""
    messages = ["too_large"] * 4 + ["bad_row"] * 3 + ["too_large"] * 4 + ["bad_row"] * 2
    assert done.stdout.split() == [*messages, "too_large", *["bad_request"] * 6]

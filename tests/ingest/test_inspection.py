"""What `zoomsvd inspect` makes of a sample, without a broker."""

import json

import numpy as np
import pandas as pd
import pytest
from confluent_kafka import Message
from hypothesis import given
from hypothesis import strategies as st

from zoomsvd_stream.consumers.ingest.advice import as_typed, pacing
from zoomsvd_stream.consumers.ingest.inspection import inspect_sample
from zoomsvd_stream.consumers.ingest.mapping import MessageMapping
from zoomsvd_stream.kafka.topic_sample import TopicSample
from zoomsvd_stream.settings import Settings

T = 1_772_330_400
RNG = np.random.default_rng(0)


def inspected(values, key=b"pump", settings=None, **flags):
    encoded = [value if isinstance(value, bytes) else json.dumps(value).encode() for value in values]
    messages = [
        Message(topic="plant", partition=0, offset=offset, key=key, value=value, timestamp=(1, T * 1000))
        for offset, value in enumerate(encoded)
    ]
    mapping = MessageMapping(Settings.checked(**settings or {}), **flags)
    return inspect_sample(TopicSample(messages, 1, len(messages), False), mapping, settings or {})


def tags(times, name="flow"):
    return [{"tag": name, "value": RNG.normal(), "ts": float(T + time)} for time in times]


def test_clean_rows_need_nothing():
    found = inspected([{"time": T + n, "flow": RNG.normal(), "state": "ok"} for n in range(100)])
    assert (found.flags, found.settings, found.notes, found.skipped) == ({}, {}, [], ["state"])
    assert [(each.name, each.n_rows, each.interval) for each in found.streams] == [("pump", 100, None)]


@pytest.mark.parametrize(
    ("times", "settings"),
    [
        (np.arange(200) * 10 + RNG.uniform(0, 0.9, 200), {"interval": "10s"}),
        (np.arange(200) / 10, {"interval": "100ms"}),
        ((RNG.random(50_000) < 0.02).nonzero()[0], {"interval": "1s"}),
        (-np.arange(20) * 3 * 3600, {"interval": "1h"}),
    ],
)
def test_the_interval_follows_the_readings(times, settings):
    assert inspected(tags(times)).settings == settings


def test_a_sensor_that_is_seldom_heard_gets_a_longer_hold():
    found = inspected(tags(range(500)) + tags(-np.arange(6) * 7200, "setpoint"))
    assert found.settings == {"interval": "1s", "hold": "6h"}


def test_whole_rows_sent_on_change_get_an_interval():
    times = np.cumsum(RNG.choice([1, 60], 100)).tolist()
    assert inspected([{"time": T + time, "on": n % 2} for n, time in enumerate(times)]).settings == {"interval": "1s"}


def test_a_counter_is_told_from_a_tank_that_fills():
    rows = [
        {"time": T + n, "sent": 700 * (n % 60), "kwh": n / 7, "level": n / 9, "setpoint": n // 50, "hour": n % 24}
        for n in range(100)
    ]
    found = inspected(rows)
    assert found.settings == {"counters": ("sent", "kwh")}
    assert any("level only rose" in note for note in found.notes)


def test_the_users_flags_are_kept_and_added_to():
    messages = [{"tag": "flow", "value": n % 3, "raw": 7, "ts": T + n, "quality": 192 * (n != 4)} for n in range(9)]
    found = inspected(messages, settings={"interval": "2s"}, stream="line")
    assert (
        as_typed(found.flags)
        == "--stream line --sensor-from tag --value-field value --quality-field quality --good 192"
    )
    ((name, n_rows, (flow,)),) = [(each.name, each.n_rows, each.sensors) for each in found.streams]
    assert (name, n_rows, flow.n_readings, flow.n_bad, found.skipped) == ("line", 5, 9, 1, ["raw"])

    found = inspected(messages, sensor_from=("tag",), value_field="raw")
    assert (found.flags["value_field"], found.streams[0].sensors[0].min) == ("raw", 7)


def test_what_would_be_rejected_is_counted_by_cause():
    found = inspected([{"time": T, "flow": 1}, b"1,2", b"3,4", {"time": "soon", "flow": 1}])
    assert [each.n_messages for each in found.rejected] == [2, 1]
    assert "CSV" in found.rejected[0].cause


@pytest.mark.parametrize(("value", "key"), [(b"\0\0\0\0\7\x0cpump-1", b"a"), ({"flow": 1}, b"\0\0\0\0\7\x0cpump-1")])
def test_framed_values_or_keys_ask_for_the_registry(value, key):
    assert inspected([value], key).needs == "--schema-registry URL"


@given(st.lists(st.sets(st.integers(0, 300), min_size=1), min_size=1, max_size=3), st.integers(1, 7), st.integers(1, 9))
def test_rows_are_counted_as_pandas_makes_them(sensors, interval, held):
    frame = pd.DataFrame({n: pd.Series(1.0, pd.to_datetime(sorted(own), unit="s")) for n, own in enumerate(sensors)})
    rows = frame.resample(f"{interval}s", origin="epoch").last().ffill(limit=held).dropna(how="all")
    samples = [pacing.SensorSample(np.array(sorted(own)), np.ones(len(own))) for own in sensors]
    assert pacing.count_rows(samples, interval, held * interval) == len(rows)

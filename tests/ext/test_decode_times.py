"""The decoder reads times exactly as times.py does."""

from datetime import datetime

import msgpack
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.ext.messages import RECORD_TIME, decode, message, packed
from zoomsvd_stream.times import EARLIEST, LATEST, to_nanoseconds

EDGES = [sign * edge for sign in (1, -1) for edge in (10**11, 10**14, 10**17, *(LATEST // 10**k for k in (0, 3, 6, 9)))]
near_edges = st.builds(lambda edge, step: max(edge + step, -(2**63)), st.sampled_from(EDGES), st.integers(-3, 3))
integers = st.integers(-(2**63), 2**64 - 1) | near_edges
floats = (
    st.floats()
    | st.builds(lambda number, power: number * 10.0**power, st.floats(-10, 10), st.integers(0, 18))
    | st.builds(lambda whole, part: whole + part, near_edges, st.floats(-1, 1))
)
texts = st.builds(
    lambda moment, between, fraction, zone: moment.isoformat(between, "seconds") + fraction + zone,
    st.datetimes(datetime(1677, 1, 1), datetime(2263, 1, 1)),
    st.sampled_from("T t"),
    st.from_regex(r"([.,][0-9]{0,12})?", fullmatch=True),
    st.from_regex(r"|[Zz ]|[+-][0-2][0-9](:?[0-6][0-9])?", fullmatch=True),
) | st.from_regex(r"(19|20|21)0[0-4]-[01][0-3]-[023][0189]T[02][034]:[056]0:[056]0", fullmatch=True)


def read(time, unit=None, **options):
    decoded = decode(message({"time": time, "values": [1]}, **options), unit=unit)
    return int(decoded.runs[0].times[0]) if decoded.runs else str(decoded.errors[0])


@settings(max_examples=1500)
@given(integers | floats | texts, st.sampled_from([None, "s", "ms", "us", "ns"]))
@example("2026-03-01", None)
@example("20260301T020000Z", None)
@example("2100-02-29T00:00:00", None)
@example("2000-02-29T00:00:00", None)
@example(-1.0000005, None)
@example(True, None)
def test_a_time_is_read_or_refused_as_in_python(time, unit):
    try:
        expected = to_nanoseconds(time, unit)
    except ValueError:
        assert read(time, unit).startswith("$.time: ")
    else:
        assert read(time, unit) == expected


@given(st.integers(-(2**65), 2**65) | st.integers(0, 2**33).map(lambda seconds: seconds * 10**9) | near_edges)
@example(EARLIEST)
@example(EARLIEST - 1)
@example(LATEST)
@example(LATEST + 1)
def test_msgpack_timestamps_are_exact_whatever_the_unit(nanoseconds):
    found = read(msgpack.Timestamp.from_unix_nano(nanoseconds), "ms")
    assert found == nanoseconds if EARLIEST <= nanoseconds <= LATEST else "outside the years" in found


@pytest.mark.parametrize(
    ("time", "expected"),
    [
        (b"\xc9\x00\x00\x00\x04\xff\x00\x00\x00\x02", "2000000000"),
        (b"\xd5\xff\x00\x00", "$.time: the msgpack timestamp is malformed"),
        (b"\xd7\xff" + b"\xff" * 8, "$.time: the msgpack timestamp is malformed"),
        (b"\xd6\x05\x00\x00\x00\x02", "$.time: need a time, found an extension"),
    ],
)
def test_any_extension_head_may_carry_a_timestamp(time, expected):
    decoded = decode(message(b"\x82\xa6values\x91\x01\xa4time" + time))
    assert str(decoded.runs[0].times[0] if decoded.runs else decoded.errors[0]) == expected


def test_a_float32_time_is_refused_where_it_skips_whole_numbers():
    assert read(12.5, use_single_float=True) == 12_500_000_000
    assert "float32 is too coarse" in read(1_700_000_001.0, use_single_float=True)


def test_a_row_without_a_time_takes_the_records():
    assert read(None, "s") == RECORD_TIME * 10**6
    assert read(None, timestamp=-1) == "$: neither the message nor its Kafka record has a time"


def test_the_other_names_of_time_are_not_passed_over():
    for name in ("timestamp", "ts", "@timestamp"):
        runs = decode(message({name: 1, "values": [1]}), message({name: 1, "time": 2, "values": [1]})).runs
        assert runs[0].times.tolist() == [10**9, 2 * 10**9]


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ({"time": 11, "values": [1]}, "$.time: 1970-01-01T00:00:11Z is more than a day in the future"),
        ({"times": [10, 11], "rows": [[1], [2]]}, "$.times[1]: 1970-01-01T00:00:11Z is more than a day"),
        ({"times": packed([10**10 + 1], "<i8"), "rows": [[1]]}, "$.times[0]: 1970-01-01T00:00:10.000000001Z is more"),
        ({"times": packed([-(2**63)], "<i8"), "rows": [[1]]}, "$.times[0]: the time is outside the years"),
        ([1], "$: 2023-11-14T22:13:20.123Z is more than a day"),
    ],
)
def test_a_time_past_the_horizon_rejects_the_whole_message(value, cause):
    decoded = decode(message(value), horizon=10**10)
    assert decoded.runs == []
    assert str(decoded.errors[0]).startswith(cause)

from datetime import date, datetime, timedelta, timezone
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from zoomsvd_stream.lengths import duration
from zoomsvd_stream.times import all_to_nanoseconds, format_time, to_nanoseconds

MARCH = 1_772_330_400  # 2026-03-01T02:00Z


@pytest.mark.parametrize(
    "value",
    [
        *(MARCH * 1000**power for power in range(4)),
        *(float(MARCH * 1000**power) for power in range(4)),
        "2026-03-01T02:00Z",
        "2026-03-01 02:00:00",
        "2026-03-01T03:00:00.000+01:00",
        "20260301T020000z",
        datetime(2026, 3, 1, 2),
        datetime(2026, 2, 28, 21, tzinfo=timezone(timedelta(hours=-5))),
        np.datetime64("2026-03-01T02"),
        pd.Timestamp("2026-03-01T11:00", tz="Asia/Tokyo"),
    ],
)
def test_every_spelling_of_one_moment(value):
    assert to_nanoseconds(value) == MARCH * 10**9
    assert all_to_nanoseconds([value]).tolist() == [MARCH * 10**9]


def test_nanoseconds_are_kept():
    text = "2026-03-01T02:00:00.123456789Z"
    exact = MARCH * 10**9 + 123456789
    assert all_to_nanoseconds([text, pd.Timestamp(text), exact, 1.0]).tolist() == [exact, exact, exact, 10**9]
    assert format_time(exact) == text
    assert format_time(to_nanoseconds(date(2026, 3, 10))) == "2026-03-10T00:00:00Z"


def test_a_unit_overrides_the_guess():
    assert all_to_nanoseconds(np.array([5, 10**11])).tolist() == [5 * 10**9, 10**17]
    assert all_to_nanoseconds(np.array([5, 10**11]), "us").tolist() == [5000, 10**14]


@given(st.floats(-9e9, 9e9))
def test_floats_round_to_the_microsecond(seconds):
    nanoseconds = to_nanoseconds(seconds)
    assert nanoseconds % 1000 == 0
    assert abs(nanoseconds - Fraction(seconds) * 10**9) <= 500.001


@pytest.mark.parametrize(
    "value", [True, None, "", "03/01/2026", 9e10, 9 * 10**10, 2**64, np.inf, pd.NaT, date(1, 1, 1)]
)
def test_what_is_no_time_is_refused(value):
    for convert in (to_nanoseconds, lambda value: all_to_nanoseconds([value])):
        with pytest.raises(ValueError, match="time"):
            convert(value)


@given(st.integers(1, 10**17))
def test_an_iso_length_is_what_pandas_wrote(nanoseconds):
    assert duration(pd.Timedelta(nanoseconds).isoformat()) == nanoseconds


def test_the_ways_to_write_an_iso_length():
    texts = ["PT15M", "pt15m", "PT0,25H", "PT900.000S", "P0DT15M"]
    assert {duration(text) for text in texts} == {duration("15m")}
    assert duration("P2W") == duration("P14D") == duration("PT336H")


@pytest.mark.parametrize("text", ["P", "PT", "P1DT", "P1M", "P1Y", "PT0S", "PT-5M", "PT1.2.3S", "PT5S3M", "P15"])
def test_what_has_no_fixed_length_is_refused(text):
    with pytest.raises(ValueError, match="need a length of time"):
        duration(text)


def test_now_is_no_time_in_a_message_or_a_file():
    with pytest.raises(ValueError, match="ISO 8601"):
        to_nanoseconds("now")

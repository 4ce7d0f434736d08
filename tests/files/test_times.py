from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.files.tables import content, rows, times
from zoomsvd_stream import ZoomSVDError
from zoomsvd_stream.files.time.stamps import ORDERS, read_stamps

NOON = "2026-03-14T12:05:00Z"
MARCH = {"start": "2026-03-01"}


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("when", "2026-03-14T13:05+01:00"),
        ("when", "2026-03-14 07:05:00 -0500"),
        ("when", "2026-03-14 12:05:00 +0000 UTC"),
        ("when", "2026-03-14T13:05:00+01:00[Europe/Paris]"),
        ("when", "2026-03-14 05:05:00 PDT"),
        ("when", "2026/3/14 12:5:0"),
        ("when", "2026-03-14_12-05-00"),
        ("when", "2026年3月14日 12:05"),
        ("when", "14.03.2026 12:05"),
        ("when", "3/14/2026 12:05:00 PM"),
        ("when", "03/14/26 12:05 p.m."),
        ("when", "14-Mar-26 12:05:00"),
        ("when", "14MAR2026:12:05:00"),
        ("when", "14. März 2026 12:05"),
        ("when", '"March 14th, 2026, 12:05"'),
        ("when", '"Sat, 14 Mar 2026 12:05:00 GMT"'),
        ("when", "Sat Mar 14 12:05:00 2026"),
        ("when", "12:05:00 14/03/2026"),
        ("when", "20260314T120500Z"),
        ("TIMESTAMP_START", "202603141205"),
        ("date", "20260314120500"),
        ("ts", "1773489900"),
        ("created_at", "1773489900000"),
        ("time", "1.7734899e+15"),
        ("Date", "46095.5034722222"),
        ('"Date Time, GMT-04:00"', "2026-03-14 08:05"),
        ("Zeit (Europe/Berlin)", "2026-03-14 13:05"),
        ("Date,Time", "14/03/2026,12.05.00"),
        ("Time,Date", "12:05,2026-03-14 00:00:00"),
        ("time_jst", "2026-03-14 21:05"),
        ("Date,JST", "2026-03-14,21:05"),
        ("date,time", "20260314,1205"),
        ("date,time", "20260314,120500"),
        ("date,hour,minute", "2026-03-14,12,5"),
        ("Date,Time", "46095,12:05"),
        ("Date,Time", "46095,0.503472222"),
        ("Date,Time", "3/14/2026,12:05 p"),
        ("when,tz_cd", "2026-03-14 08:05,EDT"),
        ("interval", "14.03.2026 12:05 - 14.03.2026 12:20"),
        ("MESS_DATUM", "202603141205"),
        ("Year,Month,Day,Time", "2026,Mar,14,12:05"),
        ("year,month,day,hour,minute,second", "2026,3,14,12,5,0"),
        ("Day,Month,Year,Time", "14,3,2026,12:05"),
        ("#YY,MM,DD,hh,mm", "26,03,14,12,05"),
        ("Year,DOY,HHMM", "2026,73,1205"),
        ("when", "14. 3. 2026 12:05"),
        ("time", "20260314:1205"),
        ("Date,Time,AM/PM,tz", "3/14/2026,1:05,PM,CET"),
        ("when,utc_offset", "2026-03-14 13:05,+0100"),
        ("when,tz", "2026-03-14T12:05Z,EDT"),
        ("time_utc,tz", "2026-03-14 12:05,EDT"),
    ],
)
def test_one_moment_in_many_spellings(read, names, cells):
    assert content(read(f"{names},a\n{cells},7\n")) == (("a",), [NOON], [[7]])
    assert content(read(f"a,{names}\n7,{cells}\n")) == (("a",), [NOON], [[7]])


@given(
    st.datetimes(datetime(1969, 1, 1), datetime(2068, 12, 31)),
    st.sampled_from(
        [
            ("%Y-%m-%dT%H:%M:%S.%f", "dmy"),
            ("%d/%m/%Y %H:%M:%S,%f", "dmy"),
            ("%-m/%-d/%y %-I:%M:%S.%f %p", "mdy"),
            ("%y-%m-%d %H.%M.%S.%f", "ymd"),
            ("%A, %B %-d, %Y %H:%M:%S.%f", "mdy"),
            ("%Y%m%d%H%M%S%f", "ymd"),
        ]
    ),
)
def test_stamps_undo_strftime(moment, spelling):
    pattern, order = spelling
    dates, clock, _ = read_stamps([moment.strftime(pattern), "no time"])
    assert dates[ORDERS.index(order), 0] + clock[0] == pd.Timestamp(moment).as_unit("ns").value


@pytest.mark.parametrize(
    ("text", "choices", "expected"),
    [
        ("t,a\n01/02/2026,1\n13/02/2026,1", {}, "02-01T00:00:00 02-13T00:00:00"),
        ("t,a\n01/02/2026,1\n01/13/2026,1", {}, "01-02T00:00:00 01-13T00:00:00"),
        ("t,a\n01/01/2026,1", {}, "01-01T00:00:00"),
        ("t,a\n13/02/26,1\n14/02/26,1", {}, "02-13T00:00:00 02-14T00:00:00"),
        ("Date (MM/DD/YYYY),a\n01/02/2026,1", {}, "01-02T00:00:00"),
        ("t,AM/PM,a\n3/13/2026 12:30,AM,1\n3/13/2026 1:30,PM,1", {}, "03-13T00:30:00 03-13T13:30:00"),
        ("date,hour,a\n2026-03-01,10:00-11:00,1", {}, "03-01T10:00:00"),
        ("date,Runtime,a\n2026-03-01,5:30,1", {}, "03-01T00:00:00"),
        ("date,hour,Min,Max\n2026-03-01,5,12,20", {}, "03-01T05:00:00"),
        ("date,hour,Min,a\n2026-03-01,5,12.5,20", {}, "03-01T05:00:00"),
        ("date,hour,min,sec,max\n2026-03-01,5,12,20,7", {}, "03-01T05:12:20"),
        ("sec,nanosec,a\n1772323200,5,1\n1772323200,500000000,1", {}, "03-01T00:00:00.000000005 03-01T00:00:00.5"),
        ("tv_sec,tv_usec,a\n1772323200,250000,1\n1772323201,0,1", {}, "03-01T00:00:00.25 03-01T00:00:01"),
        ("time,latency_msec,a\n1772323200,250,1", {}, "03-01T00:00:00"),
        ("time,Fz,Tz\n2026-03-01 10:00,1,2", {}, "03-01T10:00:00"),
        ("Time (us),a\n0.25,1", MARCH, "03-01T00:00:00.00000025"),
        ("Time,a\n0,1\n100,1\n200,1", MARCH, "03-01T00:00:00 03-01T00:01:40 03-01T00:03:20"),
        ("t,a\n3/13/2026,1\n3/13/2026 0:01,1\n3/13/2026 24:00,1", {}, "03-13T00:00:00 03-13T00:01:00 03-14T00:00:00"),
        ("t,a\n3/13/2026 12:30 AM,1", {}, "03-13T00:30:00"),
        ("ts,a\n1772323200000000001,1", {}, "03-01T00:00:00.000000001"),
        ("time,ms,a\n2026-03-01 10:00:00,250,1", {}, "03-01T10:00:00.25"),
        ("1772323200.5,1\n1772323201,1", {}, "03-01T00:00:00.5 03-01T00:00:01"),
        ("date,time,a\n2026-03-01,0,1\n2026-03-01,130,1", {}, "03-01T00:00:00 03-01T01:30:00"),
        ("d,t,a\n2026-03-01,2026-03-01 10:00,1\n2026-03-01,2026-03-01 11:00,1", {}, "03-01T10:00:00 03-01T11:00:00"),
        ("Time (ms),a\n0,1\n1500,1", MARCH, "03-01T00:00:00 03-01T00:00:01.5"),
        ("time,a\nmin,V\n0,1\n1.5,1", MARCH | {"timezone": "-01:00"}, "03-01T01:00:00 03-01T01:01:30"),
        ("t,a\n0,1\n2e-9,1", MARCH, "03-01T00:00:00 03-01T00:00:00.000000002"),
        ("a\n1\n2", MARCH | {"rate": 4}, "03-01T00:00:00 03-01T00:00:00.25"),
        ("Start time: 2026-03-01 10:00:00\nSample rate: 2 Hz\na,b\n1,2\n3,4", {}, "03-01T10:00:00 03-01T10:00:00.5"),
        (
            "Date,2026-03-01\nTime,10:00\nAxis,Time,Time,Time\nX0,0,0,0\ndt,2\na\n1\n3",
            {},
            "03-01T10:00:00 03-01T10:00:02",
        ),
        ("Date\t2026/03/01\nTime\t10:00:00,5\nX_Value\tF\n0,0\t1\n0,5\t2", {}, "03-01T10:00:00.5 03-01T10:00:01"),
        ("lat,lon,height,timezone\n52,13,38,-7\nt,a\n2026-03-01 10:00,1", {}, "03-01T17:00:00"),
        ("from,t,a\n2026-01-01 01:00,2026-03-01,1\n2026-01-01 01:00,2026-03-02,1", {}, "03-01T00:00:00 03-02T00:00:00"),
        ("date,HR\n2026-03-01,61\n2026-03-02,58", {}, "03-01T00:00:00 03-02T00:00:00"),
        ("x-axis,a\nsecond,Volt\n0,1\n2,1", MARCH, "03-01T00:00:00 03-01T00:00:02"),
        ("Time zone: UTC+2\nt,a\n2026-03-01 10:00,1", {}, "03-01T08:00:00"),
        ("t (UTC),a\n2026-03-01 10:00,1\n2026-03-01 10:00Z,1", {"timezone": "UTC+2"}, "03-01T08:00:00 03-01T10:00:00"),
    ],
)
def test_times(read, text, choices, expected):
    assert times(read(text, **choices)) == [f"2026-{time}Z" for time in expected.split()]


@pytest.mark.parametrize(
    ("text", "message", "choices", "last"),
    [
        ("t,a\n01/02/2026,1\n02/02/2026,1", "--day-first or --month-first", {"date_order": "dmy"}, "02-02T00:00"),
        ("t;a\n01.02.2026;1,5", "--day-first or --month-first", {"date_order": "dmy"}, "02-01T00:00"),
        ("t,a,timezone\n2026-03-01 10:00,1,Europe/Berlin", "--timezone", {"timezone": "Europe/Berlin"}, "03-01T09:00"),
        ("Time,a\n95800,1\n95900,1\n100000,1", "--start", MARCH, "03-01T10:00"),
        ("t,a\n26/02/13,1\n26/02/14,1", "--year-first", {"date_order": "ymd"}, "02-14T00:00"),
        ("time,a\n23:59,1\n00:01,1", "--start", MARCH, "03-02T00:01"),
        ("time,a\n46082.25,1", "--time-format excel or --time-unit", {"time_format": "excel"}, "03-01T06:00"),
        ("time,a\n2026:060,1", "--time-format", {"time_format": "%Y:%j"}, "03-01T00:00"),
        ("date,a\n260301,1", "--time-format", {"time_format": "%y%m%d"}, "03-01T00:00"),
        ("Time Gmt 04:00,a\n2026-03-01 08:00,1", "--timezone", {"timezone": "+04:00"}, "03-01T04:00"),
        ("Time CST,a\n2026-03-01 08:00,1", "--timezone", {"timezone": "Asia/Shanghai"}, "03-01T00:00"),
        ("t,a\n2026-03-01 01:00 CDT,1\n2026-03-01 05:00 CST,1", "--timezone", {"timezone": "-6"}, "03-01T11:00"),
        ("t,a\n2026-03-01 05:30 IST,1", "--timezone", {"timezone": "+05:30"}, "03-01T00:00"),
        ("2026 60 3 1 6 0 1.5\n2026 60 3 1 6 1 2.5", "column 1,3,4,5,6", {"time_column": ["1,3-6"]}, "03-01T06:01"),
    ],
)
def test_a_doubt_names_the_flag_that_settles_it(read, text, message, choices, last):
    with pytest.raises(ZoomSVDError, match=message):
        read(text)
    assert times(read(text, **choices))[-1] == f"2026-{last}:00Z"


@pytest.mark.parametrize("text", ["hour,minute,a\n1,2,3", "t,a\nat 10:00,1\nat 10:05,2", "time,a\n" + "1,2\n3,4\n" * 5])
def test_a_time_that_cannot_be_read_does_not_pass_in_silence(read, text):
    with pytest.raises(ZoomSVDError, match="--no-time"):
        read(text)
    assert read(text, no_time=True).span is None


def test_dates_in_both_orders_are_refused(read):
    with pytest.raises(
        ZoomSVDError, match=r"mix day-first and month-first: see '13/02/2026' \(line 2\) and '02/14/2026' \(line 3\)"
    ):
        read("t,a\n13/02/2026,1\n02/14/2026,1\n")


def test_of_several_times_the_first_is_taken_and_none_is_a_sensor(read):
    text = "sent,received,epoch,year,month,day,a\n2026-03-01 10:00,2026-03-01 10:05,1772359200,2026,3,1,7\n"
    table = read(text)
    assert content(table) == (("a",), ["2026-03-01T10:00:00Z"], [[7]])
    assert "the first was taken" in table.account.notes[0]
    assert content(read(text, time_column=["received"])) == (("a",), ["2026-03-01T10:05:00Z"], [[7]])


@pytest.mark.parametrize(
    "name", ["T", "t", "response_time", "uptime", "min", "hour", "data", "Ts", "temps", "PDT", "WEST"]
)
def test_sensors_whose_names_sound_like_times(read, name):
    assert content(read(f"{name},b\n21,1\n20,2\n22,3\n")) == ((name, "b"), None, [[21, 1], [20, 2], [22, 3]])


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("step", ["20min", "1h"])
@pytest.mark.parametrize("night", ["2025-03-29 23:00", "2025-10-25 23:00"])
def test_clocks_going_forward_and_back(read, night, step, newest_first):
    true = pd.date_range(night, periods=12, freq=step, tz="UTC")
    lines = [f"{time:%Y-%m-%d %H:%M},{row}.5\n" for row, time in enumerate(true.tz_convert("Europe/Berlin"))]
    table = read("t,a\n" + "".join(lines[:: -1 if newest_first else 1]), timezone="Europe/Berlin")
    assert times(table) == list(true.strftime("%Y-%m-%dT%H:%M:%SZ"))
    assert (rows(table), table.account.warnings) == ([[row + 0.5] for row in range(12)], [])


@pytest.mark.parametrize(
    ("zone", "night"), [("America/Chicago", "2025-11-02 05:00"), ("Europe/Dublin", "2025-10-25 23:00")]
)
def test_an_abbreviation_of_several_zones_still_tells_the_two_passes_apart(read, zone, night):
    true = pd.date_range(night, periods=12, freq="20min", tz="UTC")
    table = read("t,a\n" + "".join(f"{time:%Y-%m-%d %H:%M %Z},1\n" for time in true.tz_convert(zone)), timezone=zone)
    assert (times(table), table.account.warnings) == (list(true.strftime("%Y-%m-%dT%H:%M:%SZ")), [])


def test_a_count_that_may_run_from_a_devices_start_gets_a_warning(read):
    text = "timestamp,a\n212345678,1\n212349678,2\n"
    assert "--start and --time-unit" in read(text).account.warnings[0]
    assert read(text, time_unit="s").account.warnings == []


def test_a_phones_second_clock_is_no_sensor(read):
    assert read("time,seconds_elapsed,x\n1773482400,0,5\n1773482401,1,4\n").sensors == ("x",)


def test_a_clock_that_does_not_follow_the_zone(read):
    with pytest.raises(ZoomSVDError, match="02:30:00 does not exist in Europe/Berlin"):
        read("t,a\n2025-03-30 02:30,1\n", timezone="Europe/Berlin")
    assert "--timezone" in read("t,a\n2025-10-26 02:30,1\n", timezone="Europe/Berlin").account.warnings[0]


def test_a_start_in_the_preamble_with_an_unclear_zone(read):
    text = "Start time: 2026-01-14 12:00:00 CST\nSample rate: 1 Hz\n\na,b\n1.5,2.5\n2.5,3.5\n"
    with pytest.raises(ZoomSVDError, match=r"which zone its start, .*CST.* is in; give --timezone"):
        read(text)
    assert times(read(text, timezone="America/Chicago")) == ["2026-01-14T18:00:00Z", "2026-01-14T18:00:01Z"]


@pytest.mark.parametrize("name", ["timestamp_west", "Time (est.)", "TIME_WEST", "Zeit ist"])
def test_a_plain_word_in_a_name_is_no_zone(read, name):
    table = read(f"{name},a\n2026-03-14 12:05,1\n")
    assert (times(table), "--timezone" in table.account.warnings[0]) == ([NOON], True)


@pytest.mark.parametrize(
    "text",
    [
        "Time (CET),a\n2026-07-01 12:00,1\n",
        "t,a\n2026-07-01 12:00 CET,1\n",
        "Time zone: MEZ\nt,a\n2026-07-01 12:00,1\n",
    ],
)
def test_an_abbreviation_out_of_season_has_two_readings(read, text):
    with pytest.raises(ZoomSVDError, match="--timezone"):
        read(text)
    assert times(read(text, timezone="Europe/Berlin")) == ["2026-07-01T10:00:00Z"]
    assert times(read(text, timezone="+01:00")) == ["2026-07-01T11:00:00Z"]
    assert times(read(text.replace("-07-", "-01-"))) == ["2026-01-01T11:00:00Z"]


@pytest.mark.parametrize("order", [1, -1])
def test_a_12_hour_clock_without_am_or_pm(read, order):
    def text(*hours):
        return "t,a\n" + "".join(f"2026-03-01 {hour}:30,1\n" for hour in hours[::order])

    with pytest.raises(ZoomSVDError, match="12-hour clock"):
        read(text(11, 12, 1, 2))
    assert read(text(11, 12, 1, 2), time_format="%Y-%m-%d %H:%M").n_rows == 4
    assert (read(text(1, 2, 11, 12)).n_rows, read(text(12, 1, 13)).n_rows) == (4, 3)


@pytest.mark.parametrize("step", ["15min", "1h"])
@pytest.mark.parametrize("night", ["2025-03-29 23:00", "2025-10-25 23:00"])
def test_intervals_stamped_with_their_ends_by_the_clock_that_they_began_with(read, night, step):
    starts = pd.date_range(night, periods=16, freq=step, tz="UTC")
    ends = starts.tz_convert("Europe/Berlin").tz_localize(None) + pd.Timedelta(step)
    table = read("t,a\n" + "".join(f"{end},{row}.5\n" for row, end in enumerate(ends)), timezone="Europe/Berlin")
    assert times(table) == list((starts + pd.Timedelta(step)).strftime("%Y-%m-%dT%H:%M:%SZ"))
    assert rows(table) == [[row + 0.5] for row in range(16)]


def test_a_repeated_hour_that_was_sorted(read):
    true = pd.date_range("2025-10-25 23:00", periods=12, freq="20min", tz="UTC")
    local = pd.Series(np.arange(12) + 0.5, true.tz_convert("Europe/Berlin").tz_localize(None), name="a")
    table = read(local.sort_index(kind="stable").to_csv(index_label="t"), timezone="Europe/Berlin")
    assert content(table)[1:] == (list(true.strftime("%Y-%m-%dT%H:%M:%SZ")), [[value] for value in local])
    assert "6 lines of the hour that came twice" in table.account.warnings[0]


def test_a_clock_that_runs_through_the_missing_hour_on_the_hour(read):
    with pytest.raises(ZoomSVDError, match="02:00:00 does not exist"):
        read("t,a\n2025-03-30 01:00,1\n2025-03-30 02:00,2\n2025-03-30 03:00,3\n", timezone="Europe/Berlin")

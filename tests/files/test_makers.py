"""Exports of historians, HMIs and building systems. The lines are made up, in each system's layout."""

import io

import numpy as np
import pandas as pd
import pytest

from tests.files.tables import content, rows, times
from zoomsvd_stream import ZoomSVDError
from zoomsvd_stream.files import read_table

_ = None


def at(text):
    """`@1` is a time."""
    return text.replace("@", "2026-02-03T06:00:0").replace("~", "Z")


def influx(*tables):
    return at("\n".join("#datatype,string,long\n#default,_result,\n" + table for table in tables))


SPAN = "2026-01-01T00:00:00Z,2026-03-01T00:00:00Z"
EXPORTS = {
    "Home Assistant": (
        at(
            "entity_id,state,last_changed,current_temperature,hvac_action,temperature\n"
            "binary_sensor.door,on,@1~\nbinary_sensor.door,off,@2~\n"
            "climate.attic,off,@1~,18.5,off,5\nclimate.attic,heat,@2~,19,heating,21\n"
            "sensor.mode,eco,@3~\nsensor.power,unavailable,@1~\nsensor.power,40.5,@2~\n"
        ),
        {},
        "binary_sensor.door climate.attic.current_temperature climate.attic.temperature sensor.power",
        [[1, 18.5, 5, _], [0, 19, 21, 40.5]],
    ),
    "WinCC, with a day that could be a month": (
        "VarName;TimeString;VarValue;Validity;Time_ms\nLevel;03.02.2026 06:00:01;7,5;1;46056250011,6\n"
        "Level;03.02.2026 06:00:02;0;0;46056250023,1\n$RT_ERR$;03.02.2026 06:00:03;0;1;46056250034,7\n"
        "$RT_COUNT$;4;;;\n",
        {},
        "Level",
        [[7.5], [_]],
    ),
    "InfluxDB, tables with other columns": (
        influx(
            f",result,table,_start,_stop,_time,_value,_field,_measurement\n,,0,{SPAN},@1~,1.5,temp,oven\n",
            f",result,table,_start,_stop,_time,_value,_field,_measurement,line\n,,1,{SPAN},@1~,2,speed,belt,1\n"
            f",,2,{SPAN},@1~,3,speed,belt,2\n,,2,{SPAN},@2~,4,speed,belt,2\n",
            ",result,table,_field,_time,_value,_measurement\n,,3,hot,@2~,true,oven\n,,4,recipe,@2~,rye,oven\n",
        ),
        {},
        "temp 1.speed 2.speed hot",
        [[1.5, 2, 3, _], [_, _, 4, 1]],
    ),
    "InfluxDB, two results": (
        at("#default,min\n,result,table,_time,_value,_field\n,,0,@1~,1,a\n,,0,@2~,2,a\n\n")
        + at("#default,max\n,result,table,_time,_value,_field\n,,0,@1~,3,a\n,,0,@2~,4,a\n"),
        {},
        "min.a max.a",
        [[1, 3], [2, 4]],
    ),
    "InfluxDB, pivoted": (
        influx(f",result,table,_start,_stop,_time,_measurement,a,b\n,,0,{SPAN},@1~,m,1,2\n,,0,{SPAN},@2~,m,3,4\n"),
        {},
        "a b",
        [[1, 2], [3, 4]],
    ),
    "Ignition": (
        "tagid,intvalue,floatvalue,stringvalue,dataintegrity,t_stamp\n7,NULL,3.5,NULL,192,1770098401000\n"
        "8,1,NULL,NULL,192,1770098401000\n9,NULL,NULL,auto,192,1770098401000\n7,NULL,0,NULL,0,1770098402000\n"
        "8,0,NULL,NULL,192,1770098402000\n",
        {"quality_field": "dataintegrity", "good": ["192"]},
        "7 8",
        [[3.5, 1], [_, 0]],
    ),
    "Proficy Historian": (
        "[Data]\nTagname,TimeStamp,Value,DataQuality\nA.F_CV,2/3/26 06:00:01,1.5,Good\nB.F_CV,2/3/26 06:00:01,2,Good\n"
        "*a comment\nA.F_CV,2/3/26 06:00:02,0,Bad\n",
        {"quality_field": "DataQuality", "good": ["Good"], "date_order": "mdy"},
        "A.F_CV B.F_CV",
        [[1.5, 2], [_, _]],
    ),
    "Niagara": (
        "\ufeffhistory:Site/Supply\n\nTimestamp,Trend Flags,Status,Value\n"
        "03-Feb-26 1:00:01 AM EST,{start},{ok},55.5\n03-Feb-26 1:00:02 AM EST,{ },{down},0.0\n",
        {"quality_field": "Status", "good": ["{ok}"]},
        "Value",
        [[55.5], [_]],
    ),
    "APOGEE": (
        '"Key Name:Suffix"\n"Point_1:","SAT","","1 minute"\n"Point_2:","FAN","","COV"\n""\n'
        '"<>Date","Time","Point_1","Point_2"\n"2026/02/03","06:00:01","18.5","OFF"\n'
        '"2026/02/03","06:00:02","No Data","ON"\n" **** End of Report ****"\n',
        {},
        "Point_1 Point_2",
        [[18.5, 0], [_, 1]],
    ),
    "a time for each sensor": (at("A Time,A Y,B Time,B Y\n@1,1,@2,5\n@2,2,,\n"), {}, "A_Y B_Y", [[1, _], [2, 5]]),
    "a sensor about time": (
        at("Run Time Time,Run Time Y,B Time,B Y\n@1,1,@2,5\n"),
        {},
        "Run_Time_Y B_Y",
        [[1, _], [_, 5]],
    ),
    "the first is shorter": (at("t,a,t,b\n@2,1,@1,5\n,,@2,6\n"), {}, "a b", [[_, 5], [1, 6]]),
    "lines end early": (at("Time,a,Time,b,c\n@1,1,@2,5,on\n@2,2\n"), {}, "a b c", [[1, _, _], [2, 5, 1]]),
    "times come second": (at("a,a_time,b,b_time\n1,@1,5,@2\n2,@2,,\n"), {}, "a b", [[1, _], [2, 5]]),
    "one has no readings": (at("Time,a,Time,b,Time,c\n@1,1,,,@2,5\n"), {}, "a c", [[1, _], [_, 5]]),
    "dates and times apart": (
        "Date,Time,a,Date,Time,b\n2026-02-03,06:00:01,1,2026-02-03,06:00:02,5\n",
        {},
        "a b",
        [[1, _], [_, 5]],
    ),
    "seconds for each": (
        "Time,a,Time,b\n1,1.5,2,5.5\n2,2.5,,\n",
        {"start": "2026-02-03T06:00Z"},
        "a b",
        [[1.5, _], [2.5, 5.5]],
    ),
}


@pytest.mark.parametrize("kind", EXPORTS)
def test_an_export(read, kind):
    text, choices, sensors, expected = EXPORTS[kind]
    table = read(text, **choices)
    assert (" ".join(name.replace(" ", "_") for name in table.sensors), rows(table)) == (sensors, expected)
    assert times(table) == [at("@1~"), at("@2~")]
    if "good" in choices:
        unflagged = read(text, date_order=choices.get("date_order"))
        assert f"--quality-field {choices['quality_field']!r}" in unflagged.account.warnings[0]


def test_thermostats_may_fill_the_first_lines(tmp_path):
    lines = [f"climate.a,heat,{time}Z,20.5" for time in pd.date_range("2026", periods=1100, freq="s")]
    (tmp_path / "rows").write_text(
        "\n".join(["entity_id,state,last_changed,temperature", *lines, "sensor.b,3,2026-01-01T00:00:00Z\n"])
    )
    assert rows(read_table(tmp_path / "rows"))[0] == [20.5, 3]


def test_a_short_line_in_a_later_table_is_a_bad_line(read):
    with pytest.raises(ZoomSVDError, match="line 9"):
        read(influx(",table,_time,_value,_field\n,0,@1~,1,a\n", ",table,_time,_value,_field,room\n,1,@1~,2\n"))


def test_times_named_unalike_may_be_the_sensors_own_or_not(read):
    text = at("sent,a,checked,b\n@1,1,@2,5\n@3,2,@4,6\n")
    with pytest.raises(ZoomSVDError, match="--time-per-sensor or --time-column 1"):
        read(text)
    assert rows(read(text, time_column=["1"])) == [[1, 5], [2, 6]]
    assert rows(read(text, time_per_sensor=True)) == [[1, _], [_, 5], [2, _], [_, 6]]


def test_tags_that_come_one_after_the_other_with_several_values_each(read):
    text = "".join(f"{tag},@{2 * n + (tag == 'q')},{n}.5,7\n" for tag in "pq" for n in range(2))
    assert read(at("device,time,a,b\n" + text)).sensors == ("p.a", "p.b", "q.a", "q.b")


@pytest.mark.parametrize("whole", [float, int])
def test_a_file_in_the_form_of_an_export_skips_no_column(read, whole):
    names, numbers = ("temp", "elapsed", "count", "pump_id", "time", "spare"), np.arange(50)
    lines = [f"2026-02-03T06:00:{n:02}Z,1.5,{n / 2},{whole(n)},{whole(7)},2.5,\n" for n in numbers]
    assert read(f"time,{','.join(names)}\n" + "".join(lines)).sensors == names
    tags = np.column_stack([numbers % 2, numbers])
    np.savez(data := io.BytesIO(), times=(numbers // 2).astype("M8[s]"), rows=tags * 1.0, sensors=["channel", "value"])
    assert content(read(data.getvalue()))[::2] == (("channel", "value"), tags.tolist())


def test_whole_numbers_in_such_a_file_may_still_be_tags(read):
    assert read(at("time,sensor_id,value\n@1~,1,5.5\n@1~,2,6.5\n@2~,1,7.5\n@2~,2,8.5\n")).sensors == ("1", "2")


@pytest.mark.parametrize(
    ("text", "sensors"),
    [
        ("time,gust,gust_time,a,b\n@1,1,@0,5,7\n@3,2,@2,6,8\n", ("gust", "a", "b")),
        ("time,tag,received,value\n@1,a,@2,5\n@3,a,@4,6\n", ("a",)),
    ],
)
def test_a_second_time_need_not_be_a_sensors_own(read, text, sensors):
    table = read(at(text))
    assert (table.sensors, times(table)) == (sensors, [at("@1~"), at("@3~")])

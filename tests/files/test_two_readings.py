"""Files that could be read in two ways, or that grow without bound: each is read rightly, reported or refused."""

import gzip
import io
import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.files.tables import content, rows, times
from tests.files.test_readings import first_column, long, wide
from zoomsvd_stream import ZoomSVDError
from zoomsvd_stream.files import read_table

_ = None


@pytest.mark.parametrize(("other", "grouped", "decimal"), [("2,5", "1,360", "."), ("2.5", "1.360", ",")])
@pytest.mark.parametrize("unit", ["", " W"])
def test_a_mark_before_three_digits_beside_whole_hundreds(read, other, grouped, decimal, unit):
    text = f"a;b\n955{unit};{other}\n{grouped}{unit};{other}\n"
    with pytest.raises(ZoomSVDError, match=f"'a' has both 955 and {grouped}.*--decimal"):
        read(text)
    assert rows(read(text, decimal=decimal)) == [[955, 2.5], [1360, 2.5]]
    assert first_column(read(f"{text}{other}{unit};1\n")) == [955, 1.36, 2.5]


def test_such_a_mark_far_down_gets_a_warning(tmp_path):
    (tmp_path / "rows").write_text("a;b\n" + "955;2,5\n" * 1200 + "1,360;2,5\n")
    (warning,) = read_table(tmp_path / "rows").account.warnings
    assert "stands for 1360" in warning
    assert read_table(tmp_path / "rows", decimal=",").account.warnings == []


def test_a_dashboards_short_numbers(read):
    with pytest.raises(ZoomSVDError, match="--unit 'a=1' if that is a thousand, or --unit 'a=K'"):
        read(wide("950", "1.2 K"))
    assert first_column(read(wide("950", "1.2 K"), unit=[("a", "1")])) == [950, 1200]
    assert first_column(read(wide("950", "1.2 K", "3 Mil"))) == [950, 1200, 3e6]
    assert first_column(read(wide("273 K", "280 K"))) == [273, 280]


def test_a_door_that_is_often_on_its_way_still_has_states(read):
    assert first_column(read(long(a=["open", "closing", "closed", "opening"]))) == [1, _, 0, _]


def test_times_along_a_line_after_several_labels(read):
    with pytest.raises(ZoomSVDError, match="transpose"):
        read("entity_id,type,unit,2026-03-01T00:00Z,2026-03-01T01:00Z\n" + "sensor.e,grid,kWh,1.5,2.5\n" * 3)


@pytest.mark.parametrize("names", ["a Time,a,b Time,b", "t_a,a,t_b,b", "Time (s) - a,a,Time (s) - b,b"])
def test_elapsed_times_for_each_sensor(read, names):
    sensors, found, values = content(read(f"{names}\n0,5,0.5,7\n1,3,2,6\n3,4,,\n"))
    assert (sensors, values) == (("a", "b"), [[5, _], [_, 7], [3, _], [_, 6], [4, _]])
    assert [time[17:-1] for time in found] == ["00", "00.5", "01", "02", "03"]


def test_elapsed_times_that_are_not_alike(read):
    text = "Time [s],a,Zeit [ms],b\n0,5,500,7\n1,3,2000,6\n"
    with pytest.raises(ZoomSVDError, match="--time-per-sensor or --time-column 1"):
        read(text)
    with pytest.raises(ZoomSVDError, match="differ in their units"):
        read(text, time_per_sensor=True)
    assert read("Run Time,a\n0,5\n1,3\n").sensors == ("Run Time", "a")


def test_a_count_that_starts_again_with_the_header(read):
    with pytest.raises(ZoomSVDError, match="header starts again"):
        read("time,a\n0,5\n1,3\n2,4\n" * 2)
    with pytest.raises(ZoomSVDError, match="header starts again"):
        read("Start time: 2026-03-01 10:00:00\nSample rate: 2 Hz\n" + "a,b\n1,5\n1,3\n2,4\n" * 2)


def segment(xs=("", ""), **changed):
    entries = {"Date": "2026/03/01 2026/03/01", "Time": "10:00:00.5 10:00:00.5", "X0": "0 0", "Delta_X": "2 2"}
    lines = ["Channels 2", *map(" ".join, (entries | changed).items()), "***End_of_Header***", "X_Value a b Comment"]
    return "\n".join([*lines, *(f"{x} 1.5 2.5" for x in xs), ""]).replace(" ", "\t")


LABVIEW = "LabVIEW Measurement\t\nDate\t2026/03/01\nTime\t09:00:00\n***End_of_Header***\t\n\n"


@pytest.mark.parametrize(("separator", "decimal"), ["\t.", "\t,", ",.", ";,"])
def test_labviews_times_with_any_separator(read, separator, decimal):
    table = read((LABVIEW + segment()).replace(".", decimal).replace("\t", separator))
    assert (times(table), table.account.warnings) == (["2026-03-01T10:00:00.5Z", "2026-03-01T10:00:02.5Z"], [])


def test_labviews_channels_that_differ(read):
    with pytest.raises(ZoomSVDError, match="differ in Delta_X"):
        read(LABVIEW + segment(Delta_X="2 1"))
    assert "start at different times" in read(LABVIEW + segment(Time="10:00:00 10:00:30")).account.warnings[0]
    assert "X0 is not 0" in read(LABVIEW + segment(X0="-5 -5")).account.warnings[0]


@pytest.mark.parametrize("n_rows", [50, 1100])
def test_labviews_segments(tmp_path, n_rows):
    def read(first, second, **choices):
        (tmp_path / "rows").write_text(LABVIEW + segment(first) + segment(second, Time="11:00:00 11:00:00"))
        return read_table(tmp_path / "rows", **choices)

    for xs in (range(n_rows), [""] * n_rows):
        with pytest.raises(ZoomSVDError, match="a second LabVIEW segment"):
            read(xs, xs)
    with pytest.raises(ZoomSVDError, match="header starts again"):
        read(range(n_rows), range(n_rows), bad_lines="skip")
    assert read(range(n_rows), range(n_rows, 2 * n_rows), bad_lines="skip").n_rows == 2 * n_rows


def parquet(**columns):
    pq.write_table(pa.table(columns), data := io.BytesIO(), store_schema=False)
    return data.getvalue()


BOMBS = {
    "one number": lambda: parquet(a=np.ones(10**6)),
    "one long text": lambda: parquet(a=np.ones(500), b=pa.DictionaryArray.from_arrays([0] * 500, ["x" * 10**4])),
    "a key a line": lambda: gzip.compress(b"".join(b'{"k%d":1}\n' % (n % 100) for n in range(2000))),
    "short lines": lambda: gzip.compress(b'{"a":1}\n' * 10**4),
    "outer entries": lambda: (json.dumps({**dict.fromkeys(range(250), 1), "in": [{}] * 400}) + "\n").encode() * 3,
}


@pytest.mark.parametrize("kind", BOMBS)
def test_a_small_file_that_makes_a_huge_table_is_refused(tmp_path, monkeypatch, kind):
    monkeypatch.setattr("zoomsvd_stream.files.formats.growth.FREE_BYTES", 10**5)
    monkeypatch.setattr("zoomsvd_stream.files.formats.growth.MAX_RATIO", 50)
    monkeypatch.setattr("zoomsvd_stream.files.formats.json_lines.MAX_COPIES", 10**5)
    (tmp_path / "rows").write_bytes(BOMBS[kind]())
    with pytest.raises(ZoomSVDError, match="limit"):
        read_table(tmp_path / "rows")


def test_texts_in_parquet_are_read_as_tags_times_and_states(read):
    data = parquet(time=["2026-03-01 10:00"] * 3, tag=["a", "b", "c"], value=["1.5", "on", None])
    assert content(read(data)) == (("a", "b", "c"), ["2026-03-01T10:00:00Z"], [[1.5, 1, _]])

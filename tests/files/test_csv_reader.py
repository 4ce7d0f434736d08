import gzip
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from zoomsvd_stream import ZoomSVDError
from zoomsvd_stream.files import csv_reader, read_table

MARCH = 1_772_323_200 * 10**9  # 2026-03-01


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "rows.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


def contents(table):
    times, rows = zip(*table.chunks(), strict=True)
    return None if times[0] is None else np.concatenate(times).tolist(), np.concatenate(rows)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_what_pandas_writes_comes_back_exactly_over_many_chunks(read, monkeypatch, pack):
    monkeypatch.setattr(csv_reader, "CHUNK_VALUES", 28)
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(100, 3)) * [1e-9, 1, 1e9]
    rows[rng.random(rows.shape) < 0.1] = np.nan
    times = MARCH + 1_000_000_007 * np.arange(100)
    frame = pd.DataFrame(rows, pd.to_datetime(times), ["a, b", 'q"', "°C"])

    table = read(pack(frame.to_csv().encode()))

    assert (table.sensors, table.n_rows, table.n_gaps) == (("a, b", 'q"', "°C"), 100, np.isnan(rows).sum())
    assert table.span == (times[0], times[-1])
    assert max(len(chunk.rows) for chunk in table.chunks()) == 7
    assert contents(table)[0] == times.tolist()
    assert_array_equal(contents(table)[1], rows)


@pytest.mark.parametrize(
    ("text", "options", "time"),
    [
        ("a,b\n1,2\n", {}, None),
        ("\ufefftime, a, b\r\n2026-03-01, 1, 2\r\n\r\n", {}, MARCH),
        ("a,when,b\n1,2026-03-01T01:00+01:00,2\n", {}, MARCH),
        ("a,b,Timestamp\n1,2,1772323200000000001\n", {}, MARCH + 1),
        ("ts,a,b\n1772323200.25,1,2\n", {}, MARCH + 250_000_000),
        ("tick,a,b\n7,1,2\n", {"time_column": "tick", "time_unit": "ms"}, 7_000_000),
        ("time,a,b\n20260301,1,2\n", {"time_unit": "us"}, 20_260_301_000),
    ],
)
def test_time_column(read, text, options, time):
    table = read(text, **options)
    times, rows = contents(table)
    assert (table.sensors, times, rows.tolist()) == (("a", "b"), time and [time], [[1, 2]])


@pytest.mark.parametrize("line", ["NA,,nan,True,false", "NA , ,nan,True ,false"])
def test_gaps_and_booleans(read, line):
    assert_array_equal(contents(read(f"a,b,c,d,e\n{line}\n"))[1], [[np.nan, np.nan, np.nan, 1, 0]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "values, not names"),
        ("2026-03-01,NA,2\n2026-03-02,3,4\n", "values, not names"),
        ("a;b\n1;2\n", "not separated by commas"),
        ("a\tb\n1\t2\n", "not separated by commas"),
        ("a,a\n1,2\n", "2 columns are named 'a'"),
        (",a\n0,2\n", "column 1 has no name"),
        ("time\n1\n", "no column beside the time"),
        ("a,b\n1,2\n\n3\n", "line 4: 1 fields under a header of 2"),
        ("a,b\n0,1,2\n", "line 2: 3 fields under a header of 2"),
        ("a,b\n1,2\n3,off\n", "line 3: the column 'b' holds 'off'"),
        ('a,b\n1,"2,5"\n', "holds '2,5'"),
        ("a,b\n1,2024_01\n", "holds '2024_01'"),
        ('a,b\n1,"2\n', "quotation marks"),
        ("time,a\n2026-03-01,1\n,2\n", "line 3: in the column 'time', '' is not an ISO 8601 time"),
        ("date,a\n01/03/2026,1\n", "not an ISO 8601 time"),
        ("date,a\n20260301,1\n", "may be a date or a count"),
        ("date,time,a\n2026-03-01,1200,1\n", "several columns hold times"),
        ("year,month,day,a\n2026,3,1,1\n", "several columns hold times"),
        ("time,a\n2250-01-01,1\n", "in the future"),
        ("a,°C\n1,2\n".encode("latin-1"), "not UTF-8"),
        ("a,b\n1,2\n".encode("utf-16-le"), "not UTF-8"),
        (gzip.compress(b"a,b\n" + b"1,2\n" * 9999, mtime=0)[:-9], "unfinished gzip"),
        pytest.param(",".join(f"s{i}" for i in range(2049)) + "\n1" + ",1" * 2048, "more than 2,048", id="wide"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(ZoomSVDError, match=message):
        read(content)


def test_missing_file_folder_and_column(read, tmp_path):
    with pytest.raises(ZoomSVDError, match="No such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(ZoomSVDError, match="not a regular file"):
        read_table(tmp_path)
    with pytest.raises(ZoomSVDError, match="no column 'tick'; its columns are a, b"):
        read("a,b\n1,2\n", time_column="tick")


def test_only_checked_lines_are_given(read):
    assert contents(read("a,b\n1,2\n3,4\nnever,read\n", max_values=5))[1].tolist() == [[1, 2], [3, 4]]


def test_a_given_clock_runs_across_chunks_without_drift(read, monkeypatch):
    monkeypatch.setattr(csv_reader, "CHUNK_VALUES", 3)
    table = read("a\n1\n2\n3\n4\n").clocked(MARCH, Fraction(10**9, 3))
    assert [time - MARCH for time in contents(table)[0]] == [0, 333_333_333, 666_666_666, 10**9]
    assert table.span == (MARCH, MARCH + 10**9)

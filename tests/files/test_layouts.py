import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.files.tables import content, rows, times
from zoomsvd_stream import ZoomSVDError
from zoomsvd_stream.files import read_table

TIMES = ["2026-03-01T10:00:00Z", "2026-03-01T10:01:00Z", "2026-03-01T10:02:00Z"]
ROWS = [[1.5, -20], [2.25, 1234], [3, 40]]
BODY = "2026-03-01 10:00,1.5,-20\n2026-03-01 10:01,2.25,1234\n2026-03-01 10:02,3,40\n"
PLAIN = "time,temp,flow\n" + BODY
UNTIMED = "1.5,-20\n2.25,1234\n3,40\n"


def each_line(text, pattern):
    return "".join(pattern.format(line, n=n) + "\n" for n, line in enumerate(text.splitlines()))


def second(line):
    return PLAIN.replace("-20\n", f"-20\n{line}\n")


def zipped(members):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return data.getvalue()


def tarred(text):
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w:gz") as archive:
        member = tarfile.TarInfo("rows.csv")
        member.size = len(text)
        archive.addfile(member, io.BytesIO(text.encode()))
    return data.getvalue()


SAME = {
    "semicolons": PLAIN.replace(",", ";"),
    "tabs": PLAIN.replace(",", "\t"),
    "pipes": PLAIN.replace(",", " | "),
    "aligned with spaces": each_line(PLAIN.replace(",", "   "), "  {}"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "decimal commas and tabs": PLAIN.replace(",", "\t").replace(".", ","),
    "quoted decimal commas": PLAIN.replace("1.5", '"1,5"').replace("2.25", '"2,25"'),
    "thousands commas": PLAIN.replace("1234", '"1,234"'),
    "thousands points": PLAIN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "thousands spaces": PLAIN.replace("1234", "1\N{NARROW NO-BREAK SPACE}234"),
    "minus sign": PLAIN.replace("-20\n", "\N{MINUS SIGN}20\n"),
    "brackets": PLAIN.replace("-20\n", "(20)\n"),
    "Fortran": PLAIN.replace("2.25", "0.225D+01"),
    "units in cells": "time,temp,flow\n" + each_line(BODY, "{} l/s"),
    "all quoted": each_line(PLAIN.replace(",", '","'), '"{}"'),
    "CRLF": PLAIN.replace("\n", "\r\n"),
    "CR": PLAIN.replace("\n", "\r"),
    "no last line end": PLAIN.strip(),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "UTF-16 without a mark": PLAIN.encode("utf-16-be"),
    "NULs after a power cut": second("\0" * 50) + "\x1a",
    "Excel's sep line": "sep=;\n" + PLAIN.replace(",", ";"),
    "title": "Pump house, hall 2\n\n" + PLAIN,
    "padded preamble": "Report,,\nExported,2026-04-01,\nSerial,1234,\n2026-04-01 08:00,,\n,,\n" + PLAIN,
    "a padded title about time": "Time,of export,\nwhen,temp,flow\n" + BODY,
    "signs apart from digits": PLAIN.replace("-20\n", "-  20\n").replace("1.5", "+ 1.5"),
    "units that repeat the time's name": "Date&Time,temp,flow\nTime,degC,Liter\n" + BODY,
    "preamble with another separator": "Model: X1, rev 2\nSerial, 12\n" + PLAIN.replace(",", ";"),
    "commented header": "# made by a script\n# " + PLAIN,
    "units": "time,temp,flow\n,°C,l/s\n" + BODY,
    "unusual units": "time,temp,flow\nlocal,Grad,Liter\n" + BODY,
    "groups above names": ",Pump 1,\n" + PLAIN,
    "rule below names": "time,temp,flow\n----,----,----\n" + BODY,
    "TOA5": "TOA5,hut,CR1000,1234\nTIMESTAMP,RECORD,temp,flow\nTS,RN,Deg C,l/s\n,,Avg,Smp\n"
    + "".join(line.replace(",", f",{n + 7},", 1) for n, line in enumerate(BODY.splitlines(True))),
    "empty lines": "\n" + second("\n  \n,,") + ",,\n\n",
    "empty columns": each_line(PLAIN, ",{},,"),
    "separator after rows only": "time,temp,flow\n" + each_line(BODY, "{},"),
    "separator after names only": "time,temp,flow,\n" + BODY,
    "header again": second("time,temp,flow"),
    "comment": second("# restarted at 10:00, 2, 3"),
    "message": second("Logger restarted"),
    "totals": PLAIN + "Total,6.75,1254\nAverage,2.25,418\nEnd of report\n",
    "statistics": PLAIN + "\nStatistic,temp,flow\nMin,1.5,-20\nMax,3,1234\nMean,2.25,418\n",
    "pandas' index": ",time,temp,flow\n" + each_line(BODY, "{n},{}"),
    "R's row names": "time,temp,flow\n" + each_line(BODY, '"{n}",{}'),
    "R's row names, and a separator after each line": "time,temp,flow,\n" + each_line(BODY, '"{n}",{},'),
    "text with a line break": "time,temp,flow,note\n" + each_line(BODY, '{},"one\ntwo"'),
    "notes now and then": "time,temp,flow,note\n" + BODY.replace("1234", "1234,valve opened"),
    "events": "time,temp,flow,event\n" + each_line(BODY, "{},") + "2026-03-01 10:03,,,Logged\n",
    "newest first": "time,temp,flow\n" + "".join(reversed(BODY.splitlines(True))),
    "gzip": gzip.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    "zip": zipped({"rows.csv": PLAIN, "__MACOSX/._rows.csv": "x"}),
    "tar": tarred(PLAIN),
}


def test_a_column_with_the_other_decimal_mark_gets_a_warning(read):
    (warning,) = read('lat,lon,TMP\n40.77,-73.96,"+0200,1"\n').account.warnings
    assert "'TMP' has numbers with another decimal mark" in warning


def test_names_in_merged_cells(read):
    table = read("Time,pump,,fan,\n,temp,flow,temp,flow\n0.5,1,2,3,4\n1.5,5,6,7,8\n")
    assert table.sensors == ("pump.temp", "pump.flow", "fan.temp", "fan.flow")


def test_settings_beside_the_first_rows_are_no_header(read):
    settings = ["Source,CH1", "Vertical Units,V", *[","] * 48]
    table = read("".join(f"{setting},,{row}e-6,{row}.5\n" for row, setting in enumerate(settings)))
    assert rows(table) == [[float(f"{row}e-6"), row + 0.5] for row in range(50)]


@pytest.mark.parametrize("how", SAME)
def test_one_table_saved_in_many_ways(read, how):
    assert content(read(SAME[how])) == (("temp", "flow"), TIMES, ROWS)


@pytest.mark.parametrize(
    ("text", "sensors"),
    [
        (UNTIMED, ("s0", "s1")),
        (BODY, ("s0", "s1")),
        ("Station 4\n" + UNTIMED, ("s0", "s1")),
        ("0,1\n" + UNTIMED, ("s0", "s1")),
        ("# a b\n" + UNTIMED.replace(",", " "), ("a", "b")),
        ("T,V\n" + UNTIMED, ("T", "V")),
        ("Operator,Smith\ntemp,flow\ndegC,m3/h\n" + UNTIMED + "Total,7\n", ("temp", "flow")),
        ("".join(f"Setting {key},1.5\n" for key in range(50)) + "a,b\n" + UNTIMED, ("a", "b")),
        ("Start: now,,Maximum\nDate / Time,T [°C],p [%]\n" + BODY, ("T [°C]", "p [%]")),
        ("time,a,b\n20d,14n,5s\n" + BODY, ("a", "b")),
        ("STATION_ID,a,b\n" + each_line(UNTIMED, "44,{}"), ("a", "b")),
        ("scan,a,b\n" + each_line(UNTIMED, "#{n},{}"), ("a", "b")),
        ("Tag,FT1,TT2\nDescription,Feed flow,Inlet\nUnit,m3/h,degC\n" + BODY, ("FT1", "TT2")),
        (",temp,flow\n,mean,mean\ntime,,\n" + BODY, ("temp", "flow")),
        ("time,a;'=b,c\n" + BODY, ("a;=b", "c")),
        ("a,a\n" + UNTIMED, ("a", "a_2")),
        ("a,\n" + UNTIMED, ("a", "s1")),
        ("time,400,410.5\n" + BODY, ("400", "410.5")),
        ("time,'=a,''=b\n" + BODY, ("=a", "'=b")),
        (("°C,Größe\n" + UNTIMED).encode("cp1252"), ("°C", "Größe")),
    ],
)
def test_names(read, text, sensors):
    table = read(text)
    assert (table.sensors, rows(table)) == (sensors, ROWS)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a,b\nNA,1\n2,\n#DIV/0!,inf\n<0.5,4\n5,6\n", [[None, 1], [2, None], [None, None], [None, 4], [5, 6]]),
        ("a,b\nBad Input,Shutdown\n1,2\n3,4\n", [[None, None], [1, 2], [3, 4]]),
        ("1.5,ERR,2\n1,2,3\n4,5,6\n", [[1.5, None, 2], [1, 2, 3], [4, 5, 6]]),
        ("a,on\n1,True\n2,false\n", [[1, 1], [2, 0]]),
        ("a,b\n1,2\n3,OFF\n5,2024_01\n7,8\n", [[1, 2], [3, None], [5, None], [7, 8]]),
        ("a,b\n" + "".join(f"{cell},1\n" for cell in "23uvwxyz"), [[2, 1], [3, 1], *[[None, 1]] * 6]),
        ("a\n1.5\n2\n", [[1.5], [2]]),
        ("a;b\n1,234;2\n", [[1.234, 2]]),
        ("1,5;2\n3;4,5\n", [[1.5, 2], [3, 4.5]]),
        ("1,5 2,5\n3,5 4,5\n", [[1.5, 2.5], [3.5, 4.5]]),
        ("1,5\n3,4\n", [[1, 5], [3, 4]]),
        ("a;b\n1,5;0.25\n2,5;0.75\n", [[1.5, 0.25], [2.5, 0.75]]),
        ("NO,n\n1,5\n4,9\n9,2\n", [[1, 5], [4, 9], [9, 2]]),
        ("No,a\n1,5\n2,9\n3,2\n", [[5], [9], [2]]),
        ("a,b\n1,99999999999999999999999\n", [[1, 1e23]]),
    ],
)
def test_cells(read, text, expected):
    assert rows(read(text)) == expected


def test_what_is_left_out_is_accounted_for(read):
    table = read("id,time,a,site,b\n1,2026-03-01,1,x,\n\n2,2026-03-02,Bad,x,\n3,2026-03-03,3,x,\n4,2026-0")
    account = table.account
    assert table.plan.skipped == {"id": "row counter", "site": "text", "b": "empty"}
    assert (account.status_words, account.skipped_lines, table.n_gaps) == ({"Bad": 1}, {"empty": 1}, 1)
    assert account.warnings == ["Line 6, the last, is cut short and was left out."]


def test_columns_are_judged_by_the_whole_file(tmp_path):
    (tmp_path / "rows").write_text("a;late;slow\n" + "1;;Starting\n" * 1500 + "2,5;3;4\n" * 2)
    table = read_table(tmp_path / "rows")
    assert (table.sensors, table.n_rows, rows(table)[-1]) == (("a", "late", "slow"), 1502, [2.5, 3, 4])


@pytest.mark.parametrize(
    ("text", "message", "choices", "expected"),
    [
        (second("2026-03-01 10:00,7"), "line 3: 2 fields.*--bad-lines", {"bad_lines": "skip"}, ROWS),
        (second("2026-03-01 10:00,7"), "pad", {"bad_lines": "pad"}, [ROWS[0], [7, None], *ROWS[1:]]),
        (second("2026-03-01 10:00,7,5,8"), "line 3: 4 fields.*--bad-lines", {"bad_lines": "skip"}, ROWS),
        (second(",7,8"), "line 3: the time is missing.*--bad-lines", {"bad_lines": "skip"}, ROWS),
        (second("2026-02-30 10:00,7,8"), "line 3: '2026-02-30 10:00' is not a time", {"bad_lines": "skip"}, ROWS),
        ('a,b\n"1,234",5\n', "line 2: the mark in '1,234'.*--decimal", {"decimal": "."}, [[1234, 5]]),
        ("a\tb\n1,234\t5\n", "--decimal", {"decimal": ","}, [[1.234, 5]]),
        ("a\n1,5\n2,5\n", "--separator", {"separator": ";"}, [[1.5], [2.5]]),
        ("time,a\n" + BODY, "2 names.*3 fields.*--names", {"names": "time,a,b"}, ROWS),
        ("Air temp  Flow\n" + UNTIMED.replace(",", "  "), "--names", {"names": "a,b"}, ROWS),
        (("流量,b\n" + UNTIMED).encode("gbk"), "--encoding", {"encoding": "gbk"}, ROWS),
    ],
)
def test_a_doubt_names_the_flag_that_settles_it(read, text, message, choices, expected):
    with pytest.raises(ZoomSVDError, match=message):
        read(text)
    assert rows(read(text, **choices)) == expected


@pytest.mark.parametrize(
    ("choices", "sensors", "n_rows"),
    [
        ({"sensor": ["flow"]}, ("flow",), 3),
        ({"exclude": ["f*"]}, ("temp",), 3),
        ({"sensor": ["2-3"]}, ("temp", "flow"), 3),
        ({"header_line": 0}, ("s0", "s1"), 3),
        ({"header_line": 1, "data_line": 3}, ("temp", "flow"), 2),
    ],
)
def test_choices(read, choices, sensors, n_rows):
    table = read(PLAIN, **choices)
    assert (table.sensors, times(table)) == (sensors, TIMES[-n_rows:])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("a,b\n", "no rows"),
        ("Plot title: logger 1\ntime,a\n", "no rows"),
        ("a,b\nx,y\n", "no line holds numbers"),
        ("time\n2026-03-01\n", "no column holds"),
        (second("time,flow,temp"), "line 3: the columns change"),
        ("a,b\n1,2\n3,4\n5,6\nb,a\n7,8\n", "line 5: the columns change"),
        ('a,b,c\n1,2,x\n3,4,"y\n5,6,z\n7,8,z\n', "line 3: a quotation mark is never closed"),
        (UNTIMED + PLAIN, "line 1: it looks like a row"),
        ("tag,2026-03-01,2026-03-02\n" + each_line(UNTIMED, "s{n},{}"), "transpose"),
        ("time,a\n2250-01-01,1\n", "in the future"),
        (gzip.compress(PLAIN.encode())[:-9], "unfinished gzip"),
        (zipped({"a": PLAIN, "b": PLAIN}), "holds 2 files"),
        (zipped({"[Content_Types].xml": "", "xl/workbook.xml": ""}), "damaged workbook"),
        ('[{"time": 1, "a": 2}]\n', "JSON"),
        (bytes(range(256)) * 4, "neither text"),
        (",".join(f"s{i}" for i in range(2049)) + "\n1.5" + ",1" * 2048, "no more than 2,048"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_refusals(read, text, message):
    with pytest.raises(ZoomSVDError, match=message):
        read(text)


def test_missing_file_folder_and_column(read, tmp_path):
    with pytest.raises(ZoomSVDError, match="No such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(ZoomSVDError, match="a folder"):
        read_table(tmp_path)
    with pytest.raises(ZoomSVDError, match=r"--exclude: no column is 'flwo'; did you mean 'flow'"):
        read(PLAIN, exclude=["flwo"])


@pytest.mark.parametrize("code", [-200, -999.9, -9999, 9.9e37])
def test_a_likely_sentinel_is_kept_with_a_warning_until_it_is_declared(read, code):
    text = f"a,pressure\n{code},999.9\n2,999.5\n{code},998\n"
    (warning,) = read(text).account.warnings
    assert f"--missing {code}" in warning
    declared = read(text, missing=[code])
    assert (declared.n_gaps, declared.account.warnings, rows(read(text))[0]) == (2, [], [code, 999.9])


@pytest.mark.parametrize("how", ["to_csv", "to_parquet"])
def test_what_pandas_writes_comes_back_exactly(read, how):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(40, 3)) * [1e-9, 1, 1e9]
    values[rng.random(values.shape) < 0.1] = np.nan
    moments = 1_772_323_200 * 10**9 + 1_000_000_007 * np.arange(40)
    frame = pd.DataFrame(values, pd.to_datetime(moments, utc=True).tz_convert("Asia/Tokyo"), ["a, b", 'q"', "°C"])

    table = read(getattr(frame.assign(site="x"), how)())

    assert (table.sensors, table.n_gaps) == (tuple(frame), np.isnan(values).sum())
    assert_array_equal(np.concatenate([chunk.times for chunk in table.chunks()]), moments)
    assert_array_equal(np.concatenate([chunk.rows for chunk in table.chunks()]), values)


def saved(array):
    np.save(data := io.BytesIO(), array)
    return data.getvalue()


def test_numpy_arrays(read):
    for array in (np.array(ROWS), np.array(ROWS, ">f4"), np.asfortranarray(ROWS)):
        assert content(read(saved(array))) == (("s0", "s1"), None, ROWS)
    records = [(time[:-1], *row) for time, row in zip(TIMES, ROWS, strict=True)]
    assert content(read(saved(np.array(records, "M8[s],f8,i2")))) == (("f1", "f2"), TIMES, ROWS)
    for data in (saved(np.zeros((2, 2, 2))), saved(np.array([{}])), saved(np.ones(3, complex)), saved(ROWS)[:-1]):
        with pytest.raises(ZoomSVDError, match=r"save real numbers|unfinished"):
            read(data)


def test_max_values_gives_the_first_rows(read):
    assert rows(read(PLAIN, max_values=5)) == ROWS[:2]

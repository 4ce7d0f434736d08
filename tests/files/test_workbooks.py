"""Excel workbooks."""

import gzip
import io
import re
import sys
import zipfile
from datetime import date, datetime, time, timedelta

import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from tests.files.tables import content, rows, times
from zoomsvd_stream.errors import BadRequestError, BadRowError, TooLargeError
from zoomsvd_stream.files.formats import workbooks

SHEET = "xl/worksheets/sheet1.xml"
MOMENTS = [datetime(2026, 3, 1, 23, 45) + timedelta(minutes=15 * step) for step in range(3)]
VALUES = [[1.234, 40], [2.345, 41.5], [3.456, 42]]
BODY = [[moment, *values] for moment, values in zip(MOMENTS, VALUES, strict=True)]
TABLE = [["Time", "flow", "temp"], *BODY]
TIMES = ["2026-03-01T23:45:00Z", "2026-03-02T00:00:00Z", "2026-03-02T00:15:00Z"]
CLEAN = (("flow", "temp"), TIMES, VALUES)


def workbook(*merges, epoch=None, hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    book.epoch = epoch or book.epoch
    for name, lines in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for line in lines:
            sheet.append(line)
    for merge in merges:
        sheet.merge_cells(merge)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def edited(data, pattern, replacement, part=SHEET):
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(saved := io.BytesIO(), "w", 8) as new:
        for name in old.namelist():
            text, count = (
                re.subn(pattern, replacement, old.read(name), count=1) if name == part else (old.read(name), 1)
            )
            assert count
            new.writestr(name, text)
    return saved.getvalue()


def test_the_same_table_however_it_is_laid_out(read):
    plain = workbook(Log=TABLE)
    note = b'<row r="1048576"><c r="A1048576" t="str"><v>end</v></c></row>'
    titled = [["Pump report"], ["Site:", "North"], [], TABLE[0], [None, "m3/h", "°C"], *BODY, ["Mean", 2.3, 41]]
    for name, data in {
        "plain": plain,
        "packed": gzip.compress(plain),
        "1904": workbook(Log=TABLE, epoch=CALENDAR_MAC_1904),
        "too small a size": edited(plain, rb'ref="A1:C4"', b'ref="A1"'),
        "too large a size": edited(plain, rb'ref="A1:C4"', b'ref="A1:XFD1048576"'),
        "a stray note": edited(plain, b"</sheetData>", note + b"</sheetData>"),
        "titles, units and totals": workbook("A1:C1", "B2:C2", Log=titled),
        "a title right above": workbook("A1:C1", Log=[["Pump report"], *TABLE]),
        "indented": workbook(Log=[[], [], *([None, None, *line] for line in TABLE)]),
        "as text": workbook(Log=[[str(cell) for cell in line] for line in TABLE]),
        "date and time": workbook(Log=[["Date", *TABLE[0]], *([at.date(), at.time(), *rest] for at, *rest in BODY)]),
        "cover": workbook(Cover=[["Report"], ["Made", date(2026, 3, 3)]], Empty=[], Log=TABLE),
        "hidden": workbook(Log=TABLE, Lookup=[[1, 2]], hidden=["Lookup"]),
    }.items():
        assert content(read(data)) == CLEAN, name


def test_a_decimal_comma_in_text_does_not_change_true_numbers(read):
    data = workbook(Log=[TABLE[0], *([at, flow, f"{temp:.1f}".replace(".", ",")] for at, flow, temp in BODY)])
    assert content(read(data)) == content(read(data, decimal=",")) == CLEAN


def test_one_of_several_sheets_must_be_chosen(read):
    data = workbook(March=[["Time", "speed"], [MOMENTS[0], 7.5]], April=TABLE)
    with pytest.raises(BadRowError, match="'March', 'April' all hold data; choose one with --sheet"):
        read(data)
    assert [content(read(data, sheet=sheet)) for sheet in ("April", "april", "2")] == [CLEAN] * 3
    with pytest.raises(BadRequestError, match="no sheet is 'May'; there are 'March', 'April'"):
        read(data, sheet="May")
    with pytest.raises(BadRequestError, match="--sheet is for a workbook"):
        read("a,b\n1,2\n", sheet="May")


def test_merged_cells_name_groups_and_hold_a_date(read):
    lines = [["Date", "Time", "Pump 1", None, "Fan", None, "Ambient"], [None, None, "flow", "temp", "flow", "rpm"]]
    lines += [[None if hour else date(2026, 3, 1), time(hour), 1.5, 2.5, 3.5, 4.5, 5.5] for hour in range(3)]
    table = read(workbook("A1:A2", "B1:B2", "C1:D1", "E1:F1", "G1:G2", "A3:A5", Log=lines))
    assert table.sensors == ("Pump 1.flow", "Pump 1.temp", "Fan.flow", "Fan.rpm", "Ambient")
    assert times(table) == [f"2026-03-01T0{hour}:00:00Z" for hour in range(3)]


def test_errors_and_formulas_without_results_are_gaps_that_are_reported(read):
    data = workbook(Log=[TABLE[0], BODY[0], [MOMENTS[1], "#DIV/0!", "=1+1"], BODY[2]])
    as_zero = edited(data, rb"<v ?/>|<v></v>", b"<v>0</v>")
    for unsolved in (data, as_zero):
        table = read(unsolved)
        assert (rows(table)[1], table.account.status_words) == ([None, None], {"#DIV/0!": 1})
        assert "from C3 on, have a formula but no saved result" in table.account.warnings[0]
    solved = read(edited(as_zero, rb' fullCalcOnLoad="1"', b"", "xl/workbook.xml"))
    assert (rows(solved)[1], [each for each in solved.account.warnings if "formula" in each]) == ([None, 0], [])
    with pytest.raises(BadRowError, match=r"line 3: the time is missing.* no saved result"):
        read(workbook(Log=[TABLE[0], BODY[0], ["=A2+1", 1.5, 2.5], BODY[2]]))


def test_a_small_file_that_would_be_huge_is_refused(read, monkeypatch):
    plain = workbook(Log=TABLE)
    entities = b'<!DOCTYPE a [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;&a;&a;">]><'
    far = b'<row r="1048576"><c r="%s1048576"><v>1</v></c></row></sheetData>'
    for data, words in [
        (edited(plain, b"<sheetData>", b"<sheetData>" + b" " * 2**24), "over 100 times its size"),
        (edited(plain, b"</sheetData>", far % b"XFD"), "empty columns, and the limit is 2,048"),
        (edited(plain, b"</sheetData>", far % b"ZZ"), "would be spread over"),
        (edited(plain, b"</sheetData>", b'<row r="9999999999"/></sheetData>'), "past the last"),
        (edited(plain, b"<", entities), "declares entities"),
        (edited(plain, b"<", entities, "xl/styles.xml"), "declares entities"),
        (edited(plain, b"</sheetData>.*", b""), "damaged workbook"),
        (plain[:-100], "damaged or unfinished"),
    ]:
        with pytest.raises((BadRowError, TooLargeError), match=words):
            read(data)
    monkeypatch.setattr(workbooks._LimitedArchive, "limit", 500)
    with pytest.raises(TooLargeError, match="which is the limit"):
        read(plain)


def test_one_long_text_in_many_cells_is_refused(read):
    shared = b'<sst xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"><si><t>%s</t></si></sst>'
    kind = b"application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    listed = b'<Override PartName="/xl/texts.xml" ContentType="%s"/><Override' % kind
    data = edited(workbook(Log=TABLE), b"<Override", listed, "[Content_Types].xml")
    data = edited(data, b"</sheetData>", b'<row><c t="s"><v>0</v></c></row>' * 1000 + b"</sheetData>")
    with zipfile.ZipFile(saved := io.BytesIO(data), "a", 8) as archive:
        archive.writestr("xl/texts.xml", shared % (b"a" * 2**20))
    with pytest.raises(TooLargeError, match="MiB of text"):
        read(saved.getvalue())


def test_a_missing_extra_names_the_command_that_installs_it(read, monkeypatch):
    data = workbook(Log=TABLE)
    monkeypatch.setitem(sys.modules, "defusedxml", None)
    with pytest.raises(BadRequestError, match=r"pip install .*\[xlsx\]"):
        read(data)

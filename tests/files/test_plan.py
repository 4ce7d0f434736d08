"""A plan says all that reading needs. The `read` fixture also reads every other test's file by its plan alone."""

import gzip
from dataclasses import replace
from fractions import Fraction

import pytest

from tests.files.tables import content, rows
from zoomsvd_stream import ZoomSVDError
from zoomsvd_stream.files import read_table
from zoomsvd_stream.files.plan import Column, Plan, TimeRule

HALL = "Hall 2\nNr;Datum;Zeit;T\n1;13.03.2026;10:00;1,5 °C\n2;13.03.2026;11:00;2,5 °C\n"


def test_a_plan_is_plain_values(read):
    plan = read(HALL.encode("cp1252"), timezone="Europe/Berlin").plan
    assert (plan.encoding, plan.separator, plan.decimal) == ("windows-1252", ";", ",")
    assert (plan.header_line, plan.data_line) == (2, 3)
    assert [column.role for column in plan.columns] == ["row counter", "time", "time", "sensor"]
    assert plan.columns[3] == Column(3, "T")
    assert plan.time == TimeRule(
        "dates", (1, 2), ((1, "date"), (2, "time of day")), date_order="dmy", zone="Europe/Berlin", zone_from="flag"
    )
    assert eval(repr(plan), {kind.__name__: kind for kind in (Plan, Column, TimeRule, Fraction)}) == plan


def test_a_plan_reads_a_file_that_detection_would_refuse(read, tmp_path):
    (april := tmp_path / "april.csv").write_text(HALL.replace("13.03", "01.04"), "utf-8")
    with pytest.raises(ZoomSVDError, match="--day-first"):
        read_table(april)
    expected = ("T",), ["2026-04-01T10:00:00Z", "2026-04-01T11:00:00Z"], [[1.5], [2.5]]
    assert content(read_table(april, read(HALL).plan)) == expected


def test_reading_does_not_second_guess_a_plan(read, tmp_path):
    plan = read(HALL).plan
    counter_as_sensor = replace(plan, columns=(Column(0, "Nr"), *plan.columns[1:]))
    assert rows(read_table(tmp_path / "rows", counter_as_sensor)) == [[1, 1.5], [2, 2.5]]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("n_before", [1, 5000])
def test_the_encoding_is_found_wherever_the_first_accent_is(tmp_path, encoding, n_before):
    lines = [f"{1_700_000_000 + row},hall,1.5\n" for row in range(n_before)]
    (tmp_path / "rows").write_text("".join(["time,tag,value\n", *lines, "1710000000,Küche,1\n"]), encoding)
    assert read_table(tmp_path / "rows").sensors == ("hall", "Küche")


@pytest.mark.parametrize(
    ("unit", "encoding"), [("℃", "utf-8"), ("℃", "utf-16-le"), ("℃", "utf-16-be"), ("m³/h", "cp1252"), ("‰", "cp1252")]
)
def test_a_file_full_of_symbols_keeps_its_encoding(read, unit, encoding):
    table = read(("Größe\n" + f"9.8{unit}\n" * 30).encode(encoding))
    assert content(table) == (("Größe",), None, [[9.8]] * 30)


@pytest.mark.parametrize("shift", range(3))
def test_a_character_across_the_end_of_the_encodings_sample(tmp_path, shift):
    (tmp_path / "rows").write_text(f"{'a' * shift}°,note\n" + f"1.5,{'€' * 500}\n" * 50, "utf-8")
    assert read_table(tmp_path / "rows").sensors == ("a" * shift + "°",)


@pytest.mark.parametrize(("name", "pack"), [("°C".encode(), bytes), (b"a", gzip.compress)])
def test_text_that_the_encoding_does_not_fit_further_down_is_refused(tmp_path, name, pack):
    lines = b"1.5," + b"x" * 1000 + b"\n"
    (tmp_path / "rows").write_bytes(pack(name + b",note\n" + lines * 2200 + "2.5,Tür\n".encode("cp1252")))
    with pytest.raises(ZoomSVDError, match="not utf-8 text throughout; give the right --encoding"):
        read_table(tmp_path / "rows")
    assert read_table(tmp_path / "rows", encoding="cp1252").n_rows == 2201


def test_utf_16_that_is_cut_inside_a_character_is_not_read_as_another_encoding(read):
    with pytest.raises(ZoomSVDError, match="--encoding"):
        read("a,b\n1,2\n3,4\n".encode("utf-16")[:-1])


def test_a_damaged_npy_header(read):
    with pytest.raises(ZoomSVDError, match=r"damaged \.npy"):
        read(b"\x93NUMPY\x01\x00\x02\x00{\n")

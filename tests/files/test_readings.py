"""States, units, quality, and values that become gaps: each is read rightly, or counted, or refused."""

import pytest

from tests.files.tables import content, rows, times
from zoomsvd_stream import ZoomSVDError
from zoomsvd_stream.files import read_table

_ = None


def wide(*cells, name="a"):
    return f"time,{name},b\n" + "".join(f"2026-03-01 10:{row:02},{cell},1.5\n" for row, cell in enumerate(cells))


def long(**tags):
    lines = (f"2026-03-01 10:{row:02},{tag},{cell}\n" for tag, cells in tags.items() for row, cell in enumerate(cells))
    return "time,tag,value\n" + "".join(lines)


def first_column(table):
    assert table.sensors[0] == "a"
    return [row[0] for row in rows(table)]


@pytest.mark.parametrize("layout", [lambda cells: wide(*cells), lambda cells: long(a=cells, b=["7.5 V"] * len(cells))])
@pytest.mark.parametrize(
    ("cells", "choices", "expected"),
    [
        (["OFF", "On", "on"], {}, [0, 1, 1]),
        (["Closed", "OPEN", "tRUE", "FALSE"], {}, [0, 1, 1, 0]),
        (["off", "off"], {}, [0, 0]),
        (["on", "unavailable", "unavailable", "unknown", "0"], {}, [1, _, _, _, 0]),
        (["open", "opening", "closed", "open"], {}, [1, _, 0, 1]),
        (["20.5", "OFF", "21"], {}, [20.5, _, 21]),
        (["20.5", "OFF", "21"], {"state": [("off", 0)]}, [20.5, 0, 21]),
        (["Heat", "off", "cool"], {"state": [("heat", 1), ("OFF", 0), ("cool", -1)]}, [1, 0, -1]),
        (["0", "0", "-2.5 kW"], {}, [0, 0, -2.5]),
        (["900 W"] * 30 + ["1.1 kW", "0", "250 mW"], {}, [900] * 30 + [1100, 0, 0.25]),
        (["2 MW", "900 kW"], {}, [2, 0.9]),
        (["1.5 kW", "2 MW", "7"], {"unit": [("a", "W")]}, [1500, 2e6, 7]),
        (["1 KiB", "512 B"], {}, [1024, 512]),
        (["20 °C", "70 °F"], {"unit": [("a", "°C")]}, [20, _]),
        (["3 Bq", "4 Bq"], {"unit": [("a", "Bq")]}, [3, 4]),
        (["No data"] * 25 + ["1 W", "2 kW"], {}, [_] * 25 + [1, 2000]),
    ],
)
def test_each_sensor_is_judged_by_all_its_own_cells(read, layout, cells, choices, expected):
    table = read(layout(cells), **choices)
    assert (first_column(table), table.account.warnings) == (expected, [])
    assert table.account.status_words.total() + table.account.gaps.total() == expected.count(_)


def test_one_state_among_other_words_is_text(read):
    assert read(wide("heat", "off", "off")).plan.skipped == {"a": "text"}
    table = read(long(a=["heat", "off"], b=[1.5]))
    assert (table.account.skipped_tags, table.sensors, table.n_rows) == ({"a": "text"}, ("b",), 1)


def test_units_that_cannot_be_reconciled(read):
    with pytest.raises(ZoomSVDError, match=r"1 of the numbers of 'a' have no unit.*--unit 'a=W' or --unit 'a=kW'"):
        read(wide("5 W", "2 kW", "7"))
    with pytest.raises(ZoomSVDError, match="--unit 'a=°C' or --unit 'a=°F'"):
        read(long(a=["20 °C", "70 °F"]))
    assert "taken to be in kW" in read(wide("2 kW", "7")).account.warnings[0]
    for cells in (["20 °C", "70 °F"], ["3 Bq", "4 Bq"]):
        table = read(wide(*cells))
        assert (table.sensors, "--unit" in table.account.warnings[0]) == (("b",), True)


def test_states_and_units_are_read_after_any_number_of_other_words(tmp_path, monkeypatch):
    monkeypatch.setattr("zoomsvd_stream.files.tally.MAX_LABELS", 8)
    (tmp_path / "rows").write_text(long(note=[f"n{row}x" for row in range(20)], a=["on", "off"], b=["1 W", "2 kW"]))
    assert content(read_table(tmp_path / "rows"))[::2] == (("a", "b"), [[1, 1], [0, 2000]])


@pytest.mark.parametrize(
    ("qualities", "good"), [("192,0,192.0,", ["192"]), ("Good,Bad,GOOD,", ["good"]), ("true,false,2,", ["1", "2"])]
)
def test_a_quality_is_warned_of_until_its_good_values_are_named(read, qualities, good):
    cells = [f"{row}.5,{quality}" for row, quality in enumerate(qualities.split(","))]
    text = long(a=cells).replace("value", "value,Quality")
    assert "--quality-field 'Quality'" in read(text).account.warnings[0]
    table = read(text, quality_field="Quality", good=good)
    assert (first_column(table), table.account.gaps.total(), table.account.warnings) == ([0.5, _, 2.5, 3.5], 1, [])


def test_numbers_that_become_gaps_are_counted(read):
    table = read(wide("inf", "1e200", "-5", "2"), missing=[-5])
    assert (first_column(table), sorted(table.account.gaps.values())) == ([_, _, _, 2], [1, 2])


def test_a_missing_value_too_small_for_float32_spares_the_zeros(read):
    assert first_column(read(wide(0, "1e-99", 2), missing=[1e-99])) == [0, _, 2]


def test_the_least_float32_is_warned_of_even_once(read):
    assert "--missing -3.4028235e+38" in read(wide(5, "-3.4028235e38", 6)).account.warnings[0]
    assert read(wide("2.5e25", "2.6e25", "2.7e25")).account.warnings == []


def test_skipped_numbers_are_counted_and_can_be_kept(read):
    text = "time,Nr,pump_id,epoch,a\n" + "".join(f"2026-03-01 10:0{n},{n},7,177235920{n},1.5\n" for n in range(3))
    assert read(text).account.skipped_numbers == {"Nr": 3, "pump_id": 3, "epoch": 3}
    assert read(text, include=["*"]).sensors == ("Nr", "pump_id", "epoch", "a")


def test_ignore_takes_columns_and_tags_and_need_not_match(read):
    assert read(wide(1, 2), ignore=["b*", "none"]).sensors == ("a",)
    table = read(long(a=[1], b1=[2, 3], b2=["5 W", "6 V"]), ignore=["b*"])
    assert (table.sensors, table.n_rows) == (("a",), 1)


@pytest.mark.parametrize("torn", ["1\0\0\0\0\0\x001.9,10.5", "1.5,1\0\0\0", "1.5,\0\0\x002"])
def test_a_line_torn_by_a_power_cut_is_a_bad_line(read, torn):
    text = f"a,b\n1.5,2.5\n{torn}\n\0\0\x003.5,4.5\0\n"
    with pytest.raises(ZoomSVDError, match=r"line 3: a piece of it is lost.*--bad-lines skip"):
        read(text)
    table = read(text, bad_lines="skip")
    assert (rows(table), table.account.skipped_lines) == ([[1.5, 2.5], [3.5, 4.5]], {"bad": 1})
    at_the_end = read(f"a,b\n1.5,2.5\n{torn}")
    assert (at_the_end.n_rows, "Line 3, the last" in at_the_end.account.warnings[0]) == (1, True)


@pytest.mark.parametrize("first", ["warm-up,{n}.5,7", ",warm-up,7"])
@pytest.mark.parametrize("n_odd", [3, 12])
def test_first_rows_with_words_do_not_hide_the_header(read, first, n_odd):
    lines = [first.format(n=n) if n < n_odd else f",{n}.5,7" for n in range(60)]
    table = read("Note,Load,Strain\n,kN,-\n" + "\n".join(lines) + "\n")
    assert (table.sensors, table.n_rows) == (("Load", "Strain"), 60)


def test_without_a_header_such_rows_are_not_taken_for_one(read):
    text = "".join(f"{'warm-up' * (n < 5)},{n},7\n" for n in range(60))
    with pytest.raises(ZoomSVDError, match="--header-line 5 or --no-header"):
        read(text)
    assert read(text, header_line=0).n_rows == 60


def test_any_number_of_blank_rows_may_come_first(tmp_path):
    (tmp_path / "rows").write_text("a;b\n" + ";\n" * 3000 + "1,5;2\n")
    assert content(read_table(tmp_path / "rows")) == (("a", "b"), None, [[1.5, 2]])


def test_far_too_many_columns_are_refused_for_that(tmp_path):
    (tmp_path / "rows").write_text(",".join(f"s{n}" for n in range(30_000)) + "\n" + "1.25," * 29_999 + "1.25\n")
    with pytest.raises(ZoomSVDError, match="30,000 sensors, and a stream takes no more than 2,048"):
        read_table(tmp_path / "rows")


def test_names_in_a_guessed_code_page_are_shown(read):
    data = long(**{"Ёж": [1], "b": [2]}).encode("cp1251")
    (warning,) = read(data).account.warnings
    assert "'¨æ'" in warning
    assert "--encoding" in warning
    table = read(data, encoding="cp1251")
    assert (table.sensors, table.account.warnings) == (("Ёж", "b"), [])


def test_sensors_that_report_apart_get_a_warning_and_a_slow_one_does_not(read):
    apart = "time,a,b\n" + "".join(f"2026-03-01 10:0{n},1.5,\n2026-03-01 10:0{n},,2.5\n" for n in range(5))
    (warning,) = read(apart).account.warnings
    assert "--interval" in warning
    assert read(wide(1.5, *[""] * 20)).account.warnings == []


def test_a_row_from_before_the_clock_was_set_is_kept_with_a_warning(read):
    table = read(wide(1, 2, 3) + "1970-01-01 00:07,4,5\n")
    assert times(table)[0] == "1970-01-01T00:07:00Z"
    assert "1 of its 4 rows, up to 1970-01-01T00:07:00Z" in table.account.warnings[0]
    assert read("date,a\n2020-01-01,1\n2022-01-01,2\n2024-01-01,3\n").account.warnings == []


def test_a_column_of_units_that_change_for_one_tag_gets_a_warning(read):
    text = long(a=["900,W", "1.2,kW"], b=["5,V"]).replace("value", "value,unit")
    assert "--tag-column 'tag,unit'" in read(text).account.warnings[0]
    assert read(text, tag_column=["tag,unit"]).sensors == ("a.W", "a.kW", "b.V")
    assert read(text.replace("kW", "W")).account.warnings == []


def test_a_rising_temperature_is_no_second_clock(read):
    assert read(wide(1.5, 2.5, name="T_Min")).sensors == ("T_Min", "b")

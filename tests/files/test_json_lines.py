"""JSON Lines, and the limit on unpacking any file."""

import bz2
import gzip
import io
import json
import zipfile

import pytest

from tests.files.tables import content, rows, times
from zoomsvd_stream.errors import BadRowError, TooLargeError
from zoomsvd_stream.files.formats import growth

TIMES = [f"2026-03-01T00:0{minute}:00Z" for minute in range(3)]
VALUES = [[1.5, 40], [2.5, 41.5], [3.5, 42]]
RECORDS = [{"time": at, "flow": flow, "°C": temp} for at, (flow, temp) in zip(TIMES, VALUES, strict=True)]
CLEAN = (("flow", "°C"), TIMES, VALUES)


def lines(records):
    return "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in records)


def test_however_it_was_saved(read):
    text = lines(RECORDS)
    for data in (
        *(text.replace("\n", "\r\n").encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be")),
        text.rstrip(),
        "\n" + text.replace("\n", "\n\n"),
        gzip.compress(text.encode()),
        lines({key: str(value) for key, value in record.items()} for record in RECORDS),
        lines([RECORDS[0], *(dict(reversed(record.items())) for record in RECORDS[1:])]),
    ):
        assert content(read(data)) == CLEAN
    with pytest.raises(BadRowError, match="--encoding"):
        read(text.encode("cp1252"))


@pytest.mark.parametrize("read", ["whole"], indirect=True)
def test_nested_and_late_keys_and_exact_times(read):
    start = 1_772_323_200_000_000_001
    records = [
        {"ts": start + row, "motor": {"amps": row / 2, "on": row % 2 == 0}, "xy": [0.5, None]} for row in range(1200)
    ]
    records[-1] |= {"late": 7.5, "xy": [0.5, 1.5]}
    table = read(lines(records))
    assert table.sensors == ("motor.amps", "motor.on", "xy.0", "xy.1", "late")
    assert rows(table)[-2:] == [[599, 1, 0.5, None, None], [599.5, 0, 0.5, 1.5, 7.5]]
    assert times(table)[-2] == "2026-03-01T00:00:00.000001199Z"


def test_a_tag_and_a_value_on_each_line_or_in_a_list(read):
    readings = [[{"tag": tag, "value": record[tag]} for tag in ("flow", "°C")] for record in RECORDS]
    readings[1].reverse()
    pairs = list(zip(TIMES, readings, strict=True))
    assert content(read(lines({"time": at} | one for at, both in pairs for one in both))) == CLEAN
    assert content(read(lines({"time": at, "readings": both} for at, both in pairs))) == CLEAN


def test_a_bad_line_is_named_and_a_cut_last_one_is_left_out(read):
    first, *rest = lines(RECORDS).splitlines(keepends=True)
    for bad in ('{"time": oops}', "[1, 2]", '{"a.b": 1, "a": {"b": 2}}', '{"a": [{"x": 1}], "b": [{"x": 2}]}'):
        text = "".join([first, "\n", bad, "\n", *rest])
        with pytest.raises(BadRowError, match=r"line 3: .*--bad-lines skip"):
            read(text)
        table = read(text, bad_lines="skip")
        assert (content(table), table.account.skipped_lines) == (CLEAN, {"bad": 1})
    table = read(lines(RECORDS) + first[:30])
    assert (content(table), table.account.warnings) == (CLEAN, ["Line 4, the last, is cut short and was left out."])
    with pytest.raises(BadRowError, match="jq -c"):
        read(json.dumps(RECORDS[0], indent=2))


@pytest.mark.parametrize(
    "text",
    [
        '{"a":' * 40 + "1" + "}" * 40,
        '{"a":' + "[" * 100_000,
        json.dumps({"a": [1] * 9000}),
        json.dumps({"a": [1] * 300, "b": [{}]}),
    ],
    ids=["deep", "very deep", "wide", "copied"],
)
def test_the_limits(read, text):
    with pytest.raises(TooLargeError, match="limit"):
        read(text)


def test_a_small_file_that_unpacks_to_a_huge_one_is_refused(read, monkeypatch):
    text = b"a,b\n" + b"1.5,2.5\n" * 2**16
    monkeypatch.setattr(growth, "FREE_BYTES", 2**10)
    with zipfile.ZipFile(zipped := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("rows.csv", text)
    for data in (gzip.compress(text), bz2.compress(text), zipped.getvalue()):
        with pytest.raises(TooLargeError, match="unpacks to over 250 times its size"):
            read(data)

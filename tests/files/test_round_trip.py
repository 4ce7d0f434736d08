"""Whatever a stream holds, its export comes back whole."""

import io
from datetime import UTC
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from zoomsvd_stream.files import exporting, read_table

TELLING_NAMES = [
    *("time", "time_2", "Time", "row", "index", "date", "timestamp", "year", "month", "day", "timezone", "elapsed"),
    *("value", "channel", "tag", "id", "pump_id", "count", "quality", "Validity", "_time", "_value", "table", "unit"),
    *(
        "=1+1",
        "'=x",
        "-dp",
        "a;=b",
        "\n=x",
        " \n=x",
        "1",
        "2",
        "3.5",
        "2026-03-01",
        "nan",
        "NA",
        "#",
        "// a",
        "*",
        "1-2",
    ),
    *(
        "a,b",
        'a "b"',
        '"',
        "a\nb",
        "a\rb",
        "a\r\nb",
        " a",
        "a ",
        " ",
        "\t",
        "e\u0301",
        "\u00e9",
        "\ufeffa",
        "a\0b",
        "\x1a",
    ),
    *("Mean", "Total", "°C", "sep=;", "__index_level_0__"),
]
NAMES = st.sampled_from(TELLING_NAMES) | st.text(min_size=1, max_size=6).filter(lambda name: name[-1] != "\0")
BEHAVIOURS = {
    "noise": lambda n, rng: rng.normal(size=n),
    "counts the rows": lambda n, rng: np.arange(n),
    "seconds since 1970": lambda n, rng: 1.7e9 + np.arange(n),
    "constant": lambda n, rng: np.full(n, 7),
    "like tags": lambda n, rng: np.arange(n) % 3,
    "all gaps": lambda n, rng: np.full(n, np.nan),
    "some gaps": lambda n, rng: rng.choice([1.234, np.nan], n),
    "like sentinels": lambda n, rng: rng.choice([20.5, -9999, 65535, -3.4e38], n),
    "extreme": lambda n, rng: rng.choice([1e149, -1e-300, 5e-324, 1e22, 0.0], n),
}
CLOCKS = {
    "rows": lambda n: np.arange(n),
    "seconds": lambda n: np.datetime64("2025-10-26T00:59:50", "ns") + np.arange(n) * 10**9,
    "repeats": lambda n: np.datetime64("2025-03-01", "ns") + np.arange(n) // 3 * 1_000_000_001,
    "days": lambda n: np.datetime64("1890-01-02", "ns") + np.arange(n) * 86_400 * 10**9,
    "since 1970": lambda n: np.datetime64(0, "ns") + np.arange(n) * 10**6,
}
WRITERS = {
    "csv": exporting.write_csv,
    "csv in a zone": lambda file, listing: exporting.write_csv(file, listing, True, ZoneInfo("Europe/Amsterdam")),
    "csv in UTC": lambda file, listing: exporting.write_csv(file, listing, zone=UTC),
    "parquet": exporting.write_parquet,
    "npz": exporting.write_npz,
}


@pytest.mark.parametrize("writer", WRITERS)
@settings(max_examples=40, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    st.dictionaries(NAMES, st.sampled_from(list(BEHAVIOURS)), min_size=1, max_size=4),
    st.sampled_from(list(CLOCKS)),
    st.sampled_from([1, 2, 50]),
)
@example(
    {"temp": "noise", "elapsed": "seconds since 1970", "count": "counts the rows", "id": "constant"}, "seconds", 50
)
@example({"channel": "like tags", "value": "noise"}, "repeats", 50)
@example({"a\n": "noise"}, "rows", 1)
@example({"time": "all gaps"}, "rows", 2)
@example(dict.fromkeys(TELLING_NAMES, "like tags"), "repeats", 50)
@example(dict.fromkeys(TELLING_NAMES, "counts the rows"), "rows", 50)
def test_any_sensors_come_back(tmp_path, writer, sensors, clock, n_rows):
    rng, times = np.random.default_rng(0), CLOCKS[clock](n_rows)
    rows = np.column_stack([BEHAVIOURS[behaviour](n_rows, rng) for behaviour in sensors.values()]).astype(float)
    WRITERS[writer](written := io.BytesIO(), exporting.Listing(list(sensors), iter([(times, rows)]), n_rows))
    (tmp_path / "export").write_bytes(written.getvalue())

    table = read_table(tmp_path / "export")
    assert table.sensors == tuple(sensors)
    assert_array_equal(np.concatenate([chunk.rows for chunk in table.chunks()]), rows)
    if clock == "rows":
        assert table.span is None
    else:
        assert_array_equal(np.concatenate([chunk.times for chunk in table.chunks()]), times.view(np.int64))

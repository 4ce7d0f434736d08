import csv
import io
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import zoomsvd_stream as zs
from tests.kafka.harness import running_worker
from zoomsvd_stream.files import exporting

NAMES = ["=1+1", "-dp", 'a, "b"', "°C", "'@x", "time"]
EXPORT = ("export", "pump", "--store", "store")


@pytest.fixture(autouse=True)
def short_stretches(monkeypatch):
    monkeypatch.setattr(exporting, "STRETCH_VALUES", 200)


def fill(timed=True):
    """Bursts of rows, many with one time, a long silence, and a run of rows that are all gaps."""
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(300, len(NAMES)))
    rows[rng.random(rows.shape) < 0.05] = rows[100:180] = np.nan
    steps = rng.choice([0, 1, 10**9], 300)
    steps[200:240], steps[250] = 0, 10**16
    times = np.datetime64("2025-03-01", "ns") + np.cumsum(steps).astype("m8[ns]")
    with zs.Store("store") as store:
        store.stream("pump", NAMES, block_size=64, energy=1).append(rows, times if timed else None)
        return store["pump"].reconstruct()


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("file", ["out.csv", "out.csv.gz", "out.parquet", "out.npz"])
def test_rows_come_back_through_import(zoomsvd, file, timed):
    times, rows = fill(timed)
    assert zoomsvd(*EXPORT, "-o", file).out == f"Wrote 300 rows of pump to {file}.\n"
    assert zoomsvd("import", file, "--store", "store", "--stream", "copy").status == 0
    with zs.Store("store") as store:
        assert store["copy"].sensors == NAMES
        copied = store["copy"].reconstruct()
    assert_array_equal(copied.times, times)
    assert_array_equal(copied.rows, rows)


def test_a_range_of_some_sensors_to_standard_output(zoomsvd):
    _, rows = fill(timed=False)
    out = zoomsvd(*EXPORT, "--start", 10, "--end", 90, "--sensor", "°C", "--sensor", "=1+1").out
    frame = pd.read_csv(io.StringIO(out), index_col="row")
    assert (list(frame), list(frame.index)) == (["°C", "'=1+1"], list(range(10, 90)))
    assert_allclose(frame, rows[10:90, [3, 0]])


def test_no_name_starts_a_formula(zoomsvd):
    fill()
    for what in ("rows", "factors"):
        header = next(csv.reader(io.StringIO(zoomsvd(*EXPORT, "--what", what).out)))
        assert "'=1+1" in header
        assert not [name for name in header if name[0] in "=+-@"]


def test_factors_and_scores_rebuild_the_rows(zoomsvd):
    fill()
    how = ("--center", "--scale", "-k", 6)
    for what, file in (("factors", "f.csv"), ("scores", "s.parquet"), ("factors", "f.npz")):
        assert zoomsvd(*EXPORT, *how, "--what", what, "-o", file).status == 0
    with zs.Store("store") as store:
        rows = store["pump"].reconstruct(fill=True).rows
    factors, scores = pd.read_csv("f.csv", index_col=0).iloc[:, 1:], pd.read_parquet("s.parquet").set_index("time")
    rebuilt = scores.to_numpy() @ factors[:-2].to_numpy() * factors.loc["scale"].to_numpy()
    assert_allclose(rebuilt + factors.loc["mean"].to_numpy(), rows, atol=1e-9)
    with np.load("f.npz") as arrays:
        assert_allclose(arrays["U"] * arrays["s"] @ arrays["Vt"] * arrays["scale"] + arrays["mean"], rows, atol=1e-9)
        assert arrays["sensors"].tolist() == NAMES


def test_a_file_is_replaced_only_on_request_and_only_by_a_whole_one(zoomsvd, monkeypatch):
    fill()
    Path("out.csv").write_text("mine")
    assert "--force" in zoomsvd(*EXPORT, "-o", "out.csv").err
    watched = exporting.rows

    def interrupted(*arguments, **options):
        def parts():
            yield next(listing.parts)
            raise KeyboardInterrupt

        listing = watched(*arguments, **options)
        return listing._replace(parts=parts())

    with monkeypatch.context() as patch:
        patch.setattr(exporting, "rows", interrupted)
        assert zoomsvd(*EXPORT, "-o", "out.csv", "--force").status == 130
    assert (sorted(os.listdir()), Path("out.csv").read_text()) == (["out.csv", "store"], "mine")
    zoomsvd(*EXPORT, "-o", "out.csv", "--force")
    assert len(pd.read_csv("out.csv")) == 300


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("export", "pmup", "--store", "store", "-o", "a.csv"), "did you mean 'pump'"),
        ((*EXPORT, "-o", "a.csv", "--end", "2020-01-01"), "no rows"),
        ((*EXPORT, "-o", "a.xlsx"), "--format"),
        ((*EXPORT, "-o", "absent/a.csv"), "cannot write"),
        ((*EXPORT, "-o", "a.csv", "-k", 2), "--what factors"),
    ],
)
def test_a_refusal_leaves_no_file(zoomsvd, arguments, words):
    fill()
    outcome = zoomsvd(*arguments)
    assert (outcome.status > 0, outcome.err.count("\n"), os.listdir()) == (True, 1, ["store"])
    assert words in outcome.err


def test_over_kafka(zoomsvd, connection):
    fill()
    with running_worker(connection, Path("store").absolute()):
        remote = zoomsvd("export", "pump", "-b", connection.brokers, "--prefix", connection.prefix)
    assert (remote.out.count("\n"), remote.out) == (301, zoomsvd(*EXPORT).out)


def test_a_spreadsheet_that_parts_at_semicolons_finds_no_formula_either(zoomsvd):
    Path("rows.csv").write_text('b,"a;=1+1;"\n1.5,2.5\n')
    zoomsvd("import", "rows.csv", "--store", "other", "--stream", "odd")
    assert zoomsvd("export", "odd", "--store", "other").out.splitlines()[0] == 'row,b,"a;\'=1+1;"'


@pytest.mark.parametrize(("tolerance", "most_decimals"), [(0.05, 3), (0.1, 3), (5, 1)])
def test_csv_has_few_decimals_and_keeps_the_tolerance(zoomsvd, tolerance, most_decimals):
    rows = 23 + 100 * tolerance * np.random.default_rng(0).normal(size=(200, 2))
    rows[:, 1] = rows[:, 1].round(1)
    with zs.Store("store") as store:
        store.stream("pump", ["fine", "tenths"], block_size=200, tolerance=tolerance).append(rows)
    cells = np.array([line.split(",")[1:] for line in zoomsvd(*EXPORT).out.splitlines()[1:]])
    assert max(len(cell.partition(".")[2]) for cell in cells.flat) == most_decimals
    assert np.abs(cells.astype(float) - rows).max() <= tolerance

"""The commands configure, rename-sensor and erase."""

import json

import numpy as np
import pytest

from tests.cli.running import on_terminal, write_csv
from zoomsvd_stream import Store


@pytest.fixture
def at(zoomsvd, tmp_path):
    """The arguments that name a store whose stream pump has 2,500 rows, a second apart."""
    write_csv(tmp_path / "pump.csv")
    assert zoomsvd("import", "pump.csv", "--stream", "pump", "--store", "plant").status == 0
    return "--store", tmp_path / "plant"


def test_configure_shows_changes_and_resets_settings(zoomsvd, at, monkeypatch):
    monkeypatch.setenv("ZOOMSVD_ENERGY", "0.5")
    changed = zoomsvd("configure", "pump", *at, "--tolerance", "flow=0.5", "--tolerance", "x*=1", "--missing", "-1")
    assert "tolerance: from none to flow=0.5, x*=1.0" in changed.out
    assert "'x*'" in changed.err
    assert "A dry run" in zoomsvd("configure", "pump", *at, "--energy", "0.9", "--dry-run").out
    zoomsvd("configure", "pump", *at, "--reset", "tolerance")
    shown = dict(line.split() for line in zoomsvd("configure", "pump", *at).out.splitlines())
    assert [shown[name] for name in ("energy", "tolerance", "missing", "keep")] == ["0.98", "none", "-1.0", "forever"]
    assert json.loads(zoomsvd("configure", "pump", *at, "--json").out)["missing"] == [-1]


def test_a_file_with_the_old_name_is_imported_into_the_renamed_sensor(zoomsvd, at, tmp_path):
    assert zoomsvd("rename-sensor", "pump", "flow", "inflow", *at).status == 0
    (tmp_path / "more.csv").write_text("time,flow\n2026-03-02T00:00Z,7\n")
    assert zoomsvd("import", "more.csv", "--stream", "pump", *at).status == 0
    with Store(at[1]) as store:
        found = store["pump"].reconstruct("2026-03-02")
    assert (found.sensors, found.rows[0, 0]) == (["inflow", "pressure", "temp"], 7)
    assert "flow was renamed to inflow" in zoomsvd("configure", "pump", *at).out


def test_erase(zoomsvd, at):
    assert "would erase 60 rows" in zoomsvd("erase", "pump", *at, "--end", "2026-03-01T00:01Z", "--dry-run").out
    assert "values of temp in 60" in zoomsvd("erase", "pump", *at, "--end", "2026-03-01T00:01Z", "--sensor", "temp").out
    with Store(at[1]) as store:
        assert np.isnan(store["pump"].reconstruct().rows).sum(axis=0).tolist() == [0, 0, 60]


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["erase", "pump"], 2, "Say which rows"),
        (["erase", "pump", "--last", "1h", "--sensor", "flwo"], 1, "did you mean 'flow'"),
        (["erase", "pmup", "--last", "1h"], 1, "did you mean 'pump'"),
        (["configure", "pump", "--keep", "90"], 1, "length of time"),
        (["configure", "pump", "--keep", "9d", "--reset", "keep"], 2, "Either reset keep"),
        (["rename-sensor", "pump", "flow", "temp"], 1, "cannot be merged"),
        (["backfill", "-b", "127.0.0.1:1", "-t", "t", "--dry-run"], 2, "go with --rebuild"),
        (["backfill", "-b", "127.0.0.1:1", "-t", "t", "--rebuild", "pump", "--since", "now"], 2, "no --since"),
    ],
)
def test_mistakes(zoomsvd, at, arguments, status, cause):
    outcome = zoomsvd(*arguments, *at)
    assert (outcome.status, cause in outcome.err) == (status, True), outcome.err


@pytest.mark.parametrize(("typed", "status"), [("n\n", 1), ("y\n", 0)])
def test_what_destroys_data_asks_on_a_terminal(at, typed, status):
    erased = on_terminal("erase", "pump", *at, "--end", "2026-03-01T00:01Z", typed=typed)
    assert (erased.status, "Erase 60 rows of pump for good?" in erased.out) == (status, True)
    shortened = on_terminal("configure", "pump", *at, "--keep", "10m", typed=typed)
    assert (shortened.status, f"about {1899 if status else 1839:,} rows" in shortened.out) == (status, True)
    with Store(at[1]) as store:
        outcome = store["pump"].pca().n_rows, store["pump"].configure()["keep"]
    assert outcome == ((2500, "forever") if status else (2440, "10m"))

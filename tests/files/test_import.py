import gzip
import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import zoomsvd_stream as zs
from tests.cli.running import COMMAND, write_csv
from zoomsvd_stream.files import importing
from zoomsvd_stream.maintenance.erasing import erase

INTO = ("--store", "store", "--stream", "pump")
either_clock = pytest.mark.parametrize("timed", [True, False])


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr("zoomsvd_stream.files.formats.delimited.BLOCK_CHARACTERS", 400)


def stored():
    with zs.Store("store", readonly=True) as store:
        return store["pump"].reconstruct().rows


def fail_at(patch, number):
    """Ctrl-C in the last step of a commit: its rows are written, and their record is not."""
    save, calls = importing.ImportProgress.save, iter(range(1, 10**6))

    def failing(*arguments):
        if next(calls) == number:
            raise KeyboardInterrupt
        save(*arguments)

    patch.setattr(importing.ImportProgress, "save", failing)


@either_clock
def test_importing_twice_doubles_nothing_unless_told_to(zoomsvd, timed):
    frame = write_csv("rows.csv", 50, timed=timed)
    Path("copy.gz").write_bytes(gzip.compress(Path("rows.csv").read_bytes()))
    assert zoomsvd("import", "rows.csv", *INTO).status == 0
    for files in (["rows.csv"], ["copy.gz"], ["rows.csv", "rows.csv"]):
        again = zoomsvd("import", *files, *INTO)
        assert (again.status, "--overlap" in again.err) == (1, True)
        assert "Imported 0 rows" in zoomsvd("import", *files, *INTO, "--overlap", "skip").out
    assert_allclose(stored(), frame)
    zoomsvd("import", "rows.csv", *INTO, "--overlap", "add")
    assert len(stored()) == 100


@either_clock
@pytest.mark.parametrize("commit", [1, 3, 9, 12])
@pytest.mark.parametrize("overlap", ["refuse", "skip"])
def test_an_interrupted_import_is_finished_by_the_same_command(zoomsvd, monkeypatch, timed, commit, overlap):
    frame = write_csv("all.csv", 120)
    frame[:50].to_csv("a.csv", index=timed)
    frame[50:].to_csv("b.csv", index=timed)
    command = ("import", "a.csv", "b.csv", *INTO, "--overlap", overlap)
    with monkeypatch.context() as patch:
        fail_at(patch, commit)
        assert zoomsvd(*command).status == 130
    assert zoomsvd(*command).status == 0
    assert_allclose(stored(), frame)


@pytest.mark.parametrize("sensors", [None, ["flow"]])
def test_an_erased_range_is_imported_again_only_on_purpose(zoomsvd, sensors):
    frame = write_csv("all.csv", 50)
    frame[5:20].to_csv("first.csv")
    frame[20:30].to_csv("part.csv")
    frame[30:].to_csv("last.csv")
    zoomsvd("import", "first.csv", "last.csv", *INTO)
    with zs.Store("store") as store:
        erase(store._database, "pump", frame.index[10], frame.index[35], sensors)
    again = zoomsvd("import", "part.csv", *INTO)
    assert (again.status, "a range that was erased" in again.err) == (1, True)
    assert zoomsvd("import", "all.csv", *INTO, "--overlap", "skip").status == 0
    expected = frame.copy()
    expected.iloc[10:35, 0] = np.nan
    assert_allclose(stored(), expected if sensors else expected.dropna())
    if not sensors:
        zoomsvd("import", "part.csv", *INTO, "--overlap", "add")
        assert_allclose(stored(), frame.iloc[np.r_[0:10, 20:30, 35:50]])


def test_adding_again_can_be_interrupted_too(zoomsvd, monkeypatch):
    frame = write_csv("rows.csv", 50, timed=False)
    Path("copy.gz").write_bytes(gzip.compress(Path("rows.csv").read_bytes()))
    zoomsvd("import", "copy.gz", *INTO)
    with monkeypatch.context() as patch:
        fail_at(patch, 3)
        zoomsvd("import", "rows.csv", *INTO, "--overlap", "add")
    zoomsvd("import", "rows.csv", *INTO, "--overlap", "add")
    assert_allclose(stored(), np.vstack([frame, frame]))


@either_clock
def test_a_file_that_has_grown(zoomsvd, timed):
    frame = write_csv("rows.csv", 60, timed=timed)
    frame[:25].to_csv("early.csv", index=timed)
    zoomsvd("import", "early.csv", *INTO)
    assert "has the first 25 rows" in zoomsvd("import", "rows.csv", *INTO).err
    assert "35 rows into pump; it had 25 already" in zoomsvd("import", "rows.csv", *INTO, "--overlap", "skip").out
    assert_allclose(stored(), frame)


@pytest.mark.parametrize("overlap", ["refuse", "skip"])
def test_a_shorter_or_changed_copy_without_times_is_not_added_unasked(zoomsvd, overlap):
    frame = write_csv("rows.csv", 60, timed=False)
    frame[:25].to_csv("shorter.csv", index=False)
    frame.drop(frame.index[30]).to_csv("changed.csv", index=False)
    together = zoomsvd("import", "shorter.csv", "rows.csv", *INTO, "--overlap", overlap)
    assert ("overlap those of rows.csv" in together.err) == (overlap == "refuse")
    zoomsvd("import", "rows.csv", *INTO)
    for copy in ("shorter.csv", "changed.csv"):
        assert "give --overlap add" in zoomsvd("import", copy, *INTO, "--overlap", overlap).err
    assert_allclose(stored(), frame)
    zoomsvd("import", "shorter.csv", *INTO, "--overlap", "add")
    assert len(stored()) == 85


def test_runs_that_start_from_one_state_can_be_imported_together_and_finished(zoomsvd, monkeypatch):
    Path("a.csv").write_text("x,y\n0,0\n1,2\n")
    Path("b.csv").write_text("x,y\n0,0\n3,4\n")
    with monkeypatch.context() as patch:
        fail_at(patch, 2)
        assert zoomsvd("import", "a.csv", "b.csv", *INTO).status == 130
    zoomsvd("import", "a.csv", "b.csv", *INTO)
    assert_allclose(stored(), [[0, 0], [1, 2], [0, 0], [3, 4]], atol=1e-12)


def test_skipping_keeps_the_rows_that_share_a_stored_time(zoomsvd):
    frame = write_csv("rows.csv", 90)
    frame.index = frame.index.floor("30s")
    frame[30:45].to_csv("middle.csv")
    frame.to_csv("rows.csv")
    zoomsvd("import", "middle.csv", *INTO, "--block-size", 7, "--energy", 1)
    assert "would overlap 15 of the rows" in zoomsvd("import", "rows.csv", *INTO).err
    zoomsvd("import", "rows.csv", *INTO, "--overlap", "skip")
    assert_allclose(stored(), frame)


def test_a_file_may_fill_a_hole_and_bring_other_sensors(zoomsvd):
    frame = write_csv("rows.csv", 30)
    frame.drop(frame.index[10:20]).to_csv("around.csv")
    frame[10:20][["temp", "flow"]].assign(new=0.5).to_csv("hole.csv")
    assert "overlap those of around.csv" in zoomsvd("import", "around.csv", "hole.csv", *INTO).err
    zoomsvd("import", "around.csv", *INTO)
    zoomsvd("import", "hole.csv", *INTO)
    assert_allclose(stored()[:, [0, 2]], frame[["flow", "temp"]])
    assert np.isnan(stored()).sum(axis=0).tolist() == [0, 10, 0, 20]


def test_skipping_another_loggers_rows_gets_a_warning(zoomsvd):
    write_csv("rows.csv", 10)
    write_csv("other.csv", 20, ["speed"])
    zoomsvd("import", "rows.csv", *INTO)
    assert "sensors that the stream lacked" in zoomsvd("import", "other.csv", *INTO, "--overlap", "skip").err


def test_a_file_without_times_is_known_however_it_is_read(zoomsvd):
    write_csv("rows.csv", 10, timed=False)
    zoomsvd("import", "rows.csv", *INTO)
    assert "read in another way" in zoomsvd("import", "rows.csv", *INTO, "--exclude", "flow").err


def test_two_imports_of_one_file_at_once_store_it_once(zoomsvd, monkeypatch):
    frame, run = write_csv("rows.csv", 20, timed=False), importing.run

    def overtaken(*arguments):
        monkeypatch.setattr(importing, "run", run)
        zoomsvd("import", "rows.csv", *INTO)
        run(*arguments)

    monkeypatch.setattr(importing, "run", overtaken)
    assert "another process is importing" in zoomsvd("import", "rows.csv", *INTO).err
    assert_allclose(stored(), frame)


def test_a_fault_in_the_last_file_or_a_dry_run_creates_nothing(zoomsvd):
    write_csv("rows.csv", 10, timed=False)
    Path("bad.csv").write_text("a,b\n" + "1,2\n" * 200 + "3,4,5\n")
    assert "bad.csv, line 202" in zoomsvd("import", "rows.csv", "bad.csv", *INTO).err
    assert zoomsvd("import", "rows.csv", *INTO, "--dry-run").status == 0
    assert not Path("store").exists()


def test_the_account_for_people_and_for_programs(zoomsvd):
    lines = "1;13.03.2026 10:00;a;-9999\n2;13.03.2026 11:00;a;Err\n3;13.03.2026 12:00;a;1,5\n"
    Path("rows.csv").write_text("Hall 2\nNr;Zeit;Ort;T\n" + lines)
    command = ("import", "rows.csv", *INTO, "--timezone", "Europe/Berlin")
    _, out, err = zoomsvd(*command, "--dry-run")
    assert out.splitlines()[:9] == [
        "Read rows.csv: 3 rows of 1 sensor, 1 gap.",
        "  format   utf-8, separated by semicolons, decimal comma, names on line 2",
        "  time     dates in 'Zeit', day first",
        "  zone     Europe/Berlin",
        "  span     2026-03-13T09:00:00Z to 2026-03-13T11:00:00Z",
        "  sensors  T",
        "  skipped  Nr (row counter), with 3 numbers that --include keeps",
        "  skipped  Ort (text)",
        "  words    1 in place of numbers, read as gaps: 'Err' (1); see --state",
    ]
    assert out.endswith("A dry run: nothing was added to pump.\n")
    assert "--missing -9999" in err
    document = json.loads(zoomsvd(*command, "--json", "--missing", -9999).out)
    (file,) = document["files"]
    assert (document["n_added"], file["n_gaps"], file["time_columns"], file["warnings"]) == (3, 2, ["Zeit"], [])
    assert file["skipped_columns"] == {"Nr": "row counter", "Ort": "text"}


def test_start_and_rate_run_on_through_files_without_times(zoomsvd):
    clock = ("--start", "2026-03-01", "--rate", 0.1)
    frame = write_csv("rows.csv", 7)
    assert "leave out --start" in zoomsvd("import", "rows.csv", *INTO, *clock).err
    frame[:3].to_csv("a.csv", index=False)
    frame[3:].to_csv("b.csv", index=False)
    assert "b.csv has none" in zoomsvd("import", "rows.csv", "b.csv", *INTO).err
    zoomsvd("import", "a.csv", "b.csv", *INTO, *clock)
    assert "from 2026-03-01T00:00:00Z to 2026-03-01T00:01:00Z" in zoomsvd("svd", "pump", "--store", "store").out


def test_a_streams_own_settings_read_its_next_file(zoomsvd):
    Path("rows.csv").write_text("time,a\n1000,1\n")
    zoomsvd("import", "rows.csv", *INTO, "--time-unit", "ms", "--missing", -1)
    Path("rows.csv").write_text("time,a\n2000,-1\n3000,-2\n")
    out = zoomsvd("import", "rows.csv", *INTO, "--missing", -2).out
    assert "2 gaps" in out
    assert "1970-01-01T00:00:02Z to 1970-01-01T00:00:03Z" in out


def test_standard_input(zoomsvd):
    frame = write_csv("rows.csv.gz", 30)
    subprocess.run([*COMMAND, "import", "-", *INTO], input=Path("rows.csv.gz").read_bytes(), check=True)
    assert_allclose(stored(), frame)

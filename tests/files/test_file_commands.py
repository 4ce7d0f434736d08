"""What import and publish add to the reading: the grid, streams from a column, the dry run, and --config."""

import json
from pathlib import Path
from unittest.mock import MagicMock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import zoomsvd_stream as zs
from tests.files import test_layouts, test_makers, test_real_files

INTO = ("--store", "store", "--stream", "pump")
HALL = "Hall 2\nNr;Zeit;T;P\n1;13.03.2026 10:00;1,5;900 W\n2;13.03.2026 11:00;Err;1,2 kW\n"


def stored(name="pump"):
    with zs.Store("store", readonly=True) as store:
        found = store[name].reconstruct()
        return pd.DataFrame(found.rows, found.times, store[name].sensors)


def save_readings(tags="ab"):
    """Tags that report at moments of their own, one whole tag after another."""
    rng = np.random.default_rng(0)
    start = pd.Timestamp("2026-03-01")
    frames = [
        pd.DataFrame({"time": start + pd.to_timedelta(np.sort(rng.choice(90_000, 30, False)), "ms"), "tag": tag})
        for tag in tags
    ]
    readings = pd.concat(frames).assign(value=rng.normal(size=30 * len(tags)).round(3))
    readings.to_csv("all.csv", index=False)
    for tag, lines in readings.groupby("tag"):
        lines.to_csv(f"{tag}.csv", index=False)
    wide = readings.pivot(index="time", columns="tag", values="value")
    return wide.resample("2s", origin="epoch").last().ffill(limit=3).dropna(how="all")


@pytest.mark.parametrize("commands", [["all.csv"], ["a.csv b.csv"], ["b.csv", "a.csv"]])
def test_readings_go_through_the_grid_however_they_are_filed(zoomsvd, monkeypatch, commands):
    monkeypatch.setattr("zoomsvd_stream.files.importing._MOST_VALUES", 8)
    expected, grid = save_readings(), ("--interval", "2s", "--hold", "6s", "--tolerance", 0)
    assert "--interval" in zoomsvd("import", "all.csv", *INTO, "--dry-run").err
    preview = json.loads(zoomsvd("import", "all.csv", *INTO, *grid, "--dry-run", "--json").out)["files"][0]
    assert_array_equal(np.array(preview["first_rows"]["rows"], float), expected[:5])
    n_added = 0
    for files in commands:
        status, out, err = zoomsvd("import", *files.split(), *INTO, *grid, "--json")
        assert (status, err) == (0, "")
        n_added += json.loads(out)["n_added"]
    assert "--overlap" in zoomsvd("import", "a.csv", *INTO).err
    assert zoomsvd("import", "a.csv", *INTO, "--overlap", "skip").status == 0
    assert_array_equal(stored()[["a", "b"]], expected)
    assert (list(stored().index), n_added) == (list(expected.index), len(expected))


def test_a_word_or_a_poor_quality_ends_a_hold_and_counters_become_rates(zoomsvd):
    lines = "0,a,1,ok 1,a,,ok 2,a,unavailable,ok 4,a,2,ok 5,a,0,bad 0,kwh,10,ok 3,kwh,16,ok 6,kwh,25,ok".split()  # noqa: SIM905
    Path("rows.csv").write_text("at,what,x,q\n" + "".join(f"2026-03-01 10:00:0{line}\n" for line in lines))
    mapping = ("--time-field", "at", "--sensor-from", "what", "--value-field", "x", "--quality-field", "q")
    zoomsvd("import", "rows.csv", *INTO, *mapping, "--good", "ok", "--interval", "1s", "--counter", "k*")
    expected = [[1, np.nan], [1, np.nan], [np.nan, 2], [2, 2], [np.nan, 2], [np.nan, 3]]
    assert_allclose(stored(), expected)


def test_a_column_may_name_the_streams(zoomsvd):
    lines = "0,p,t,1 0,p,rh,2 0,q,t,3 1,q,t,4".split()  # noqa: SIM905
    Path("rows.csv").write_text("time,unit,tag,value\n" + "".join(f"2026-03-01 10:0{line}\n" for line in lines))
    Path("plan.toml").write_text('[streams."q*"]\ninterval = "30s"\n')
    command = ("import", "rows.csv", "--store", "store", "--config", "plan.toml")
    assert "--stream" in zoomsvd(*command).err
    assert "Imported 1 row into p." in zoomsvd(*command, "--stream-from", "unit").out
    assert stored("p").to_dict("list") == {"t": [1], "rh": [2]}
    assert stored("q").to_dict("list") == {"t": [3, 3, 4]}


def saved_plan(out):
    return out[out.index("  [files]") : out.index("A dry run")]


def test_a_dry_run_shows_the_first_rows_and_a_plan_that_reads_next_months_file(zoomsvd):
    Path("march.csv").write_text(HALL)
    out = zoomsvd("import", "march.csv", *INTO, "--timezone", "Europe/Berlin", "--dry-run").out
    assert "  2026-03-13T09:00:00Z  1.5   900\n  2026-03-13T10:00:00Z  gap  1200\n" in out
    assert saved_plan(out) == saved_plan(
        zoomsvd("publish", "march.csv", *INTO[2:], "-b", "x", "-t", "t", "--timezone", "Europe/Berlin", "--dry-run").out
    )
    Path("plan.toml").write_text(saved_plan(out), "utf-8-sig")
    # By itself, this one has no order of day and month, no counter, and no watts.
    Path("april.csv").write_text("Hall 2\nNr;Zeit;T;P\n7;01.04.2026 10:00;2;3 kW\n3;01.04.2026 11:00;4;5 kW\n")
    assert zoomsvd("import", "april.csv", *INTO, "--config", "plan.toml", "--timezone", "UTC").status == 0
    assert stored().to_dict("list") == {"T": [2, 4], "P": [3000, 5000]}
    assert stored().index[0] == pd.Timestamp("2026-04-01 10:00")


LAYOUTS = test_makers.EXPORTS | test_real_files.LAYOUTS
SAMPLES = {
    **{kind: text for kind, (text, choices, *_) in LAYOUTS.items() if not choices},
    **{how: test_layouts.SAME[how] for how in ("TOA5", "events", "R's row names", "empty columns", "UTF-16")},
    "no names": "1.5,,2\n2.5,,3\n",
}  # fmt: skip


@pytest.mark.parametrize("kind", SAMPLES)
def test_the_printed_plan_reads_the_file_as_the_guesses_did(zoomsvd, kind):
    Path("rows").write_bytes(SAMPLES[kind] if isinstance(SAMPLES[kind], bytes) else SAMPLES[kind].encode())
    command = ("import", "rows", *INTO, "--dry-run")
    Path("plan.toml").write_text(saved_plan(zoomsvd(*command).out), "utf-8")
    guessed, told = (json.loads(zoomsvd(*command, "--json", *more).out) for more in ((), ("--config", "plan.toml")))
    for key in ("sensors", "n_rows", "n_gaps", "first_rows", "last_time"):
        assert told["files"][0][key] == guessed["files"][0][key]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[files]\nseperator = ';'", "no flag --seperator"),
        ("separator = ';'", "'separator' is not known"),
        ("[files]\nheader-line = 0", "--header-line"),
        ("[files]\nseparator = [';', ',']", "one value"),
        ("[files]\nseparator = ;", "line 2"),
        ("[streams.pump]\nintervall = '1s'", "intervall"),
    ],
)
def test_a_faulty_config_names_the_cause(zoomsvd, text, message):
    Path("rows.csv").write_text(HALL)
    Path("plan.toml").write_text(text)
    status, _, err = zoomsvd("import", "rows.csv", *INTO, "--config", "plan.toml")
    assert (status > 0, message in err, Path("store").exists()) == (True, True, False)


def test_a_row_from_1970_does_not_hide_the_others_in_a_timeline(zoomsvd):
    times = ["1970-01-01 00:00:03", *pd.date_range("2026-03-01", periods=240, freq="min")]
    pd.DataFrame({"time": times, "a": np.sin(np.arange(241))}).to_csv("rows.csv", index=False)
    assert "1970" in zoomsvd("import", "rows.csv", *INTO).err
    with zs.Store("store") as store:
        assert store["pump"].timeline().n_rows.tolist() == [1, 60, 60, 60, 60]


def save_power(name, day, *cells):
    Path(name).write_text("Time,P\n" + "".join(f"2026-03-{day} 10:0{n},{cell}\n" for n, cell in enumerate(cells)))


def test_later_files_are_converted_to_the_unit_that_the_stream_has(zoomsvd):
    save_power("a.csv", 11, "900 W", "0")
    save_power("b.csv", 12, "1.1 kW", "Bad")
    save_power("c.csv", 13, "2 MW")
    save_power("d.csv", 14, "5 hp")
    assert zoomsvd("import", "a.csv", "b.csv", *INTO, "--tolerance", 0).status == 0
    with zs.Store("store") as store:
        store["pump"].rename_sensor("P", "power")
    assert "from MW to W" in zoomsvd("import", "c.csv", *INTO).out
    assert "is in hp, but its other rows are in W" in zoomsvd("import", "d.csv", *INTO).err
    assert "already" in zoomsvd("import", "b.csv", *INTO).err
    assert_array_equal(stored()["power"], [900, 0, 1100, np.nan, 2e6])


def save_meter(name, prefix="", size=1):
    """Two tags that report a moment apart, one of them a counter."""
    load = np.random.default_rng(0).uniform(1000, 2000, 400).round()
    lines = [
        f"{time},load,{watts / size} {prefix}W\n{time + pd.Timedelta('200ms')},energy,{joules}\n"
        for time, watts, joules in zip(
            pd.date_range("2026-03-01", periods=400, freq="s"), load, load.cumsum(), strict=True
        )
    ]
    Path(name).write_text("time,tag,value\n" + "".join(lines))


GRID = ("--interval", "1s", "--counter", "en*")


def test_score_makes_a_files_readings_into_rows_as_the_stream_did(zoomsvd):
    save_meter("watts.csv")
    save_meter("kilowatts.csv", "k", 1000)
    zoomsvd("import", "watts.csv", *INTO, *GRID, "--tolerance", 0)
    zoomsvd("export", "pump", "--store", "store", "-o", "rows.csv")
    with zs.Store("store") as store:
        fitted = store["pump"].fit_baseline("normal")
    expected = fitted.score(stored())
    for file, warning in (("kilowatts.csv", ""), ("rows.csv", "rates already")):
        status, out, err = zoomsvd("score", "pump", "normal", file, "--store", "store", "--json")
        assert (status, warning in err, "--interval" in err) == (0, True, False)
        assert_allclose(json.loads(out)["t2"], expected.t2)


def test_an_exported_rate_that_equals_a_missing_value_is_scored(zoomsvd):
    flow = np.random.default_rng(0).normal(50, 1, 300)
    totals = np.cumsum(np.where(np.arange(300) < 280, flow, 0))
    with zs.Store("store") as store:
        pump = store.stream("pump", sensors=["flow", "litres"], missing=[0], counters=["litres"], tolerance=0)
        pump.append(np.column_stack([flow, totals]), 1.7e9 + np.arange(300))
        pump.fit_baseline("normal", end=1.7e9 + 280)
    zoomsvd("export", "pump", "--store", "store", "-o", "rows.csv")
    scores = json.loads(zoomsvd("score", "pump", "normal", "rows.csv", "--store", "store", "--json").out)
    assert (all(scores["alarm"][-15:]), scores["blame"][0]) == (True, "litres")


def test_publish_sends_the_rows_that_import_would_store(zoomsvd, monkeypatch):
    sent = []
    monkeypatch.setattr("zoomsvd_stream.kafka.publisher.Publisher", MagicMock())
    monkeypatch.setattr("zoomsvd_stream.cli.commands.loading.counted", lambda *_: "")
    monkeypatch.setattr("zoomsvd_stream.cli.commands.loading._send", lambda _, stream, table: sent.append(table))
    save_meter("watts.csv")
    zoomsvd("import", "watts.csv", *INTO, *GRID, "--tolerance", 0)
    assert zoomsvd("publish", "watts.csv", "-b", "x", "-t", "t", *INTO[2:], *GRID)[::2] == (0, "")
    ((times, rows),) = sent[0].chunks()
    assert (len(rows), rows[1, 0]) == (400, rows[1, 1])
    assert_array_equal(rows, stored())
    assert_array_equal(times.view("datetime64[ns]"), stored().index)

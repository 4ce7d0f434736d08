"""The commands that analyse: the same answers as Python's, for a program, for a person and as a picture."""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from tests import datasets
from zoomsvd_stream import Store
from zoomsvd_stream.protocol.encoding import to_plain

DOCS = Path(__file__).parents[2] / "docs"
NAMES = ["$\\nosuch$", "[bold]\x1b[2J", "温度", "_flow"]
HOUR = ("2026-03-01T00:10Z", "2026-03-01T00:20Z")


@pytest.fixture
def plant(tmp_path):
    frame = pd.DataFrame(datasets.generated(5000, 4), pd.date_range("2026-03-01", periods=5000, freq="s"), NAMES)
    frame.iloc[4000:4300, 0] += 9 * frame.iloc[:, 0].std()
    frame.iloc[3900:4100].round(3).to_csv(tmp_path / "today.csv", index_label="time")
    with Store(tmp_path / "store") as store:
        store.stream("s").append(frame)
        store.stream("t").append(frame[:99])
        store["s"].fit_baseline("b", end=frame.index[3000])
        yield store


@pytest.mark.parametrize(
    ("line", "ask"),
    [
        ("svd s -k 2", lambda store: store["s"].svd(k=2)),
        ("pca s --end {1} --last 10m", lambda store: store["s"].pca(*HOUR)),
        ("pool s t --scale", lambda store: store.pool(["s", "t"]).pca(scale=True)),
        ("describe s --start {0}", lambda store: store["s"].describe(HOUR[0])),
        ("timeline s --window 10m --no-scale", lambda store: store["s"].timeline(window=600, scale=False)),
        ("similar s --start {0} --end {1} --step 60", lambda store: store["s"].similar(*HOUR, step="1m")),
        ("check s b --window 5m", lambda store: store["s"].check("b", window="5m")),
        (
            "score s b today.csv",
            lambda store: store["s"].baseline("b").score(pd.read_csv("today.csv", index_col=0, parse_dates=True)),
        ),
    ],
)
def test_json_text_and_picture(zoomsvd, plant, line, ask):
    arguments, result = [*line.format(*HOUR).split(), "--store", "store"], ask(plant)

    assert json.loads(zoomsvd(*arguments, "--json").out) == to_plain(result)
    status, out, err = zoomsvd(*arguments, "--plot", "picture.svg")

    assert (status, err, "\x1b" in out) == (0, "", False)
    assert ElementTree.parse("picture.svg").getroot().tag.endswith("svg")
    assert len(result.to_frame()) > 0
    assert type(result).__name__.removesuffix("es") in repr(result)


def test_a_picture_names_the_sensors_and_keeps_a_spike_among_many_rows(store, tmp_path):
    rows = np.random.default_rng(0).normal(size=(50_000, 4))
    stream = store.stream("s", NAMES)
    stream.append(rows[:1000])
    rows[31_415, 0] = 1000
    scores = stream.fit_baseline("b").score(rows)

    figure = scores.plot(tmp_path / "chart.png")

    chart, blame = figure.subfigs[0].axes[0], figure.subfigs[1].axes[0]
    assert max(len(line.get_xdata()) for line in chart.lines) <= 1000
    assert chart.collections[0].get_paths()[0].vertices[:, 1].max() == scores.t2.max()
    assert {r"\$\nosuch\$", r"[bold]\x1b[2J"} < {label.get_text() for label in blame.get_yticklabels()}


@pytest.mark.parametrize("rows", [[[1.0, 2.0]], [[0.0]] * 9, np.random.default_rng(0).normal(size=(90, 70))])
def test_pictures_of_one_row_of_constants_and_of_many_sensors(store, tmp_path, rows):
    stream = store.stream("s")
    stream.append(rows)
    for result in (stream.svd(center=True), stream.describe(), stream.timeline()):
        assert result.plot(tmp_path / "picture.svg").get_suptitle()


def test_a_baselines_life(zoomsvd, plant):
    def baseline(*arguments):
        return zoomsvd("baseline", *arguments, "--store", "store")

    assert "3,601 rows of 4 sensors" in baseline("fit", "s", "c", "--end", "2026-03-01T01:00:01Z").out
    assert "is watching" in baseline("watch", "s", "c").out
    assert json.loads(baseline("show", "s", "c", "--json").out) == to_plain(plant["s"].baseline("c"))
    assert re.search(r"^c .* watching", baseline("list", "s").out, re.MULTILINE)
    assert json.loads(baseline("watch", "s", "c", "--off", "--json").out)["watching"] is False
    assert "a state that its first lacks" in baseline("fit", "s", "c").out
    assert "limits were raised" in baseline("fit", "s", "c", "--end", "2026-03-01T01:06:50Z").out
    assert [baseline("drop", "s", "c").status for _ in range(2)] == [0, 1]
    assert [info["name"] for info in json.loads(baseline("list", "s", "--json").out)] == ["b"]


def test_scale_is_suggested_only_when_one_sensor_is_nearly_all(zoomsvd, tmp_path):
    with Store(tmp_path / "store") as store:
        store.stream("s", ["volts", "pascals", "amps"]).append(
            np.random.default_rng(0).normal(size=(99, 3)) * [1, 9, 1]
        )
    assert "pascals alone holds 9" in zoomsvd("pca", "s", "--store", "store").out
    for flags in (["--scale"], ["--sensor", "volts", "--sensor", "amps"], ["--sensor", "pascals"]):
        assert "--scale" not in zoomsvd("pca", "s", "--store", "store", *flags).out


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("similar s", "which range"),
        ("pca s --plot picture.doc", ".png, .svg or .pdf"),
        ("check s bb", "did you mean 'b'"),
        ("timeline s --window now", "length of time"),
    ],
)
def test_a_mistake_gets_one_line(zoomsvd, plant, line, words):
    status, out, err = zoomsvd(*line.split(), "--store", "store")
    assert (status > 0, out, err.count("\n"), words in err) == (True, "", 1, True)


def test_without_matplotlib_the_extra_is_named(zoomsvd, plant, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.backend_bases", None)
    assert 'pip install ".[plot]"' in zoomsvd("pca", "s", "--store", "store", "--plot", "picture.png").err


def words(text):
    """Without the measured numbers, whose last digits depend on the machine. Times and names stay."""
    return " ".join("#" if re.fullmatch(r"[\d.]+[%,]?", word) and word != "..." else word for word in text.split())


def test_the_tutorial_prints_what_it_shows(zoomsvd, tmp_path):
    (tmp_path / "chiller.csv").write_bytes(subprocess.check_output([sys.executable, DOCS / "logger.py"]))
    steps = re.findall(r"^\$ zoomsvd (.*)\n((?:(?!\$|```).*\n)*)", (DOCS / "tutorial.md").read_text(), re.MULTILINE)
    assert len(steps) >= 4
    for command, shown in steps:
        status, out, _ = zoomsvd(*shlex.split(command))
        assert status == 0
        assert re.fullmatch(re.escape(words(shown)).replace(r"\.\.\.", ".*"), words(out)), out
    assert (tmp_path / "chiller.png").stat().st_size > 10_000

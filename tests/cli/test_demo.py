import re

import numpy as np
import pytest

from tests.cli.running import run, singular_values, write_csv


def test_the_demo_finds_the_fault_and_leaves_nothing(tmp_path):
    status, out, err = run("demo", TMPDIR=str(tmp_path))

    assert (status, err) == (0, "")
    assert "SIMULATED" in out
    assert "--sensor-from tag --value-field value --quality-field quality --good 192" in out
    assert int(re.search(r"Publishing (\S+) messages", out)[1].replace(",", "")) < 172_800
    assert "They make 172,800 rows" in out
    changes = [int(percent) for percent in re.findall(r"^2026-\S+ \S+ +(\d+)%", out, re.MULTILINE)]
    assert min(changes[-3:]) > 3 * max(changes[:7])
    assert "Changed most: pump2.vibration, pump2.bearing_temp." in out
    matches = re.findall(r"^(2026-\S+ \S+) +\d\.\d\d$", out, re.MULTILINE)
    assert (len(matches), min(matches) >= "2026-03-02 10") == (3, True)
    assert re.search(r"published 1 alert .*\n2026-03-02 10:00:0\d: blame pump2\.\w+, pump2\.\w+\.", out)
    assert max(map(len, out.splitlines())) <= 80
    assert list(tmp_path.iterdir()) == []


def test_a_file_with_gaps_a_late_sensor_and_shuffled_rows(tmp_path):
    frame = write_csv(tmp_path / "rows.csv", 5000, ["a", "gappy", "late", "flat", "dead"])
    frame.loc[frame.index[::7], "gappy"] = np.nan
    frame.loc[frame.index[:2500], "late"] = np.nan
    frame.assign(flat=0.1, dead=np.nan).sample(frac=1, random_state=0).to_csv(tmp_path / "rows.csv.gz")

    status, out, err = run("demo", tmp_path / "rows.csv.gz", "--energy", 1)

    assert (status, err) == (0, "")
    assert "SIMULATED" not in out
    assert float(re.search(r"differ by (\S+);", out)[1]) < 1e-9


def test_a_tiny_file_without_times(tmp_path):
    frame = write_csv(tmp_path / "rows.csv", 5, timed=False)
    status, out, _ = run("demo", tmp_path / "rows.csv")
    assert status == 0
    shown = re.search(r"zoomsvd, over Kafka +(\S+) +(\S+) +(\S+)", out).groups()
    assert list(map(float, shown)) == pytest.approx(singular_values(frame / frame.std(ddof=0)), abs=1e-3)

"""`compare`, beside numpy."""

import numpy as np
import pandas as pd
import pytest

from tests.analysis.asking import as_request, on_partitions
from tests.cli.running import in_process
from tests.datasets import generated
from tests.helpers import refused

ROWS = generated(12_000, 5)
ROWS[10_000:, 3] += 3 * ROWS[:, 3].std()
ROWS[10_000:, 1] = 2 * ROWS[:, 1].mean() - ROWS[10_000:, 1]


@pytest.fixture
def pump(store):
    stream = store.stream("pump")
    stream.append(ROWS)
    return stream


def places(comparison):
    return [int(name[1:]) for name in comparison.sensors]


def test_whole_blocks_equal_numpy(pump):
    found = pump.compare(10_000, 12_000)
    now, then = ROWS[10_000:, places(found)], ROWS[2000:10_000, places(found)]
    level, spread = now.mean(axis=0) - then.mean(axis=0), now.std(axis=0, ddof=1) - then.std(axis=0, ddof=1)
    assert (found.sensors[0], found.reference_n_rows, found.error_bound, found.warnings) == ("s3", 8000, 0, [])
    np.testing.assert_allclose([found.level_shift, found.spread_shift], [level, spread], atol=1e-10)
    in_deviations = [found.level_deviations, found.spread_deviations]
    np.testing.assert_allclose(in_deviations, [level, spread] / then.std(axis=0, ddof=1), atol=1e-10)
    moved = np.abs(np.corrcoef(now.T) - np.corrcoef(then.T))[np.triu_indices(5, 1)]
    differences = [abs(pair.correlation - pair.reference_correlation) for pair in found.pairs]
    np.testing.assert_allclose(differences, sorted(moved, reverse=True), atol=1e-10)
    assert "s1" in found.pairs[0].sensors


def test_cut_blocks_are_within_the_bound(pump):
    found = pump.compare(10_100, 10_900, 1234, 3456)
    now, then = ROWS[10_100:10_900, places(found)], ROWS[1234:3456, places(found)]
    assert 0 < np.linalg.norm(found.level_shift - (now.mean(axis=0) - then.mean(axis=0))) <= found.error_bound


def test_the_reference(pump):
    def reference(*bounds, **given):
        found = pump.compare(*bounds, **given)
        return found.reference_first_time, found.reference_last_time + 1

    assert reference(11_000) == (7000, 11_000)
    assert reference(1000, 5000) == (0, 1000)
    assert reference(11_000, reference_start=500) == (500, 11_000)
    assert reference(None, 1000, reference_end=9000) == (5000, 9000)
    with refused("empty_range", "nothing to compare with"):
        pump.compare(None, 1000)
    with refused("bad_request", "give reference_end too"):
        pump.compare(1000, 2000, 5000)


def test_constant_and_absent_sensors(store):
    stream = store.stream("pump")
    stream.append(pd.DataFrame({"rounded": 0.3, "fixed": 1.0, "set": 5.0, "noise": ROWS[:400, 0]}))
    stream.append(pd.DataFrame({"rounded": 0.1 + 0.2, "fixed": 1.0, "set": 6.0, "noise": ROWS[:100, 0], "new": 1.0}))
    found = stream.compare(400)
    assert (found.sensors, found.left_out, found.pairs) == (["set", "noise", "rounded", "fixed"], ["new"], [])
    assert found.size[[0, 2, 3]].tolist() == pytest.approx([2.5, 0, 0])


def test_as_a_request_a_command_and_on_partitions(store, pump, tmp_path, capsys):
    assert as_request(store, "compare", start=10_000, where={"s0": [None, None]})["result"]["sensors"][0] == "s3"
    flags = ["--store", tmp_path / "new/plant.zsvd", "--start", 10_000, "--reference-start", 0]
    printed = in_process(capsys, ["compare", "pump", *flags, "--plot", tmp_path / "compare.png"]).out.splitlines()
    assert printed[1].startswith("compared with 10,000")
    assert printed[4].startswith("s3")
    for command, wanted in (("changes", "row 10000"), ("health", "No sensor")):
        assert wanted in in_process(capsys, [command, "pump", *flags[:2]]).out
    times = np.arange(12_000).astype("datetime64[s]")
    with on_partitions(tmp_path, pump.sensors, ROWS, times) as ask:
        np.testing.assert_allclose(ask("compare", times[10_000]).size, pump.compare(10_000).size, atol=1e-10)

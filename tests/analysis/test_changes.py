"""`changes`, on changes that were put into generated rows."""

import numpy as np
import pytest

from tests.analysis.asking import as_request, on_partitions
from tests.datasets import generated
from tests.helpers import refused
from zoomsvd_stream.maintenance.pruning import prune
from zoomsvd_stream.storage.lane import Lane


def stream_of(store, rows, **settings):
    stream = store.stream("pump", **settings)
    stream.append(rows)
    return stream


def shifted(n_rows, at):
    rows = generated(n_rows, 6)
    rows[at:, 2] += 4 * rows[:, 2].std()
    return rows


@pytest.mark.parametrize(("n_rows", "width"), [(300, 1), (2500, 3), (9000, 20), (40_300, 1), (40_300, 8)])
@pytest.mark.parametrize("noise", ["white", "slow", "heavy-tailed", "showers"])
def test_steady_noise_has_none(store, n_rows, width, noise):
    rng = np.random.default_rng(n_rows)
    rows = {
        "white": lambda: rng.normal(size=(n_rows, width)),
        "slow": lambda: generated(n_rows, width),
        "heavy-tailed": lambda: rng.standard_t(4, size=(n_rows, width)),
        "showers": lambda: np.c_[
            rng.normal(size=(n_rows, width)), rng.lognormal(size=n_rows) * (rng.random(n_rows) < 0.003)
        ],
    }[noise]()
    stream = stream_of(store, rows)
    assert stream.changes() == stream.changes(n_rows // 30, n_rows - 77) == []


@pytest.mark.parametrize(("n_rows", "at"), [(900, 333), (6000, 2345), (30_500, 17_001), (30_500, 29_700)])
def test_a_shift_is_found_to_the_row(store, n_rows, at):
    (change,) = stream_of(store, shifted(n_rows, at)).changes()
    assert abs(change.time - at) <= 3
    assert change.sensors[0] == "s2"


@pytest.mark.parametrize(("n_rows", "width", "at"), [(3000, 300, 1611), (20_000, 100, 19_900), (30_000, 4, 29_800)])
def test_one_sensors_step_among_many(store, n_rows, width, at):
    rows = np.random.default_rng(0).normal(size=(n_rows, width))
    rows[at:, 2] += 10
    assert [(change.time, change.sensors) for change in stream_of(store, rows).changes()] == [(at, ["s2"])]


def test_the_latest_of_a_machines_usual_stops_is_no_change(store):
    running = np.arange(30_000) % 500 < 350
    assert stream_of(store, running[:, None] * np.random.default_rng(0).normal(50, 1, (30_000, 3))).changes() == []


def test_level_spread_and_relation_come_largest_first(store):
    rows = np.random.default_rng(0).normal(size=(40_000, 5))
    rows[:, 4] = 0.95 * np.where(np.arange(40_000) < 30_300, 1, -1) * rows[:, 3] + 0.3 * rows[:, 4]
    rows[10_100:, 0] += 1
    rows[20_700:, 1] *= 3
    stream = stream_of(store, rows)
    changes = stream.changes()
    np.testing.assert_allclose([change.time for change in changes], [30_300, 20_700, 10_100], atol=25)
    assert [set(change.sensors) for change in changes] == [{"s3", "s4"}, {"s1"}, {"s0"}]
    assert changes[2].size == pytest.approx(1, abs=0.15)
    assert stream.changes(top=1) == changes[:1]
    assert [change.sensors for change in stream.changes(sensors=["s0", "s2"])] == [["s0"]]


def test_a_wild_reading_is_no_change_and_hides_none(store):
    rows = np.column_stack([shifted(30_000, 17_500), np.full(30_000, 0.3)])
    rows[[5500, 25_100], 2], rows[20_000:, 6] = (9999, 1e30), 0.1 + 0.2
    assert [(change.time, change.sensors[0]) for change in stream_of(store, rows).changes()] == [(17_500, "s2")]


def test_only_the_blocks_at_a_change_are_opened(store, monkeypatch):
    stream = stream_of(store, shifted(100_000, 23_456), block_size=20)
    opened, block = [], Lane.block
    monkeypatch.setattr(Lane, "block", lambda lane, node: opened.append(node.number) or block(lane, node))
    assert [change.time for change in stream.changes()] == [23_456]
    assert len(opened) <= 4


def test_while_running(store):
    rows = shifted(30_000, 17_500)
    running = np.arange(30_000) % 6000 < 5000 + 700
    stream = stream_of(store, np.column_stack([rows * running[:, None], running]), tolerance=0)
    assert [change.time for change in stream.changes(where={"s6": 1})] == [17_500]


def test_pruned_history_gives_the_nearest_block(store, tmp_path):
    stream = stream_of(store, shifted(30_000, 7100))
    store._database.write(lambda transaction: prune(transaction, "pump", 20_000))
    (change,) = stream.changes()
    assert change.time in (7000, 8000)
    assert len(stream.changes(0, 12_000).plot(tmp_path / "changes.png").axes) == 2


@pytest.mark.parametrize("seed", range(6))
def test_pruned_history_with_late_rows_gives_a_near_block(store, seed):
    """A late block spans many live ones, and each cell that touches it takes it whole."""
    rows, times = shifted(6000, 3050), np.arange(6000).astype("datetime64[s]")
    is_late = np.random.default_rng(seed).random(6000) < 0.2
    stream = store.stream("pump", block_size=100)
    stream.append(rows[~is_late], times[~is_late])
    stream.append(rows[is_late], times[is_late])
    store._database.write(lambda transaction: prune(transaction, "pump", 5000 * 10**9))
    change = stream.changes()[0]
    assert change.sensors[0] == "s2"
    assert abs(change.time - times[3050]) <= np.timedelta64(500, "s")  # the span of a late block


def test_as_a_request_and_on_partitions(store, tmp_path):
    rows, times = shifted(8000, 4567), np.arange(8000).astype("datetime64[s]")
    stream = stream_of(store, rows)
    assert [change["time"] for change in as_request(store, "changes", top=3)["result"]] == [4567]
    assert stream.changes().to_frame().columns.tolist() == ["time", "size", "sensors"]
    with on_partitions(tmp_path, [f"s{column}" for column in range(6)], rows, times, block_size=200) as ask:
        assert [(change.time, change.sensors[0]) for change in ask("changes")] == [(times[4567], "s2")]
    assert stream.changes(5, 6) == []
    with refused("bad_request", "top"):
        stream.changes(top=0)

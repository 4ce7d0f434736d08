"""Findings that a wild reading, rounding or compression could spoil."""

import numpy as np
import pytest

from tests.datasets import generated


@pytest.mark.parametrize("wild", [9999, -1e30])
def test_similar_sees_a_shift_of_level_despite_a_wild_reading(store, wild):
    rows = np.random.default_rng(0).normal(size=(30_000, 4))
    for start in (4000, 21_000):
        rows[start : start + 1000, 0] += 2
    rows[12_345, 0] = wild
    stream = store.stream("pump")
    stream.append(rows)
    best, second = stream.similar(4000, 5000, top=2)
    assert best.start == 21_000
    assert second.distance > 3 * best.distance


def test_a_sensor_that_varies_only_by_rounding_is_constant(store):
    rng = np.random.default_rng(0)
    rows = np.column_stack([rng.normal(size=(2500, 3)), rng.choice([0.3, 0.1 + 0.2], 2500)])
    stream = store.stream("pump")
    stream.append(rows)
    pca, found = stream.pca(k=4, scale=True), stream.describe()
    assert pca.scale_[3] == 1
    assert pca.explained_variance_ratio_[3] < 1e-20
    assert found.std[3] == 0
    assert np.isnan(found.correlation[3]).all()


def test_a_correlation_that_compression_overstates_is_put_right_or_flagged(store):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(20_000, 1)) + 0.1 * rng.normal(size=(20_000, 2))
    stream = store.stream("pump")
    stream.append(rows)
    assert np.corrcoef(stream.reconstruct(100, 900).rows.T)[0, 1] > 0.9999
    for span in [(100, 900), (0, 200), (500, 1500), (500, 2500), (990, 3010), (500, 19_500)]:
        found = stream.describe(*span)
        assert found.correlation[0, 1] == pytest.approx(np.corrcoef(rows[slice(*span)].T)[0, 1], abs=0.003)
        assert found.warnings == []
    chosen = stream.describe(where={"s0": (0, None)})
    assert [(warning.code, warning.sensors) for warning in chosen.warnings] == [("blurred", ["s0", "s1"])]


def test_a_correlation_that_is_far_off_is_flagged_but_no_long_range_is(store):
    """The sensors' swings grow and shrink, so that a block's quiet rows lose much of what they have."""
    rng = np.random.default_rng(0)
    rows = generated(9600, 12)
    rows = (rows - rows.mean(axis=0)) * np.repeat(10 ** rng.uniform(-1, 0, (24, 12)), 400, axis=0)
    stream = store.stream("pump")
    stream.append(rows)
    worst = []
    for start, length in zip(rng.integers(0, 6000, 120), [30, 60, 100, 200, 400, 2500] * 20, strict=True):
        found = stream.describe(start, start + length)
        blurred = [name for warning in found.warnings if warning.code == "blurred" for name in warning.sensors]
        assert length < 2500 or not blurred
        errors = np.abs(found.correlation - np.corrcoef(rows[start : start + length].T))
        trusted = ~np.isin(found.sensors, blurred)
        assert errors[trusted][:, trusted].max(initial=0) < 0.2
        worst.append(errors.max())
    assert max(worst) > 0.3

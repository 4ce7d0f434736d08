"""Awkward streams, and the faults that users of similar tools have reported, each with its right answer."""

import numpy as np
import pandas as pd
import pytest

from tests import reference
from tests.datasets import generated
from tests.helpers import refused
from zoomsvd_stream.limits import MAX_SENSORS
from zoomsvd_stream.storage import catalog


@pytest.mark.parametrize("cuts", [[], [4], [1, 2, 3, 4], [3]])
def test_a_last_row_alone_is_counted(store, cuts):
    stream = store.stream("s", block_size=4, energy=1)
    for rows in np.split(np.array([[2, 0, 0], [-2, 0, 0], [0, 1, 0], [0, -1, 0], [0, 0, 0]]), cuts):
        stream.append(rows)
    assert stream.pca(k=2).n_rows == 5
    np.testing.assert_allclose(stream.pca(k=2).singular_values_, [8**0.5, 2**0.5], rtol=1e-14)


def test_more_components_than_vary(store):
    store.stream("s", energy=1).append([[1, 2, 3], [3, 2, 3]])
    pca = store["s"].pca(k=2)
    np.testing.assert_allclose(pca.singular_values_, [2**0.5, 0], rtol=1e-14)
    np.testing.assert_array_equal(pca.explained_variance_ratio_, [1, 0])
    np.testing.assert_array_equal(pca.components_, [[1, 0, 0], [0, 1, 0]])


@pytest.mark.parametrize("block_size", [2, 3, 4])
@pytest.mark.parametrize(("order", "sign"), [(1, 1), (-1, 1), (1, -1), (-1, -1)])
def test_a_components_sign_never_flips(store, block_size, order, sign):
    stream = store.stream("s", block_size=block_size, energy=1)
    stream.append(sign * np.array([[3, -4], [-3, 4], [6, -8], [-6, 8]])[::order])
    for vectors in (stream.pca().components_, stream.svd().Vt):
        np.testing.assert_allclose(vectors, [[-0.6, 0.8]], rtol=1e-14)


def test_of_tied_entries_the_first_is_positive(store):
    store.stream("s").append([[-1, 1 + 1e-12], [1, -1 - 1e-12]])
    assert store["s"].pca().components_[0, 0] > 0


def test_infinity_is_a_gap(store):
    store.stream("s", energy=1).append([[1, 2, 3], [np.inf, 5, 6], [7, 8, 10]])
    svd = store["s"].svd(k=3)
    np.testing.assert_allclose(svd.s, [16.794782, 2.611188, 0.342041], atol=5e-7)
    np.testing.assert_allclose(svd.coverage, [2 / 3, 1, 1])


@pytest.mark.parametrize("n_rows", [1, 2500])
def test_constant_data_has_no_variance_to_explain(store, n_rows):
    store.stream("s").append(np.full((n_rows, 3), 0.1))
    pca = store["s"].pca(scale=True)
    assert (pca.singular_values_, pca.explained_variance_, pca.explained_variance_ratio_) == ([0], [0], [0])
    assert (pca.mean_.tolist(), pca.scale_.tolist()) == ([0.1] * 3, [1] * 3)


def test_rows_in_order_are_filled_as_pandas_does(store):
    rows = generated(3500, 4, gaps=0.3)
    rows[:40, 0] = rows[900:3100, 1] = np.nan  # starts late; silent for whole blocks
    store.stream("s", energy=1).append(rows)
    np.testing.assert_array_equal(store["s"].reconstruct(fill=True).rows, pd.DataFrame(rows).ffill().bfill())
    assert store["s"].pca(1000, 3000).left_out == ["s1"]


def test_a_sensor_added_later_takes_its_mean_before(store):
    rows = generated(2000, 3)
    stream = store.stream("s", block_size=10, energy=1)
    stream.append(rows[:730, :2], sensors=["a", "b"])
    stream.append(rows[730:], sensors=["a", "b", "c"])
    for end in (800, 2000):
        expected = rows[:end].copy()
        expected[:730, 2] = rows[730:end, 2].mean()
        reference.assert_within_bound(stream.pca(0, end, k=3).singular_values_, 0, expected, center=True)
        reference.assert_true_svd(stream.svd(0, end, k=3), expected)


def test_messages_of_one_sensor_each(store):
    stream, model = store.stream("s", block_size=32, energy=1, time_unit="ns"), reference.Model(32)
    for time, value in enumerate(generated(150, 1)):
        for each in (stream, model):
            each.append([value], [time // 2], [f"tag{time * 7 % 50}"])
    _, raw, filled = model.between()
    np.testing.assert_array_equal(stream.reconstruct().rows, raw)
    reference.assert_within_bound(stream.pca(k=9).singular_values_, 0, filled, center=True)


@pytest.mark.parametrize("span", [(0, 7), (995, 1000), (400, 432), (410, 415), (997, 2003)])
def test_a_sensor_constant_in_the_range_is_exactly_constant(store, span):
    rows = generated(3000, 6)
    rows[:7, 2] = rows[400:432, 2] = rows[995:2003, 2] = 0.1
    stream = store.stream("s")
    stream.append(rows)
    pca, svd = stream.pca(*span, k=2, scale=True), stream.svd(*span, k=2, center=True, scale=True)
    assert (pca.mean_[2], pca.scale_[2], svd.mean[2], svd.scale[2]) == (0.1, 1, 0.1, 1)
    assert not pca.components_[:, 2].any()
    assert not svd.Vt[:, 2].any()
    assert "s2" not in pca.unresolved
    assert (stream.reconstruct(*span).rows[:, 2] == 0.1).all()


def test_a_short_run_and_the_quiet_rows_beside_a_surge_are_unresolved(store):
    rows = generated(2000, 6)
    rows[400:420, 2] = rows[400, 2]
    rows[1850:1950, 4] *= 1e9  # too many to be set aside as wild
    store.stream("s").append(rows)
    assert "s2" in store["s"].pca(400, 420).unresolved
    assert store["s"].pca(1000, 1800).unresolved == ["s4"]
    assert store["s"].pca(500, 2000).unresolved == []


@pytest.mark.parametrize("sizes", [np.logspace(-9, 9, 7), np.full(7, 1e148), np.full(7, 1e-200)])
def test_sensors_of_any_size(store, sizes):
    plain = generated(9000, 7)
    stream = store.stream("s")
    stream.append(plain * sizes)
    expected = reference.singular_values(plain, True, plain.std(axis=0))
    np.testing.assert_allclose(stream.pca(k=7, scale=True).singular_values_, expected, rtol=1e-11)
    for scale in (False, True):
        svd = stream.svd(123, 8765, k=7, center=True, scale=scale)
        reference.assert_true_svd(svd, stream.reconstruct(123, 8765, fill=True).rows)
        reference.assert_within_bound(svd.s, svd.error_bound, (plain * sizes)[123:8765], True, svd.scale)


@pytest.mark.parametrize(("n_rows", "width", "block_size"), [(3000, 1, 1000), (5, 40, 3), (460, MAX_SENSORS, 50)])
def test_one_sensor_and_more_sensors_than_rows(store, n_rows, width, block_size):
    rows = generated(n_rows, width)
    stream = store.stream("s", block_size=block_size)
    stream.append(rows)
    reference.assert_within_bound(stream.pca(k=3).singular_values_, 0, rows, center=True)
    pca, svd = stream.pca(1, n_rows - 1, k=3), stream.svd(1, n_rows - 1, k=3)
    reference.assert_within_bound(pca.singular_values_, pca.error_bound, rows[1:-1], center=True)
    reference.assert_within_bound(svd.s, svd.error_bound, rows[1:-1])
    reference.assert_true_svd(svd, stream.reconstruct(1, n_rows - 1, fill=True).rows)


def test_a_wide_blocks_factors_stand_in_for_its_dropped_summary(store):
    rows = generated(900, 256)
    stream = store.stream("s", block_size=100)
    stream.append(rows)
    assert stream.pca(0, 800).error_bound == stream.pca(800, 900).error_bound == 0
    alone = stream.pca(100, 200, k=5)
    assert alone.error_bound > 0
    reference.assert_within_bound(alone.singular_values_, alone.error_bound, rows[100:200], center=True)


def test_limits_are_refused_and_change_nothing(store, monkeypatch):
    stream = store.stream("s")
    stream.append(np.ones((1, MAX_SENSORS)))
    with refused("too_large", "2,048 sensors"):
        stream.append([[1]], sensors=["one more"])
    assert len(stream.sensors) == MAX_SENSORS
    monkeypatch.setattr(catalog, "MAX_STREAMS", 1)
    with refused("too_large", "streams"):
        store.stream("another")


@pytest.mark.parametrize("name", ["../../up", "a\0b", "[red]\x1b[2J", "温度" * 170, " "])
def test_any_text_is_a_name(store, name):
    store.stream(name, sensors=[name]).append([[1.0]])
    assert [(info.name, info.sensors) for info in store.streams()] == [(name, [name])]


@pytest.mark.parametrize("energy", [0.98, 1])
@pytest.mark.parametrize("moved", [7, slice(None, None, 2), slice(1500, None)])
def test_a_sensor_that_varies_in_its_last_digit_costs_no_component(store, energy, moved):
    rows = np.random.default_rng(0).normal(size=(3000, 5))
    rows[:, 0], rows[moved, 0] = 0.3, 0.1 + 0.2
    stream = store.stream("s", energy=energy)
    stream.append(rows)
    answer = stream.svd(k=5, center=True, scale=True)
    np.testing.assert_allclose(answer.s, np.sqrt(3000), rtol=0.05)
    reference.assert_orthonormal(answer.U)


def test_small_components_beside_a_large_offset_are_kept(store):
    rows = np.random.default_rng(0).normal(size=(3000, 3)) * [1e-5, 1e-6, 1e-7] + [1e10, 0, 0]
    stream = store.stream("s", energy=1)
    stream.append(rows)
    answer = stream.svd(k=3, center=True)
    np.testing.assert_allclose(answer.s, reference.singular_values(rows, center=True), rtol=0.02)
    reference.assert_orthonormal(answer.U)


def test_the_loss_of_a_tiny_sensor_beside_a_huge_one_is_counted(store):
    rows = np.random.default_rng(0).normal(size=(1000, 3)) * [1, 1e-15, 1e-15]
    rows[5, 0] = 1e150
    stream = store.stream("s", normalize="none")
    stream.append(rows)
    answer = stream.svd(100, 900, k=2, sensors=["s1", "s2"], compute_u=False)
    reference.assert_within_bound(answer.s, answer.error_bound, rows[100:900, 1:])
    assert answer.unresolved == ["s1", "s2"]


def test_records_and_masks_are_read_for_what_they_say(store):
    records = np.array([(1, 2.5), (2, 3.5), (4, 4.5)], [("t", "M8[ns]"), ("v", "f4")])
    stream = store.stream("s", missing=[10**400])
    stream.append(records["v"][:, None], records["t"])
    stream.append([np.ma.array([9.0], mask=True)], [np.datetime64(5, "ns")])
    with refused("bad_row", "masked"):
        stream.append([[1], [2]], np.ma.array([7, 8], mask=[False, True]))
    np.testing.assert_array_equal(stream.reconstruct().rows[:, 0], [2.5, 3.5, 4.5, np.nan])

"""describe, timeline and similar, beside pandas and numpy on the raw rows."""

import copy
import pickle
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import logm, subspace_angles

from tests import datasets, quality
from zoomsvd_stream import ZoomSVDError
from zoomsvd_stream.maintenance.pruning import prune

START = np.datetime64("2026-03-01T00:00", "ns")
SECOND = np.timedelta64(1, "s")


def stream_of(store, rows, times=None, **settings):
    stream = store.stream("s", **settings)
    stream.append(rows, times)
    return stream


def regimes(order, n_rows, n_sensors=6):
    """Each letter has its own two causes."""
    rng = np.random.default_rng(0)
    mixings = {letter: rng.normal(size=(2, n_sensors)) for letter in sorted(set(order))}
    rows = np.vstack([rng.normal(size=(n_rows, 2)) @ mixings[letter] for letter in order])
    return rows + 0.1 * rng.normal(size=rows.shape)


def test_describe_equals_pandas_on_the_filled_rows(store):
    frame = datasets.beijing().assign(flat=0.1)
    found, filled = stream_of(store, frame).describe(), frame.ffill().bfill()

    expected = filled.describe().T[["count", "mean", "std", "min", "max"]]
    np.testing.assert_allclose(found.to_frame()[expected.columns], expected, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(found.covariance, filled.cov(), rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(found.correlation[:-1, :-1], filled.iloc[:, :-1].corr(), atol=1e-10)
    np.testing.assert_allclose(found.coverage, frame.notna().mean())
    assert np.isnan(found.correlation[-1]).all()
    assert (found.std[-1], found.error_bound) == (0, 0)


def test_describe_of_a_cut_block_is_within_its_bound_and_has_no_extreme_from_outside(store):
    rows = datasets.generated(3000, 6)
    rows[[100, 2900]] += 12 * rows.std(axis=0)
    found, inside = stream_of(store, rows).describe(300, 2700), rows[300:2700]

    assert 0 < np.linalg.norm(found.std - inside.std(axis=0, ddof=1)) <= found.error_bound
    assert np.linalg.norm(found.mean - inside.mean(axis=0)) <= found.error_bound
    assert (np.abs([found.max - inside.max(axis=0), found.min - inside.min(axis=0)]) < inside.std(axis=0)).all()


def test_describe_of_one_row(store):
    found = stream_of(store, [[1, 2], [3, 5]]).describe(1)
    assert (found.count, found.min.tolist(), np.isnan(found.std).all()) == (1, [3, 5], True)


def test_timeline_equals_numpy_window_by_window(store):
    rows = datasets.generated(1050, 5)
    found = stream_of(store, rows, energy=1, block_size=128).timeline(window=200, k=1)

    windows = [part / rows.std(axis=0) for part in np.split(rows, range(200, 1050, 200))]
    _, values, vectors = zip(*(np.linalg.svd(part - part.mean(axis=0)) for part in windows), strict=True)
    angles = [np.degrees(subspace_angles(vectors[n][:1].T, vectors[n + 1][:1].T)[0]) for n in range(5)]
    assert (found.start.tolist(), found.n_rows.tolist()) == (list(range(0, 1050, 200)), [200] * 5 + [50])
    np.testing.assert_allclose(found.singular_values[:, 0], [value[0] for value in values])
    np.testing.assert_allclose(found.angle, [np.nan, *angles], atol=1e-6)


def test_a_change_of_regime_stands_out_although_k_reaches_into_the_noise(store):
    angles = stream_of(store, regimes("aaaabbb", 1500)).timeline(window=1500).angle
    assert angles[4] > 5 * np.delete(angles, [0, 4]).max()


@pytest.mark.parametrize("window", ["1m", "60s", 60, 60.0, timedelta(minutes=1), pd.Timedelta("1min"), 60 * SECOND])
def test_a_window_in_any_form_and_years_of_pause(store, window):
    times = START + np.r_[0:120, 10**7 * -6 : 10**7 * -6 + 30] * SECOND
    found = stream_of(store, datasets.generated(150, 3), times).timeline(window=window)
    assert found.n_rows.tolist() == [30, 60, 60]
    np.testing.assert_array_equal(found.end[1:], START + np.array([60, 120]) * SECOND)


def test_rows_after_the_range_make_no_window(store):
    """The last window starts at 600 seconds, before the range's end, and its only row comes after that."""
    times = START + np.r_[5:600:10, 605] * SECOND
    stream = stream_of(store, datasets.generated(61, 3), times)
    stream.fit_baseline("normal")
    span = START, START + 603 * SECOND
    assert stream.timeline(*span, window="5m").n_rows.tolist() == [30, 30]
    assert stream.check("normal", *span, window="5m").n_rows.tolist() == [30, 30]


def test_distances_follow_the_formula_and_matches_keep_apart(store):
    rows = regimes("abacab", 300) + datasets.generated(1800, 6) / 20
    stream = stream_of(store, rows, energy=1, block_size=128)
    z = rows / rows.std(axis=0)

    def features(first):
        part = z[first : first + 200]
        return np.append(part.mean(axis=0), logm(np.cov(part.T) + 0.001 * np.eye(6)))

    left = {first: np.linalg.norm(features(first) - features(630)) for first in range(0, 1601, 50)}
    expected, last = [], 630
    while left := {first: distance for first, distance in left.items() if abs(first - last) >= 200}:
        expected.append((last := min(left, key=left.get), last + 200, pytest.approx(left[last])))

    assert [(match.start, match.end, match.distance) for match in stream.similar(630, 830, top=99)] == expected
    assert stream.similar(630, 830, top=1, search_start=1000, search_end=1450)[0].start in (1200, 1250)


@pytest.mark.parametrize("raw", [False, True])
def test_shape_is_the_cosine_of_the_first_left_vectors(store, raw):
    rows = datasets.generated(1000, 4)
    rows[700:800] = -3 * rows[100:200]
    matches = stream_of(store, rows, energy=1).similar(100, 200, metric="shape", raw=raw)

    def vector(first):
        part = rows[first : first + 100]
        return np.linalg.svd(part if raw else (part - part.mean(axis=0)) / part.std(axis=0))[0][:, 0]

    assert matches[0].start == 700
    expected = [1 - abs(vector(match.start) @ vector(100)) for match in matches]
    np.testing.assert_allclose(matches.to_frame()["distance"], expected, atol=1e-9)
    assert pickle.loads(pickle.dumps(matches)) == matches


@pytest.mark.parametrize("metric", ["distribution", "shape"])
def test_uneven_times_a_pause_and_an_open_end(store, metric):
    rng = np.random.default_rng(1)
    seconds = np.sort(np.r_[rng.uniform(0, 1000, 3000), rng.uniform(10**6, 10**6 + 100, 300)])
    bump = np.exp(-(((seconds - 430) / 15) ** 2)) + np.exp(-(((seconds - 10**6 - 30) / 15) ** 2))
    rows = np.outer(bump, [5, -3, 1]) + 0.1 * rng.normal(size=(3300, 3))
    stream = stream_of(store, rows, START + (seconds * 1e3).astype("timedelta64[ms]"))

    best = stream.similar(START + 10**6 * SECOND, None, step="5s", metric=metric)[0]

    assert abs((best.start - START) / SECOND - 400) <= (5 if metric == "shape" else 50)


def test_a_match_shares_no_pruned_block_with_the_query_or_another(store):
    stream = stream_of(store, regimes("abca", 1000))
    store._database.write(lambda transaction: prune(transaction, "s", 4000))
    matches = stream.similar(100, 300)
    assert matches[0].start == 3000
    assert sorted((match.start, match.end, match.n_rows) for match in matches) == [
        (first, first + 1000, 1000) for first in (1000, 2000, 3000)
    ]


def test_pruned_history_is_searched_by_its_summaries(store, tmp_path):
    stream = stream_of(store, regimes("abca", 2000))
    store._database.write(lambda transaction: prune(transaction, "s", 6000))
    matches = stream.similar(6000, 8000, top=1)
    (legend,) = matches.plot(tmp_path / "matches.svg").legends
    assert [text.get_text() for text in legend.texts] == ["query", "1: row 0 (pruned)"]
    assert [stream.timeline(window=rows).widened for rows in (1000, 500)] == [False, True]
    with pytest.raises(ZoomSVDError, match="compare by distribution"):
        stream.similar(6000, 8000, metric="shape")


def test_three_in_four_best_matches_are_the_same_activity(store):
    rows, recordings = datasets.activities()
    assert quality.same_activity(stream_of(store, rows), recordings, [2750], every=2) >= 0.75


@pytest.mark.parametrize(
    ("query", "arguments", "code", "words"),
    [
        ("timeline", {"window": "1h"}, "bad_request", "give a number of rows"),
        ("timeline", {"window": 0}, "bad_request", "give a number of rows"),
        ("timeline", {"window": 2.5}, "bad_request", "give a number of rows"),
        ("timeline", {"window": 1}, "too_large", "give a longer window"),
        ("timeline", {"start": 10**6}, "empty_range", "no rows from"),
        ("similar", {"start": 0, "end": 9, "step": 1}, "too_large", "give a longer step"),
        ("similar", {"start": 0, "end": 1}, "bad_request", "one row"),
        ("similar", {"start": 0, "end": 9, "metric": "dtw"}, "bad_request", "distribution, shape"),
        ("similar", {"start": 0, "end": 9, "raw": True}, "bad_request", "only for"),
        ("similar", {"start": 0, "end": 9, "top": 0}, "bad_request", "top must be"),
        ("similar", {"start": 0, "end": 9, "metric": "shape"}, "bad_request", "no shape"),
    ],
)
def test_refusals(store, query, arguments, code, words):
    with pytest.raises(ZoomSVDError, match=words) as refusal:
        getattr(stream_of(store, np.zeros((101_000, 1))), query)(**arguments)
    assert refusal.value.code == code


@pytest.mark.parametrize("window", ["soon", "60", -1, np.nan, True, timedelta(0), np.timedelta64(1, "M"), [1]])
def test_what_is_no_length_of_time(store, window):
    with pytest.raises(ZoomSVDError, match="window: need a length of time"):
        stream_of(store, [[1], [2]], [1, 2]).timeline(window=window)


@pytest.mark.parametrize("per_second", [1, 1.0, 10**3, 10**6, 10**9])
def test_a_length_that_is_a_number_has_the_unit_of_the_range(store, per_second):
    times = (1_767_225_600 + np.arange(1201)) * per_second
    stream = stream_of(store, np.tile(datasets.generated(130, 3), (10, 1))[:1200], times[:-1])
    assert stream.timeline(times[0], times[-1], 400 * per_second).n_rows.tolist() == [400] * 3
    assert stream.timeline(window=400).n_rows.tolist() == [400] * 3
    by_number, by_text = (stream.similar(times[0], times[100], step=step) for step in (130 * per_second, "130s"))
    assert (by_number, len(by_number)) == (by_text, 5)


def test_nanoseconds_are_not_taken_for_seconds(store):
    with pytest.raises(ZoomSVDError, match="give it with its unit"):
        stream_of(store, [[1], [2]], [1, 2]).timeline(window=60 * 10**9)


def test_reconstructed_rows_are_a_pair_and_a_frame(store):
    given = pd.DataFrame({"a": [1.0, 2], "b": [np.nan, 4]}, pd.to_datetime(["2026-03-01", "2026-03-02"]).as_unit("ns"))
    result = copy.deepcopy(stream_of(store, given).reconstruct(sensors=["b", "a"]))
    times, rows = result
    assert (times is result.times, rows is result.rows) == (True, True)
    pd.testing.assert_frame_equal(result.to_frame(), given[["b", "a"]].rename_axis("time"))

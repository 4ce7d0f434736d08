"""Each kernel beside a line of numpy."""

import os
import subprocess
import sys
from itertools import groupby

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import reference
from tests.old_blocks import svd_record
from zoomsvd_stream._ext.kernels import linalg, raw_rows, seal, stitch
from zoomsvd_stream._ext.kernels.centring import centre
from zoomsvd_stream._ext.kernels.screening import screen
from zoomsvd_stream.factors.block import ExactBlock, Projection
from zoomsvd_stream.factors.block_times import decode_times, encode_times
from zoomsvd_stream.factors.codecs import decode_block
from zoomsvd_stream.factors.summary import Summary, Total, merge

seeds = st.integers(0, 2**32)


def packed(matrix):
    record = seal.pack(np.asfortranarray(matrix, dtype=float))
    return stitch.PackedMatrix(record, 0, len(record), *matrix.shape)


@st.composite
def matrices(draw):
    """Tall or wide, of any rank, with columns of very different size and some of zeros."""
    rng = np.random.default_rng(draw(seeds))
    n, c, rank = draw(st.integers(1, 80)), draw(st.integers(1, 12)), draw(st.integers(1, 12))
    matrix = rng.normal(size=(n, rank)) @ rng.normal(size=(rank, c))
    matrix += 10.0 ** draw(st.integers(-17, 0)) * rng.normal(size=(n, c))
    matrix *= 10.0 ** (draw(st.sampled_from([0, 9, 140])) * rng.uniform(-1, 1, c)) * (rng.random(c) > 0.1)
    return np.asfortranarray(matrix)


@given(matrices())
def test_triangular_keeps_the_singular_values_whatever_the_columns_sizes(matrix):
    factor = linalg.triangular(matrix)
    assert factor.shape == (min(matrix.shape), matrix.shape[1])
    assert not np.tril(factor, -1).any()
    sizes = np.abs(matrix).max(axis=0)
    assert not factor[:, sizes == 0].any()
    sizes[sizes == 0] = 1
    reference.assert_within_bound(reference.singular_values(factor / sizes), 0, matrix / sizes)


@given(seeds, st.integers(0, 75) | st.integers(1020, 1035), st.integers(0, 70), st.integers(0, 13), st.booleans())
def test_products_of_any_shape_are_numpys(seed, n, inner, c, transposed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(inner, n + 3)).T[1:-2], rng.normal(size=(inner, c))
    found = linalg.multiply(a, np.asfortranarray(b.T if transposed else b), transposed)
    np.testing.assert_allclose(found, a @ b, atol=1e-12)
    factor = linalg.triangular(a)
    np.testing.assert_allclose(factor.T @ factor, a.T @ a, atol=1e-11)


@settings(max_examples=400)
@given(seeds, st.integers(1, 70), st.sampled_from(["full", "low rank", "graded", "ties", "diagonal", "zero", "tiny"]))
def test_eigenvectors_are_orthonormal_and_give_the_gram_matrix_back(seed, c, kind):
    rng = np.random.default_rng(seed)
    matrix = {
        "full": lambda: rng.normal(size=(c + 5, c)),
        "low rank": lambda: rng.normal(size=(c, 2)) @ rng.integers(-1, 2, (2, c)),
        "graded": lambda: rng.normal(size=(c, c)) * 10.0 ** rng.integers(-170, 1, c),
        "ties": lambda: rng.integers(1, 3, (c, 1)) * np.linalg.qr(rng.normal(size=(c, c)))[0],
        "diagonal": lambda: np.diag(rng.integers(0, 3, c) * 1.0),
        "zero": lambda: np.zeros((c, c)),
        "tiny": lambda: rng.normal(size=(c, c)) * 1e-80,
    }[kind]()
    values, vectors = linalg.gram_eigen(np.asfortranarray(matrix))
    gram = matrix.T @ matrix
    near = {"rtol": 0, "atol": 2e-14 * np.linalg.norm(gram, 2) + 1e-300}
    np.testing.assert_allclose(values, np.linalg.eigvalsh(gram), **near)
    np.testing.assert_allclose(vectors * values @ vectors.T, gram, **near)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(c), rtol=0, atol=2e-14)


@given(
    seeds,
    st.lists(st.tuples(st.integers(1, 30), st.integers(1, 11), st.sampled_from("CFS"), st.booleans()), min_size=1),
)
def test_pieces_of_any_layout_are_put_one_below_another(seed, shapes):
    rng, pieces, expected = np.random.default_rng(seed), [], []
    for n, c, order, named in shapes:
        values = rng.normal(size=(2 * n, 2 * c))[::-2, ::2]
        columns = rng.permutation(11)[:c] if named else slice(c)
        pieces.append(
            (rng.integers(-(2**62), 2**62, 2 * n)[::2], values if order == "S" else values.copy(order), columns)
        )
        expected.append(np.full((n, 11), np.nan))
        expected[-1][:, columns] = values
    expected = np.concatenate([piece[0] for piece in pieces]), np.vstack(expected)
    cells = np.frombuffer(raw_rows.as_chunk(pieces, 11)).reshape(-1, 12)
    np.testing.assert_equal(raw_rows.as_block(pieces, 11), expected)
    np.testing.assert_equal((cells[:, 0].view(np.int64), cells[:, 1:]), expected)


def test_the_kernels_for_processors_without_avx512_pass_too():
    chosen = ["-k", "products or packed_integers or partial_and_stitch", "-p", "no:cacheprovider"]
    command = [sys.executable, "-m", "pytest", "-q", "-n0", __file__, *chosen]
    done = subprocess.run(command, env={**os.environ, "ZOOMSVD_TEST_NO_AVX512": "1"}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@given(matrices(), st.lists(st.integers(0, 80)), st.sampled_from([0, 1e9]))
def test_merged_summaries_equal_the_summary_of_all_rows(matrix, cuts, offset):
    rows = np.asfortranarray(matrix + offset)
    parts = [Summary(len(part), *centre(part)) for part in np.split(rows, sorted(cuts)) if len(part)]
    merged = Summary.from_bytes(merge(parts, rows.shape[1]).to_bytes())
    assert merged.n_rows == len(rows)
    np.testing.assert_array_equal([merged.low, merged.high], [rows.min(axis=0), rows.max(axis=0)])
    assert (np.abs(merged.mean - rows.mean(axis=0)) <= 1e-14 * np.abs(rows).max(axis=0)).all()
    assert not merged.factor[:, ~merged.varies].any()
    reference.assert_within_bound(reference.singular_values(merged.factor)[: len(rows)], 0, rows, center=True)


def test_a_merge_taller_than_its_stack_is_folded_in_steps():
    rows = np.asfortranarray(np.random.default_rng(0).normal(5, 1, (9000, 7)))
    merged = merge([Summary(len(part), *centre(part)) for part in np.split(rows, 30)], 7)
    reference.assert_within_bound(reference.singular_values(merged.factor), 0, rows, center=True)


def test_a_total_of_many_parts_fills_absent_sensors_with_the_mean_of_all():
    rng, total = np.random.default_rng(0), Total()
    rows = np.asfortranarray(rng.normal(size=(1500, 4)) + np.arange(1500)[:, None] / 100)
    for part in np.split(rows, 150):
        width = rng.integers(3, 5)
        part[:, (rng.random(4) < 0.3) | (np.arange(4) >= width)] = np.nan
        total.add(Summary(10, *centre(part[:, :width])))
    filled = np.where(np.isnan(rows), np.nanmean(rows, axis=0), rows)
    reference.assert_within_bound(reference.singular_values(total.summary(4).factor), 0, filled, center=True)


def test_a_tiny_spread_about_a_large_mean_survives():
    wobble = np.random.default_rng(0).integers(-8, 8, (1000, 2)) / 1024
    summary = Summary(1000, *centre(np.asfortranarray(1e9 + wobble)))
    np.testing.assert_allclose(summary.spread(), np.linalg.norm(wobble - wobble.mean(axis=0), axis=0), rtol=1e-9)


@given(seeds, st.integers(0, 130), st.integers(0, 5), st.integers(0, 44), st.integers(-(2**44), 2**44), st.data())
def test_packed_integers_come_back(seed, n, c, bits, offset, data):
    matrix = np.random.default_rng(seed).integers(0, 2**bits, (n, c)) + data.draw(st.sampled_from([0, -9, offset]))
    start = data.draw(st.integers(0, n))
    stop = data.draw(st.integers(start, n))
    np.testing.assert_array_equal(packed(matrix).unpack(start, stop), matrix[start:stop])


def test_packed_integers_take_the_bits_they_need():
    assert len(seal.pack(np.asfortranarray(np.arange(64.0)[:, None] % 8))) == 2 * (1 + 32 * 3 // 8)


@given(st.binary(max_size=60), st.integers(1, 70), st.integers(1, 3))
def test_malformed_packing_is_refused_or_gives_integers(record, n, c):
    try:
        matrix = stitch.PackedMatrix(record, 0, len(record), n, c).unpack(0, n)
    except ValueError:
        return
    assert (matrix == np.rint(matrix)).all()


@given(seeds, st.integers(1, 100), st.integers(1, 9), st.integers(0, 9), st.data())
def test_partial_and_stitch_agree_with_the_rows_that_they_never_build(seed, n, c, rank, data):
    rng = np.random.default_rng(seed)
    scores, loadings = rng.integers(-9, 9, (n, rank)), rng.integers(-60, 60, (c, rank))
    unit, offset, origin = rng.uniform(0.1, 2, c), rng.normal(size=c), rng.normal(size=c)
    start = data.draw(st.integers(0, n - 1))
    stop = data.draw(st.integers(start + 1, n))
    rows = scores[start:stop] @ loadings.T * unit
    exact = ExactBlock(np.arange(n), np.asfortranarray(scores @ loadings.T * unit + offset), None)
    numbers = np.column_stack([offset, unit, np.zeros((c, 2))])
    block = decode_block(svd_record(exact, scores, loadings, numbers, np.zeros((0, 4))))
    np.testing.assert_array_equal(block.rows(start, stop), block.rows(0, n)[start:stop])

    summary = block.summary(start, stop)
    mean, factor = summary.mean - offset, summary.factor
    np.testing.assert_allclose(mean, rows.mean(axis=0), atol=1e-10)
    np.testing.assert_allclose(factor.T @ factor, (rows - mean).T @ (rows - mean), atol=1e-6)

    basis, out = np.asfortranarray(rng.normal(size=(c, 3))), np.empty((stop - start, 3), order="F")
    block.project(start, stop, Projection(basis, offset, origin), out)
    np.testing.assert_allclose(out, (rows + offset - origin) @ basis, atol=1e-10)


@given(st.lists(st.tuples(st.integers(0, 2), st.sampled_from([1, 2, 5, 31, 32, 33, 70])), min_size=1, max_size=8))
def test_runs_are_the_first_the_last_and_the_long(stretches):
    parts = [np.full(length, value / 7) for value, length in stretches]
    parts.insert(len(parts) // 2, np.sin(np.arange(1.0, 999)))  # or else the sensor would be a state
    column, runs, start = np.concatenate(parts)[:, None], [], 0
    for value, equal in groupby(column[:, 0]):
        runs.append((0, start, start := start + len(list(equal)), value))
    wanted = [run for run in runs if run[2] - run[1] >= (2 if run in (runs[0], runs[-1]) else 32)]
    table, centred = centre(column)
    found = screen(column, table, linalg.triangular(centred), centred, np.array([np.nan]))[-1]
    assert list(map(tuple, found)) == wanted


@given(st.lists(st.integers(-(2**63) + 1, 2**63 - 2) | st.integers(0, 5), min_size=1, max_size=70))
def test_times_come_back_exactly(times):
    times = np.array(sorted(times))
    record = encode_times(times)
    np.testing.assert_array_equal(decode_times(record, 0, len(record), len(times)), times)


def test_a_regular_clock_costs_a_few_bytes():
    assert len(encode_times(1_700_000_000 * 10**9 + 40_000_000 * np.arange(1000))) == 24


@pytest.mark.parametrize("driver", [linalg.gesdd, linalg.gesvd])
def test_infinity_never_reaches_lapack(driver):
    with pytest.raises(FloatingPointError):
        driver(np.asfortranarray([[1, 2, 3], [np.inf, 5, 6], [7, 8, 10]]))


def test_a_matrix_stored_by_rows_is_refused():
    with pytest.raises(TypeError, match="by columns"):
        linalg.triangular(np.ones((3, 2)))

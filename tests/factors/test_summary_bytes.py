"""A summary's stored form: its table is exact, and its factor is rounded no more than float64 rounds it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests.datasets import generated
from zoomsvd_stream.factors.block import ExactBlock
from zoomsvd_stream.factors.summary import Summary, merge

EPSILON = np.finfo(float).eps
NUMBERS = st.floats(-1e150, 1e150) | st.integers(-(10**13), 10**13).map(lambda whole: whole / 1000)


def summarised(rows):
    return ExactBlock(np.arange(len(rows)), np.asfortranarray(rows), None).summary(0, len(rows))


@given(arrays(float, (5, 5), elements=NUMBERS | st.just(np.nan)), arrays(float, (5, 5), elements=NUMBERS))
def test_any_table_comes_back_bit_for_bit_and_any_factor_to_rounding(table, factor):
    table[:, 3] = [0, 1, 2**40 - 1, 2**40, 12345]
    factor = np.asfortranarray(np.triu(factor))
    factor[0, ~factor.any(axis=0)] = 1
    found = Summary.from_bytes(Summary(2**40, np.asfortranarray(table), factor).to_bytes())
    assert found.n_rows == 2**40
    np.testing.assert_array_equal(found.table, table)
    assert (np.signbit(found.table) == np.signbit(table))[table == 0].all()
    assert (np.abs(found.factor - factor) <= 2 * EPSILON * np.abs(factor).max(axis=0)).all()


@pytest.mark.parametrize("shape", [(1, 1), (3, 9), (200, 9), (20, 300), (400, 300)])
@pytest.mark.parametrize("is_merged", [False, True])
def test_constant_and_absent_sensors_take_no_room_in_the_factor(shape, is_merged):
    rows = generated(*shape)
    rows[:, ::3], rows[:, 1::4] = 2.5, np.nan
    summary = merge([summarised(rows)], shape[1]) if is_merged else summarised(rows)
    record, n_varying = summary.to_bytes(), summary.varies.sum()
    assert len(record) <= 16 + 32 * shape[1] + 6.5 * n_varying * (n_varying + 1) / 2 + 1
    found, centred = Summary.from_bytes(record), np.nan_to_num(rows - rows.mean(axis=0))
    norms = np.linalg.norm(centred, axis=0)
    assert (np.abs(found.factor.T @ found.factor - centred.T @ centred) <= 1e-14 * np.outer(norms, norms)).all()


def test_a_record_of_another_length_is_refused():
    record = summarised(generated(30, 4).round(2)).to_bytes()
    for wrong in [*(record[:size] for size in range(16, len(record))), record + b"\0"]:
        with pytest.raises(ValueError, match="wrong size"):
            Summary.from_bytes(wrong)

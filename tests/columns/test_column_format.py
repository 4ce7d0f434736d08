"""Bytes that the column codec once wrote decode to the same bits for ever. Never write `golden.bin` again."""

from pathlib import Path

import numpy as np
import pytest

from zoomsvd_stream._ext.columns.codec import decode_columns

GOLDEN = Path(__file__).with_name("golden.bin")
N_ROWS = 300
STEP = 0.0999984741210937500  # 0.1, rounded down to 14 bits


def scrambled(salt, limit):
    """Whole numbers below the limit, which depend on no library's generator."""
    return np.array([pow(3, 1000 * salt + 77 * row + 500, 2**61 - 1) % limit for row in range(N_ROWS)], np.float64)


def golden_rows():
    """A column for each form, layout and predictor. The first was written with a tolerance of 0.05."""
    walk = np.cumsum(scrambled(1, 201) - 100)
    with_exceptions = scrambled(2, 1000) / 10
    with_exceptions[[0, 7, 299]] = -0.0, 5e-324, np.inf
    columns = [
        np.cumsum(scrambled(3, 5) - 2) * STEP,
        walk / 100,
        (3 * walk + scrambled(4, 90)) / 1000,
        np.cumsum(np.cumsum(scrambled(5, 7) - 3)) * 50,
        np.full(N_ROWS, np.nan),
        np.full(N_ROWS, -2.5),
        np.repeat([0.0, 1.0, 0.0, 7.25], [100, 1, 150, 49]),
        with_exceptions,
        np.where(scrambled(6, 8) == 0, scrambled(7, 500), 0),
        np.where(scrambled(8, 60) == 0, 1e12, scrambled(9, 4)) + scrambled(10, 300),
        [float(f"{value / 81:.6f}") for value in scrambled(11, 70)],
        [float(f"{value / 7e4:.4e}") for value in scrambled(12, 2_000_000) - 1_000_000],
        walk * 0.1,
        (walk / 10).astype(np.float32),
        ((scrambled(13, 2**40) - 2**39) / 3e7).astype(np.float32),
        (scrambled(14, 2**53) - 2**52) / 3e11,
    ]
    return np.column_stack(columns)


def test_the_golden_bytes_decode_to_the_same_bits():
    rows = golden_rows()
    assert decode_columns(GOLDEN.read_bytes(), *rows.shape).tobytes() == rows.tobytes()


def test_bytes_that_are_cut_or_extended_or_of_another_shape_are_refused():
    data, width = GOLDEN.read_bytes(), golden_rows().shape[1]
    cases = [(data[:size], N_ROWS, width) for size in range(len(data))]
    cases += [(data + b"\0\0", N_ROWS, width), (data, N_ROWS + 1, width), (data, N_ROWS, width - 1)]
    for case in cases:
        with pytest.raises(ValueError, match="damaged"):
            decode_columns(*case)

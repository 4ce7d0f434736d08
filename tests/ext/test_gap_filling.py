"""The kernels for gaps beside a plain loop, in columns long enough to have stretches with and without gaps."""

import numpy as np
import pytest

from zoomsvd_stream._ext.kernels.gaps import count_gaps, fill_gaps


def plainly_filled(column, carried, carried_from):
    readings = column[~np.isnan(column)]
    value = readings[0] if len(readings) else carried if carried_from < len(column) else np.nan
    filled, has_read = [], False
    for row, reading in enumerate(column):
        if not np.isnan(reading):
            value, has_read = reading, True
        elif row == carried_from and not has_read and not np.isnan(carried):
            value = carried
        filled.append(value)
    return filled


@pytest.mark.parametrize("carried_from", [0, 3, 70, 200])
def test_gaps_are_filled_and_counted_as_by_a_plain_loop(carried_from):
    rng = np.random.default_rng(carried_from)
    rows = rng.normal(size=(200, 12))
    gaps = rng.random(rows.shape) < [0, 0.005, 0.02, 0.5, 0.99, 1] * 2
    gaps[:100, 1] = gaps[60:130, 2] = gaps[64, 6] = gaps[:80, 7] = True
    rows[gaps] = np.nan
    carried = np.repeat([7.0, np.nan], 6)
    wanted = [plainly_filled(column, value, carried_from) for column, value in zip(rows.T, carried, strict=True)]

    filled = np.asfortranarray(rows)
    found = fill_gaps(filled, 1e150, carried, carried_from)
    np.testing.assert_array_equal(filled.T, wanted)
    np.testing.assert_array_equal(found, gaps.T)
    np.testing.assert_array_equal(count_gaps(gaps.T, 5, 190), gaps[5:190].sum(axis=0))

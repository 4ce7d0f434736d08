"""A block that replaces another carries its errors."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tests import reference
from tests.factors.nasty import COLUMNS, nasty_rows
from zoomsvd_stream.factors.block import ExactBlock
from zoomsvd_stream.factors.codecs import decode_block
from zoomsvd_stream.factors.sealing import reseal, seal
from zoomsvd_stream.settings import Settings

WITHOUT_GAPS = [name for name in COLUMNS if name not in ("gaps", "starts late")]
TOLERANCES = st.sampled_from([(), (("*", 0.0),), (("*", 0.05),), (("*s*", 0.3),)])


@given(st.lists(st.sampled_from(WITHOUT_GAPS), min_size=1, max_size=7), st.integers(0, 999), st.data())
def test_only_factored_sensors_lose_more_and_the_bounds_hold(names, seed, data):
    rng, rows = np.random.default_rng(seed), np.asfortranarray(nasty_rows(names, 300, seed))
    settings = Settings(tolerance=data.draw(TOLERANCES))
    old = decode_block(seal(ExactBlock(np.arange(300), rows, None), settings, names).record)
    for _ in range(3):
        kept = np.sort(rng.permutation(len(rows))[: data.draw(st.integers(1, len(rows)))])
        rows, values, n = rows[kept], old.rows(0, old.n_rows, clip=True)[kept], len(kept)
        sealed = reseal(old, old.times()[kept], values, None, Settings(tolerance=data.draw(TOLERANCES)), names)
        new = decode_block(sealed.record)
        stored, settled = new.rows(0, n), ~old.factored()
        np.testing.assert_array_equal(stored[:, settled], values[:, settled])
        np.testing.assert_array_equal(new.errors(0, n)[settled], old.errors(0, old.n_rows)[settled])
        assert (np.abs(stored - rows) <= new.errors(0, n) * (1 + 1e-12)).all()
        assert sealed.is_lossless == (not new.errors(0, n).any())
        for found, loss in ((values, sealed.summary.loss), (stored, new.summary(0, n).loss)):
            for column in range(len(names)):
                assert reference.norm((found - rows)[:, column]) <= loss[column] + reference.rounding(rows[:, column])
        old = new


def test_values_stay_on_their_grid_and_so_stay_small():
    names, settings = ["smooth", "also smooth"], Settings(tolerance=(("*", 0.01),))
    first = seal(ExactBlock(np.arange(1000), np.asfortranarray(nasty_rows(names, 1000, 0)), None), settings, names)
    old = decode_block(first.record)
    assert len(reseal(old, old.times()[100:], old.rows(100, 1000), None, settings, names).record) < len(first.record)


def test_many_rewrites_do_not_move_factored_values_further_and_further():
    rng, names = np.random.default_rng(0), list("abcdefgh")
    rows = np.asfortranarray(rng.normal(size=(1000, 2)) @ rng.normal(size=(2, 8)) + 0.2 * rng.normal(size=(1000, 8)))
    blocks = [decode_block(seal(ExactBlock(np.arange(1000), rows, None), Settings(), names).record)]
    for _ in range(20):
        old = blocks[-1]
        sealed = reseal(old, old.times()[1:], old.rows(1, old.n_rows, clip=True), None, Settings(), names)
        blocks.append(decode_block(sealed.record))
    first, last = blocks[0], blocks[-1]
    assert first.factored().all()
    np.testing.assert_array_equal(last.rows(0, 980), blocks[2].rows(18, 998))
    assert (last.errors(0, 980) < 1.6 * first.errors(0, 1000)).all()
    assert (np.abs(last.rows(0, 980) - rows[20:]) <= last.errors(0, 980)).all()

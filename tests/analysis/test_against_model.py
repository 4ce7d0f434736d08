"""Appends, reopenings and queries in any order, beside a plain in-memory model."""

import shutil
import tempfile

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from tests import reference
from zoomsvd_stream import Store, ZoomSVDError

NAMES = list("abcdef")
fractions = st.none() | st.floats(0, 1)


class StreamAndModel(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.mkdtemp()
        self.store = Store(self.folder)
        self.now = 0

    def teardown(self):
        self.store.close()
        shutil.rmtree(self.folder)

    @initialize(
        block_size=st.sampled_from([1, 2, 5, 40, 64]),
        energy=st.sampled_from([0.7, 0.98, 0.9999, 1]),
        normalize=st.sampled_from(["zscore", "none"]),
        sizes=st.lists(st.sampled_from([1, 1, 1, 1e-9, 1e9]), min_size=6, max_size=6),
        offset=st.sampled_from([0, 3, 1e6]),
    )
    def create(self, block_size, energy, normalize, sizes, offset):
        self.store.stream("s", None, block_size, energy, normalize, time_unit="ns", missing=[-999])
        self.model = reference.Model(block_size, missing=[-999])
        self.lossless, self.sizes, self.offset = energy == 1, dict(zip(NAMES, sizes, strict=True)), offset

    @rule(
        seed=st.integers(0, 999),
        blocks=st.sampled_from([0, 0.3, 1, 2.5, 9.1]),
        sensors=st.just(NAMES[:4]) | st.lists(st.sampled_from(NAMES), min_size=1, unique=True),
        order=st.sampled_from(["forward", "forward", "equal", "shuffled", "backward", "history"]),
        fault=st.sampled_from([None, None, "gaps", "silent", "flat", "steps", "spike", "copies"]),
    )
    def append(self, seed, blocks, sensors, order, fault):
        rng = np.random.default_rng(seed)
        n = max(1, int(blocks * self.model.block_size))
        rows = rng.normal(size=(n, 1)) + 0.3 * rng.normal(size=(n, len(sensors))) * (fault != "copies")
        if fault == "steps":
            rows[:, 0] = np.repeat(rows[:, 0], 35)[:n]
        elif fault == "flat":
            rows[:, 0] = 0.1
        elif fault == "spike":
            rows[rng.integers(n), 0] = 1e9
        rows = (rows + self.offset) * [self.sizes[name] for name in sensors]
        if fault == "gaps":
            rows = np.where(rng.random(rows.shape) < 0.4, rng.choice([np.nan, np.inf, -999, 1e200], rows.shape), rows)
        elif fault == "silent":
            rows[:, 0] = np.nan
        times = self.now + np.cumsum(rng.integers(0, 2 if order == "equal" else 9, n))
        self.now = int(times[-1])
        if order == "shuffled":
            times = rng.permutation(times) - 20
        elif order == "backward":
            times = times[::-1]
        elif order == "history":
            times = times - rng.integers(self.now + 50)
        self.store["s"].append(rows, times, sensors)
        self.model.append(rows, times, sensors)

    @rule()
    def reopen(self):
        self.store.close()
        self.store = Store(self.folder)

    @precondition(lambda self: self.model.n_rows)
    @rule(start=fractions, length=fractions, k=st.none() | st.integers(1, 7), center=st.booleans(), scale=st.booleans())
    def query(self, start, length, k, center, scale):
        stream = self.store["s"]
        assert stream.sensors == self.model.sensors
        start = None if start is None else int(start * self.now)
        end = None if length is None else (start or 0) + int(length**3 * self.now) + 1
        times, raw, filled = self.model.between(start, end)
        seen = ~np.isnan(raw).all(axis=0)
        if not seen.any():
            with pytest.raises(ZoomSVDError) as caught:
                stream.pca(start, end)
            assert caught.value.code == "empty_range"
            return

        back = stream.reconstruct(start, end)
        stored = stream.reconstruct(start, end, fill=True).rows[:, seen]
        np.testing.assert_array_equal(back.times.view(np.int64), times)
        np.testing.assert_array_equal(np.isnan(back.rows), np.isnan(raw))
        if self.lossless:
            np.testing.assert_array_equal(back.rows, raw)

        pca = stream.pca(start, end, k, scale)
        summarised = stream.svd(start, end, k, center, scale, compute_u=False)
        full = stream.svd(start, end, k, center, scale)
        original, everything = filled[:, seen], self.model.between()[2][:, seen]
        for result in (pca, summarised, full):
            assert result.n_rows == len(times)
            assert result.sensors == list(np.array(self.model.sensors)[seen])
            assert result.left_out == list(np.array(self.model.sensors)[~seen])
            np.testing.assert_allclose(result.coverage, 1 - np.isnan(raw[:, seen]).mean(axis=0))
            assert not (self.lossless and (result.error_bound or result.unresolved))
        for values, bound, centred, divisors in (
            (pca.singular_values_, pca.error_bound, True, pca.scale_),
            (summarised.s, summarised.error_bound, center, summarised.scale),
            (full.s, full.error_bound, center, full.scale),
        ):
            allowance = reference.rounding(original if self.lossless else everything, divisors)
            reference.assert_within_bound(values, bound, original, centred, divisors, allowance)
        reference.assert_true_svd(full, stored, allowance)
        reference.assert_orthonormal(pca.components_.T)
        np.testing.assert_array_equal(full.times.view(np.int64), times)
        assert k is None or len(pca.components_) == min(k, *original.shape)
        assert start is not None or end is not None or pca.error_bound == 0

        for column in np.flatnonzero(original.min(axis=0) == original.max(axis=0)):
            if pca.sensors[column] not in pca.unresolved:
                assert (pca.mean_[column], pca.scale_[column]) == (original[0, column], 1)
                assert not pca.components_[pca.singular_values_ > 0, column].any()


TestStreamAndModel = StreamAndModel.TestCase
TestStreamAndModel.settings = settings(max_examples=150, stateful_step_count=14)

"""Appending, erasing, pruning and retention in any order, beside a plain in-memory model."""

import shutil
import tempfile
from itertools import chain
from unittest.mock import patch

import numpy as np
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule
from numpy.testing import assert_allclose, assert_array_equal

from tests import reference
from tests.helpers import problems, refused
from zoomsvd_stream import Store
from zoomsvd_stream.maintenance import erasing
from zoomsvd_stream.maintenance.pruning import prune

NAMES = list("abcde")
GAPPY = list("cde")  # always lossless, so that the model knows the stored values that fill their gaps again
SECOND = 10**9
places = st.floats(-0.1, 1.1)


class Block(list):
    is_pruned = False


class MendedModel(reference.Model):
    """No two readings are equal, so a filled value tells which reading it came from."""

    def __init__(self, block_size, keep, keep_summaries):
        super().__init__(block_size)
        self.ages, self.retained_to = (keep, keep_summaries), 0
        self.carries = [None, None]

    def _filled(self, late):
        return self._fill(self.open[late], self.carries[late])

    def _fill(self, rows, carry):
        plain = reference.Model(self.block_size)
        plain.sensors, plain.open, plain.sealed = self.sensors, [rows], [[[carry]] if carry else []]
        return Block(plain._filled(0))

    def blocks(self):
        return [*self.sealed[0], *self.sealed[1]]

    def times(self):
        return [row[0] for row in chain(*self.blocks(), *self.open)]

    def commit(self, rows, times, sensors):
        has_sealed = False
        for row, time in zip(rows, times, strict=True):
            counts = list(map(len, self.sealed))
            self.append([row], [time], sensors)
            for late in (0, 1):
                if len(self.sealed[late]) > counts[late]:
                    self.carries[late], has_sealed = self.sealed[late][-1][-1], True
        if not any(self.ages):
            return
        (keep, keep_summaries), latest, age = self.ages, max(self.times()), min(filter(None, self.ages))
        if abs(latest - age - self.retained_to) >= age // 16:
            self.retained_to = latest - age
            for limit in sorted(filter(None, self.ages), reverse=True):
                self._seal_before(latest - limit)
        elif not has_sealed:
            return
        if keep_summaries:
            for lane in self.sealed:
                lane[:] = [block for block in lane if block[-1][0] >= latest - keep_summaries]
        if keep:
            self.prune(latest - keep)

    def _seal_before(self, before):
        for late, rows in enumerate(self.open):
            if block := self._fill([row for row in rows if row[0] < before], self.carries[late]):
                rows[:] = [row for row in rows if row[0] >= before]
                self.sealed[late].append(block)
                self.carries[late] = block[-1]
                self.live_from = self.live_from if late else block[-1][0]

    def prune(self, before):
        for block in self.blocks():
            block.is_pruned |= block[-1][0] < before

    def cuts_pruned(self, *edges):
        return any(block.is_pruned and block[0][0] < edge <= block[-1][0] for block in self.blocks() for edge in edges)

    def erase(self, start, end, sensors):
        """Returns the readings that are gone."""
        if start > max(self.times(), default=start - 1):
            return set()
        names, gone = set(sensors or self.sensors), set()
        for row in chain(*self.blocks(), *self.open):
            if start <= row[0] < end:
                gone |= {row[2].pop(name) for name in names & row[2].keys()}
        for late, lane in enumerate(self.sealed):
            stale, before = set(), None
            for block in lane:
                last = block[-1][3].copy()
                kept = [row for row in block if sensors or not start <= row[0] < end]
                unread = {name for name in self.sensors if not any(name in row[2] for row in block)}
                self._refill(block, kept, before, gone, stale, unread)
                stale = {name for name in self.sensors if last.get(name) in gone} | (stale & unread)
                block[:] = kept
                before = self._last_row(block) if kept else before
            lane[:] = filter(None, lane)
            if self.carries[late]:
                time, _, _, values = before or (-(2**63), 0, {}, {})
                held = {name: value for name, value in self.carries[late][3].items() if name not in stale}
                self.carries[late] = (time, 0, {}, held | {name: values[name] for name in stale & values.keys()})
            self.open[late][:] = [row for row in self.open[late] if sensors or not start <= row[0] < end]
        ends = self.sealed[0][-1][-1][0] if self.sealed[0] else max(self.times(), default=None)
        self.live_from = None if ends is None else min(self.live_from, ends)
        return gone

    def _refill(self, block, kept, before, gone, stale, unread):
        fresh = {row[1]: row[3] for row in self._fill([row[:3] for row in kept], before)}
        for name in unread if block.is_pruned else self.sensors:
            is_leading = True
            is_all = block.is_pruned and any(row[3].get(name) in gone for row in block)
            for _, arrival, seen, filled in block:
                is_leading &= name not in seen
                if arrival in fresh and (is_all or filled.get(name) in gone or (is_leading and name in stale)):
                    filled.pop(name, None)
                    filled |= {name: fresh[arrival][name]} if name in fresh[arrival] else {}

    def _last_row(self, block):
        time, _, _, values = block[-1]
        known = [name for name in values if not block.is_pruned or len({row[3][name] for row in block}) == 1]
        return time, 0, {}, {name: values[name] for name in known}


class HistoryAndModel(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.mkdtemp()
        self.store = Store(self.folder)
        self.now, self.rng, self.gone = 1000, np.random.default_rng(0), set()

    def teardown(self):
        self.store.close()
        shutil.rmtree(self.folder)

    @initialize(
        block_size=st.sampled_from([1, 3, 5, 40]),
        tolerance=st.sampled_from([{}, {"*": 0}, {"a": 0.1}]),
        ages=st.sampled_from([(None, None), (None, None), (20, None), (None, 50), (20, 50), (1, 3)]),
    )
    def create(self, block_size, tolerance, ages):
        ages = [age and age * block_size * 4 for age in ages]
        keep, keep_summaries = (age and f"{age}s" for age in ages)
        tolerance = dict.fromkeys(GAPPY, 0) | tolerance
        self.store.stream("s", NAMES, block_size, 0.9, tolerance=tolerance, keep=keep, keep_summaries=keep_summaries)
        self.model = MendedModel(block_size, *(age and age * SECOND for age in ages))
        self.model.sensors = list(NAMES)
        self.append(9.5, "forward", "gaps")

    @rule(
        blocks=st.sampled_from([0, 0.4, 1, 2.5, 9.1]),
        order=st.sampled_from(["forward", "forward", "equal", "shuffled", "history"]),
        fault=st.sampled_from([None, "gaps", "rare", "silent"]),
    )
    def append(self, blocks, order, fault):
        rng, n = self.rng, max(1, int(blocks * self.model.block_size))
        rows = rng.normal(size=(n, 1)) + 0.3 * rng.normal(size=(n, len(NAMES)))
        shares = {None: 0, "gaps": 0.4, "rare": 0.95, "silent": [0, 1, 1]}[fault]
        rows[:, 2:][rng.random((n, 3)) < shares] = np.nan
        times = self.now + np.cumsum(rng.integers(0, 2 if order == "equal" else 9, n))
        self.now = int(times[-1])
        if order == "shuffled":
            times = rng.permutation(times) - 20
        elif order == "history":
            times = times - rng.integers(self.now - 900)
        self.store["s"].append(rows, times, NAMES)
        self.model.commit(rows, (times * SECOND).tolist(), NAMES)

    def moment(self, place):
        times = self.model.times() or [0]
        return int((min(times) + place * (max(times) - min(times))) // SECOND)

    @rule(
        place=places,
        share=st.sampled_from([0, 0.03, 0.2, 0.5, 2]),
        sensors=st.sampled_from([None, None, ["c"], ["e", "d"]]),
        step_cells=st.sampled_from([1, 2**21]),
    )
    def erase(self, place, share, sensors, step_cells):
        start, end = self.moment(place - share / 2), self.moment(place + share / 2) + 1
        arguments = self.store._database, "s", start, end, sensors
        if self.model.cuts_pruned(start * SECOND, end * SECOND):
            with refused("pruned", "erase all of them, or none"):
                erasing.erase(*arguments)
            return
        count = sum(start * SECOND <= time < end * SECOND for time in self.model.times())
        with patch.object(erasing, "_STEP_CELLS", step_cells):
            assert erasing.erase(*arguments, dry_run=True) == erasing.erase(*arguments) == (count,)
        self.gone |= self.model.erase(start * SECOND, end * SECOND, sensors)

    @rule(place=st.floats(0, 0.6))
    def prune(self, place):
        before = self.moment(place) * SECOND
        self.store._database.write(lambda transaction: prune(transaction, "s", before))
        self.model.prune(before)

    @rule()
    def reopen(self):
        self.store.close()
        self.store = Store(self.folder)

    @invariant()
    def the_store_is_sound(self):
        assert problems(self.store) == []

    @invariant()
    def the_answers_are_the_models(self):
        (info,), times = self.store.streams(), self.model.times()
        assert info.n_rows == len(times)
        if not times:
            assert (info.first_time, info.last_time) == (None, None)
            with refused("empty_range"):
                self.store["s"].pca()
            return
        assert (info.first_time.astype(int), info.last_time.astype(int)) == (min(times), max(times))
        unpruned = max([block[-1][0] + SECOND for block in self.model.blocks() if block.is_pruned], default=min(times))
        self.compare(min(times), max(times) + SECOND)
        self.compare(unpruned, max(times) + SECOND)
        self.compare(*sorted(self.moment(place) * SECOND for place in self.rng.random(2)))

    def compare(self, start, end):
        times, raw, filled = self.model.between(start, end)
        if not len(times) or self.model.cuts_pruned(start, end):
            return
        stream, span = self.store["s"], (start // SECOND, end // SECOND)
        seen = ~np.isnan(raw).all(axis=0)
        rows = filled[:, seen]
        found = stream.describe(*span)
        assert found.count == len(times)
        assert_allclose(found.coverage, (~np.isnan(raw[:, seen])).mean(axis=0))
        assert reference.norm(found.mean - rows.mean(axis=0)) <= found.error_bound + 1e-9
        exact = np.isin(found.sensors, GAPPY)
        assert_array_equal(found.min[exact], rows.min(axis=0)[exact])
        assert_array_equal(found.max[exact], rows.max(axis=0)[exact])
        if len(times) > 1:
            found = stream.pca(*span, k=2, scale=False)
            reference.assert_within_bound(found.singular_values_, found.error_bound, rows, center=True)
        if any(block.is_pruned and start <= block[0][0] < end for block in self.model.blocks()):
            with refused("pruned"):
                stream.reconstruct(*span)
            return
        found = stream.svd(*span, k=2)
        reference.assert_within_bound(found.s, found.error_bound, rows)
        stored, full = stream.reconstruct(*span), stream.reconstruct(*span, fill=True).rows
        reference.assert_true_svd(found, full[:, seen])
        assert_array_equal(stored.times.view(int), times)
        # Rows with one time may have changed their order, where an erasure has moved the edge between the lanes.
        assert_array_equal(np.sort(stored.rows[:, 2:], axis=0), np.sort(raw[:, 2:], axis=0))
        alone = np.diff(times, prepend=0).astype(bool) & np.diff(times, append=0).astype(bool)
        assert_allclose(full[alone, 2:], filled[alone, 2:], atol=1e-12)
        assert (np.abs(stored.rows - raw)[alone, :2] <= stored.error[:2]).all()
        # A compressed value may equal an erased one, having been clipped to its block's limits.
        assert self.gone.isdisjoint(full[:, 2:].ravel().tolist())


TestHistory = HistoryAndModel.TestCase
TestHistory.settings = settings(
    max_examples=15, stateful_step_count=15, phases=[Phase.generate]
)  # shrinking takes minutes

"""A stream with an interval whose tags are in several stores, beside pandas and beside one store that has them all."""

import dataclasses
import tempfile
from contextlib import ExitStack, contextmanager
from threading import Event

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tests.storage.grid_reference import BAD, SECOND, START, by_pandas, send, stored
from zoomsvd_stream import Store
from zoomsvd_stream.budget import UNLIMITED, Budget
from zoomsvd_stream.consumers.cluster.admin import Upkeep
from zoomsvd_stream.consumers.cluster.routing.excerpt import Depth
from zoomsvd_stream.consumers.cluster.routing.gather import ClusterBackend
from zoomsvd_stream.errors import BadRequestError, PrunedError
from zoomsvd_stream.maintenance import amending, removing
from zoomsvd_stream.maintenance.erasing import erase
from zoomsvd_stream.maintenance.pruning import prune
from zoomsvd_stream.protocol.messages import pack_result, unpack_reply
from zoomsvd_stream.protocol.operations import OPERATIONS, StoreQueries, StreamQueries
from zoomsvd_stream.protocol.tiers import HEAVY, TIER_LIMITS
from zoomsvd_stream.queries.operation import Scope

TAGS = ["flow", "pressure", "temp", "speed", "running"]


class Partitions(StoreQueries):
    """A cluster's router over plain stores. It is its own directory, and its own way to the owners."""

    def __init__(self, stores):
        self.stores, self.router, self._backend = stores, ClusterBackend(self, self, lambda: None), self
        self.depths = set()

    def __getitem__(self, name):
        stream = StreamQueries(self, name)
        stream.sensors = next(info.sensors for info in self.streams() if info.name == name)
        return stream

    def run(self, operation, arguments):
        return self.router.run(operation, arguments, Budget(TIER_LIMITS[HEAVY]))

    def ask(self, number, operation, arguments, budget=UNLIMITED):
        reply = b"".join(pack_result(self.stores[number]._backend.run(operation, arguments), as_json=False))
        self.depths.add(arguments.get("depth"))
        return unpack_reply(reply, operation.result_type)

    def claimed(self):
        return list(range(len(self.stores)))

    def holders(self, name):
        return [number for number, store in enumerate(self.stores) if name in store]

    def spread_streams(self):
        return {"pump": self.holders("pump")}

    def refresh_all(self):
        pass

    def close(self):
        pass


@contextmanager
def spread(readings, partition_of, **given):
    """Each reading is on the partition `partition_of(reading)`."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        stores = [stack.enter_context(Store(f"{folder}/{number}")) for number in range(3)]
        for number, store in enumerate(stores):
            if own := [reading for reading in readings if partition_of(reading) == number]:
                store.stream("pump", **{"interval": "1s", "block_size": 50, "tolerance": 0} | given)
                for start in range(0, len(own), 400):
                    send(store, "pump", own[start : start + 400])
        yield Partitions(stores)


def assert_rows(cluster, expected):
    found, (info,) = stored(cluster["pump"]), cluster.streams()
    assert found.index.asi8.tolist() == expected.index.asi8.tolist()
    np.testing.assert_array_equal(found, expected.reindex(columns=found.columns).to_numpy(float))
    assert info.n_rows == len(expected)
    if len(expected):
        assert (info.first_time, info.last_time) == (expected.index[0], expected.index[-1])


def by_tag(reading):
    return TAGS.index(reading[1]) % 3


def at(seconds):
    return np.datetime64(START + seconds * SECOND, "ns")


def plant(n_seconds, share=0.6, seed=0):
    """Four tags that follow one load, and a state. Each is sent in that share of the seconds, and in the first."""
    rng = np.random.default_rng(seed)
    load = np.sin(np.arange(n_seconds) / 40)
    rows = np.column_stack([*(scale * load + rng.normal(size=n_seconds) for scale in (9, -7, 8, 20)), load > 0])
    is_sent = rng.random(rows.shape) < share
    is_sent[0] = True
    return [
        (START + second * SECOND + tag, TAGS[tag], rows[second, tag]) for second, tag in np.argwhere(is_sent).tolist()
    ]


@settings(max_examples=25, deadline=None, phases=[Phase.generate])
@given(
    st.lists(
        st.tuples(st.integers(0, 2000), st.sampled_from(TAGS), st.sampled_from([1.5, -2.0, 7.25, BAD])),
        min_size=1,
        max_size=40,
    ),
    st.sampled_from([0, 3, 60]),
)
def test_the_rows_are_those_of_pandas(sent, hold):
    readings = sorted(
        ((START + tenths * SECOND // 10, tag, value) for tenths, tag, value in sent), key=lambda each: each[0]
    )
    with spread(readings, by_tag, hold=f"{hold}s", block_size=16) as cluster:
        assert_rows(cluster, by_pandas(readings, hold=hold))


@pytest.fixture(scope="module")
def both():
    """The third partition lags, and one tag falls silent for longer than its hold."""
    readings = [
        (time, tag, value)
        for time, tag, value in plant(3000)
        if not (tag == "temp" and time > START + 2985 * SECOND)
        and not (tag == "speed" and 900 < (time - START) / SECOND < 1100)
    ]
    with spread(readings, by_tag, hold="30s") as cluster, spread(readings, lambda _: 0, hold="30s") as alone:
        for each in (cluster, alone):
            each["pump"].fit_baseline("normal", at(0), at(800), sensors=TAGS)
        yield cluster, alone.stores[0]


def assert_close(got, expected):
    if dataclasses.is_dataclass(expected):
        assert_close(vars(got), vars(expected))
    elif isinstance(expected, dict):
        for name in (name for name in expected if not name.startswith("_")):
            assert_close(got[name], expected[name])
    elif isinstance(expected, list | tuple):
        for pair in zip(got, expected, strict=True):
            assert_close(*pair)
    elif np.asarray(expected).dtype.kind == "f":
        np.testing.assert_allclose(got, expected, rtol=1e-6, atol=1e-6)
    else:
        np.testing.assert_array_equal(got, expected)


RANGED = [
    name
    for name, each in OPERATIONS.items()
    if each.scope is Scope.STREAM
    and "start" in each.signature.parameters
    and not each.writes
    and hasattr(StreamQueries, name)
]


@pytest.mark.parametrize("query", RANGED)
@pytest.mark.parametrize("bounds", [(at(870), at(1234)), (at(2700), None)])
def test_every_query_answers_as_one_store_does(both, query, bounds):
    takes = OPERATIONS[query].signature.parameters
    arguments = {name: value for name, value in {"name": "normal", "sensors": TAGS}.items() if name in takes}
    got, expected = (getattr(each["pump"], query)(start=bounds[0], end=bounds[1], **arguments) for each in both)
    assert_close(got, expected)


def test_a_condition_and_a_pool_see_whole_rows(both):
    assert_close(*(each["pump"].pca(where={"running": 1}, sensors=TAGS) for each in both))
    assert_close(*(each.pool(["pump"]).pca(at(100), sensors=TAGS) for each in both))


def test_a_trend_has_the_holds_of_a_partition_that_lags(both):
    assert_close(*(each["pump"].trend(at(2900), points=20, sensors=TAGS) for each in both))


def test_only_the_blocks_of_the_range_are_sent(both):
    cluster = both[0]
    cluster.depths.clear()
    for start in range(0, 3000, 333):
        assert cluster["pump"].pca(at(start), at(start + 2)).n_rows == 2
    assert Depth.STREAM not in cluster.depths


@pytest.mark.parametrize("loss", [{"tolerance": None, "energy": 0.9}, {"tolerance": 0.5}])
@pytest.mark.parametrize(("start", "stop"), [(0, 1500), (333, 420)])
def test_the_bounds_hold_for_compressed_rows(loss, start, stop):
    readings = plant(1500, share=0.97)
    rows = by_pandas(readings)[TAGS].to_numpy()[start:stop]
    with spread(readings, by_tag, **loss) as cluster:
        pca = cluster["pump"].pca(at(start), at(stop), k=5, sensors=TAGS)
        got = cluster["pump"].reconstruct(at(start), at(stop), sensors=TAGS)
    assert 0 < np.linalg.norm(got.rows - rows) <= pca.error_bound
    assert (np.abs(got.rows - rows) <= got.error).all()
    exact = np.linalg.svd(rows - rows.mean(axis=0), compute_uv=False)
    assert np.linalg.norm(pca.singular_values_ - exact[: len(pca.singular_values_)]) <= pca.error_bound


@pytest.mark.parametrize("before", [lambda _: 0, lambda each: (by_tag(each) + 1) % 3], ids=["adopted", "reshuffled"])
def test_tags_that_move_to_other_partitions_once_are_followed(before):
    move = START + 200 * SECOND
    readings = sorted([*plant(400, share=0.1), (move, "temp", BAD)])  # which ends a hold on another partition
    with spread(readings, lambda each: before(each) if each[0] < move else by_tag(each)) as cluster:
        assert_rows(cluster, by_pandas(readings))


def test_a_tag_whose_readings_are_scattered_is_refused():
    refusal = pytest.raises(BadRequestError, match="give each tag a key that does not change")
    with spread(plant(100), lambda each: each[0] // SECOND % 3) as cluster, refusal:
        cluster["pump"].pca()


def test_an_erasure_reaches_the_holds_of_a_partition_that_lags():
    readings = [each for each in plant(300) if each[1] != "temp" or each[0] < START + 100 * SECOND]
    with spread(readings, by_tag) as cluster, spread(readings, lambda _: 0) as alone:
        for store in cluster.stores:
            erase(store._database, "pump", at(150), at(200), is_share=True)
        alone.stores[0]["pump"].erase(at(150), at(200))
        assert_close(*(each["pump"].reconstruct(sensors=TAGS)[:2] for each in (cluster, alone)))


def test_pruned_rows_are_refused_and_later_ones_answered():
    readings = plant(1000)
    with spread(readings, by_tag) as cluster:
        cluster.stores[1]._database.write(lambda transaction: prune(transaction, "pump", START + 300 * SECOND))
        with pytest.raises(PrunedError, match="before 2023-11-14T22:18:20Z were pruned"):
            cluster["pump"].pca()
        assert cluster.streams()[0].n_rows == 1000
        expected = by_pandas(readings)[TAGS][300:]
        np.testing.assert_array_equal(cluster["pump"].reconstruct(at(300), sensors=TAGS).rows, expected)


def test_upkeep_counts_a_row_once_however_many_partitions_have_its_sensors():
    with spread(plant(1000), by_tag) as cluster:
        stores = Upkeep(cluster, cluster, 3)
        targets = removing.select(stores, ["pump"])
        assert removing.count_rows(stores, targets) == {"pump": 1000}
        assert amending.count_older(stores, "pump", 499 * SECOND) == 500
        for dry_run in (True, False):
            ((_, pruned),) = removing.prune(stores, targets, "2023-11-14T22:18:20Z", dry_run)
            assert pruned.n_rows == 300
        assert removing.count_rows(stores, targets) == {"pump": 1000}


def test_a_drop_counts_all_rows_of_tags_that_moved_to_another_partition():
    with spread(plant(1000), lambda reading: int(reading[0] >= START + 600 * SECOND)) as cluster:
        stores = Upkeep(cluster, cluster, 2)
        assert removing.count_rows(stores, removing.select(stores, ["pump"])) == {"pump": 1000}


def test_an_interval_that_came_later_or_differs():
    readings = plant(200, share=1)
    with spread(readings[:500], by_tag, interval=None) as cluster:
        cluster.stores[0]["pump"].configure(interval="1s")
        with pytest.raises(BadRequestError, match="different interval"):
            cluster["pump"].pca()
        for number, store in enumerate(cluster.stores):
            store["pump"].configure(interval="1s")
            send(store, "pump", [each for each in readings[500:] if by_tag(each) == number])
        with pytest.raises(BadRequestError, match="older than its interval"):
            cluster["pump"].pca()
        np.testing.assert_array_equal(
            cluster["pump"].reconstruct(at(100), sensors=TAGS).rows, by_pandas(readings)[TAGS][100:]
        )


def test_a_watch_is_refused_and_one_from_before_is_stopped(caplog):
    with spread(plant(300), by_tag) as cluster:
        cluster.stores[0]["pump"].fit_baseline("early")
        cluster.stores[0]["pump"].watch("early")
        cluster.router.share_baselines(Event())
        assert "stopped watching with the baseline 'early'" in caplog.text
        warnings = {each.code: each.message for each in cluster["pump"].describe().warnings}
        assert warnings["unmapped"].startswith("A watch was stopped, as the sensors of 'pump' are on several")
        with pytest.raises(BadRequestError, match="for live alerts, give all of a machine's messages one key"):
            cluster["pump"].watch("early")
        assert [store["pump"].baselines()[0].watching for store in cluster.stores] == [False] * 3


def test_warnings_cover_every_partitions_sensors():
    readings = plant(600) + [(START + n * SECOND // 4, "total", float(n * n)) for n in range(2400)]
    with spread(readings, lambda each: 2 if each[1] == "total" else by_tag(each)) as cluster:
        warnings = {each.code: each.sensors for each in cluster["pump"].pca().warnings}
    assert warnings == {"counter": ["total"], "superseded": ["total"]}

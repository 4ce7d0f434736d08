"""What a stream gives back, held to the rows that it was given."""

import gzip
import io
import pickle
import tempfile
from contextlib import contextmanager

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests import reference
from tests.cli.running import run
from tests.datasets import generated
from tests.factors.nasty import COLUMNS, EXACT, nasty_rows
from tests.formats.sample import FOLDER, original_rows
from zoomsvd_stream import Store
from zoomsvd_stream.protocol.encoding import from_msgpack, to_msgpack
from zoomsvd_stream.queries.results import Rows
from zoomsvd_stream.storage import catalog
from zoomsvd_stream.storage.ranges import Span, StreamReader

NAMES = st.lists(st.sampled_from(list(COLUMNS)), min_size=1, max_size=9, unique=True)
TOLERANCES = st.sampled_from([None, None, None, 0, 1e-12, 0.05, 0.5, 1e3])
BLOCK_SIZES = st.sampled_from([9, 33, 64, 100, 300])


@contextmanager
def stream_of(rows, names=None, **settings):
    with tempfile.TemporaryDirectory() as folder, Store(folder) as store:
        stream = store.stream("s", names, **settings)
        stream.append(rows)
        yield stream


def same_bits(found, expected):
    np.testing.assert_array_equal(*(np.where(np.isnan(x), np.nan, x).view(np.int64) for x in (found, expected)))


def assert_within(found, rows, error):
    np.testing.assert_array_equal(np.isnan(found), np.isnan(rows))
    assert not (np.abs(found - rows) > error).any()


@given(NAMES, st.integers(0, 999), BLOCK_SIZES, st.sampled_from([{"energy": 1}, {"tolerance": 0}]))
def test_lossless_keeps_every_bit(names, seed, block_size, settings):
    rows = nasty_rows(names, 700, seed)
    with stream_of(rows, names, block_size=block_size, **settings) as stream:
        found = stream.reconstruct(rounded=True)
    same_bits(found.rows, rows)
    assert not found.error.any()


@given(NAMES, st.integers(0, 999), BLOCK_SIZES, st.sampled_from(["zscore", "none"]), st.data())
def test_values_keep_their_promises_in_any_range(names, seed, block_size, normalize, data):
    rows = nasty_rows(names, 700, seed)
    tolerance = {name: value for name in names if (value := data.draw(TOLERANCES)) is not None}
    with stream_of(rows, names, block_size=block_size, tolerance=tolerance, normalize=normalize) as stream:
        whole = stream.reconstruct()
        for column, name in enumerate(names):
            assert whole.error[column] <= (0 if name in EXACT else tolerance.get(name, np.inf))
        for start, length in [
            (0, 700),
            (0, 1),
            (block_size - 1, 1),
            *np.random.default_rng(seed).integers(1, 400, (5, 2)),
        ]:
            part, given_rows = stream.reconstruct(start, start + length), rows[start : start + length]
            same_bits(part.rows, whole.rows[start : start + length])
            assert_within(part.rows, given_rows, part.error)
            assert_within(stream.reconstruct(start, start + length, rounded=True).rows, given_rows, part.error)


@given(NAMES, st.integers(0, 999), BLOCK_SIZES, st.integers(0, 690), st.integers(1, 700), st.booleans(), st.data())
def test_answers_hold_over_any_mix_of_sensors(names, seed, block_size, start, length, center, data):
    names = [*dict.fromkeys(["smooth", *names])]
    rows, end = nasty_rows(names, 700, seed), start + length
    tolerance = {name: value for name in names if (value := data.draw(TOLERANCES)) is not None}
    model = reference.Model(block_size)
    model.append(rows)
    with stream_of(rows, names, block_size=block_size, tolerance=tolerance) as stream:
        answers = [stream.svd(start, end, k=3, center=center, scale=center, compute_u=u) for u in (False, True)]
        stored = stream.reconstruct(start, end, fill=True, sensors=answers[0].sensors)
        assert stream.svd(0, 700 // block_size * block_size, compute_u=False).error_bound == 0
    filled = model.between(start, end)[2][:, [names.index(name) for name in stored.sensors]]
    for answer in answers:
        reference.assert_within_bound(answer.s, answer.error_bound, filled, center, answer.scale)
    reference.assert_true_svd(answers[1], stored.rows)


def test_the_rain_gauge_the_counter_and_the_pump_are_exact_by_default():
    names = ["smooth", "rain", "counter", "pump", "also smooth"]
    rows = nasty_rows(names, 5000, 1)
    with stream_of(rows, names) as stream:
        found = stream.reconstruct()
    same_bits(found.rows[:, 1:4], rows[:, 1:4])
    assert (found.error > 0).tolist() == [True, False, False, False, True]


@pytest.mark.parametrize("block_size", [100, 1000])
@pytest.mark.parametrize("wild", [[9999], [9999] * 3, [1e150, -9999, 3e38], [5000, 9999, 7000]])
def test_wild_readings_are_exact_and_blur_nothing(block_size, wild):
    clean = generated(block_size, 6)
    rows, places = clean.copy(), [50, 51, 0][: len(wild)]
    rows[places, 1], rows[places[::-1], 4] = wild, wild
    with stream_of(clean, block_size=block_size) as reference_stream, stream_of(rows, block_size=block_size) as stream:
        found = stream.reconstruct()
        assert (found.error < 2 * reference_stream.reconstruct().error).all()
        assert stream.pca().mean_[1] == pytest.approx(rows[:, 1].mean())
        assert len(stream.svd(60, 90, k=2, center=True).s) == 2
    np.testing.assert_array_equal(found.rows[rows != clean], rows[rows != clean])


@pytest.mark.parametrize("wild", [9999, -3e38])
@pytest.mark.parametrize("then", ["a gap", "the same"])
@pytest.mark.parametrize("start", [500, 950])
def test_a_wild_reading_that_is_held_for_long_blurs_nothing(wild, then, start):
    rows = generated(2000, 6)
    rows[:, 0] = 1  # so that the sensor has another position among the factored ones
    rows[start : start + 120, 2] = np.nan if then == "a gap" else wild
    rows[start, 2] = wild
    with stream_of(rows) as stream:
        found = stream.reconstruct(0, 1000)
        same_bits(found.rows[:, 2], rows[:1000, 2])
        assert found.error[[1, 3]].all()
        assert stream.reconstruct().error[2] < np.ptp(rows[:500, 2])


def test_a_pump_with_many_different_glitches_is_still_a_state():
    rows = nasty_rows(["smooth", "pump"], 1000, 0)
    rows[::70, 1] = 9000.5 + np.arange(15)
    with stream_of(rows) as stream:
        same_bits(stream.reconstruct().rows[:, 1], rows[:, 1])


def test_a_stuck_sensor_is_exact_whatever_range_asks():
    rows = generated(1000, 4)
    rows[300:340, 2] = 0.1
    with stream_of(rows) as stream:
        assert (stream.reconstruct().rows[300:340, 2] == 0.1).all()
        assert stream.reconstruct(310, 330).error[2] == 0


def test_blocks_of_format_1_give_slices_of_the_whole_and_bound_their_errors(tmp_path):
    (tmp_path / "data.mdb").write_bytes(gzip.decompress((FOLDER / "v1.mdb.gz").read_bytes()))
    with Store(tmp_path, readonly=True) as store:
        found = store["counted"].reconstruct(1000, 2100)
        assert_within(found.rows, original_rows()[1000:2100], found.error)
        assert (np.abs(found.rows - original_rows()[1000:2100]).max(axis=0) > 0.7 * found.error).all()
        plant = store["plant °C"]
        times, rows = plant.reconstruct()
        for start, end in zip(times[::17], times[25::17], strict=False):
            same_bits(plant.reconstruct(start, end).rows, rows[(start <= times) & (times < end)])


def test_rows_are_still_a_pair_and_come_from_a_reply_without_error():
    with stream_of(generated(20, 2), block_size=10, tolerance=0.1) as stream:
        found = stream.reconstruct()
    times, rows = found
    assert times is found[0] is found.times
    assert rows is found[1] is found.rows
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(found)).error, found.error)
    reply = msgpack.unpackb(b"".join(to_msgpack(found)))
    np.testing.assert_array_equal(from_msgpack(Rows, reply).error, found.error)
    del reply["error"]
    assert from_msgpack(Rows, reply).error is None


def test_csv_has_only_the_digits_that_mean_something(tmp_path):
    rows = generated(2000, 4)
    rows[:1000, 3] = np.where(rows[:1000, 3] > rows[:1000, 3].mean(), 1 / 3, 2 / 3)  # a state in one block only
    with Store(tmp_path) as store:
        store.stream("s", tolerance={"s0": 0.05, "s1": 0}).append(rows)
        error = store["s"].reconstruct().error
    text = run("export", "s", "--store", tmp_path).out
    found = np.loadtxt(io.StringIO(text), delimiter=",", skiprows=1)[:, 1:]
    assert_within(found, rows, [0.05, 0, *error[2:]])
    same_bits(found[:1000, 3], rows[:1000, 3])
    same_bits(found[:, 0], found[:, 0].round(3))
    same_bits(found[:, 2], found[:, 2].round(2 - int(np.floor(np.log10(error[2] / 2)))))


@pytest.mark.parametrize("n_gaps", [1, 34, 200, 700])
def test_a_wild_reading_before_a_gap_does_not_blur_its_sensor(store, n_gaps):
    """The longest gap carries the reading into the next block."""
    rng = np.random.default_rng(0)
    rows = 10 + rng.normal(size=(2000, 1)) + 0.3 * rng.normal(size=(2000, 5))
    rows[500, 2], rows[501 : 501 + n_gaps, 2] = 9999, np.nan
    store.stream("pump").append(rows)
    stored = store["pump"].reconstruct()[1]
    assert stored[500, 2] == 9999
    assert np.nanmax(np.abs(stored - rows)) < 1  # under one deviation, as with no wild reading


@given(NAMES, st.integers(0, 999), BLOCK_SIZES, TOLERANCES)
def test_some_columns_of_a_block_are_those_of_its_rows(names, seed, block_size, tolerance):
    rng = np.random.default_rng(seed)
    rows = np.hstack([nasty_rows(names, 400, seed), generated(400, 6, seed)])
    span = Span(*np.sort(rng.choice(401, 2, replace=False)).tolist())
    with stream_of(rows, block_size=block_size, tolerance=tolerance) as stream, stream._database.read() as snapshot:
        for block, start, stop in StreamReader(snapshot, catalog.require(snapshot, "s")).pieces(span):
            sensors = rng.permutation(block.width)[: rng.integers(block.width + 1)].tolist()
            same_bits(block.columns(start, stop, sensors), block.rows(start, stop, clip=True)[:, sensors])

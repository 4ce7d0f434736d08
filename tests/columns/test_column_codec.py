import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import datasets
from zoomsvd_stream._ext.columns.codec import decode_columns, encode_columns, find_states
from zoomsvd_stream.limits import MAX_BLOCK_SIZE, MAX_SENSORS

SHAPINGS = {
    "full": lambda signal, rng: signal,
    "decimal": lambda signal, rng: np.round(signal, rng.integers(-2, 9)),
    "scaled": lambda signal, rng: np.round(signal * 100) * 0.01,
    "float32": lambda signal, rng: signal.astype(np.float32),
    "decimal float32": lambda signal, rng: np.round(signal, 2).astype(np.float32),
    "five digits": lambda signal, rng: [float(f"{value:.4e}") for value in signal],
    "few values": lambda signal, rng: rng.choice(signal[:12], len(signal)),
    "held": lambda signal, rng: np.repeat(signal, rng.integers(1, 40, len(signal)))[: len(signal)],
    "spikes": lambda signal, rng: signal * (rng.random(len(signal)) < 0.1),
    "counter": lambda signal, rng: np.cumsum(np.round(np.abs(signal))),
    "any bits": lambda signal, rng: rng.integers(0, 2**64, len(signal), np.uint64).view(np.float64),
    "absent": lambda signal, rng: np.full(len(signal), np.nan),
}
TOLERANCES = st.sampled_from([0.005, 0.05, 0.5, 3.0]) | st.floats(0, allow_infinity=False)
seeded = settings(max_examples=200, derandomize=True, deadline=None)


@st.composite
def nasty_rows(draw):
    """Related columns of any size and rounding, with a few arbitrary floats among them."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n_rows = draw(st.sampled_from([1, 2, 9, 31, 33, 64, 200, 1000]))
    shapings = draw(st.lists(st.sampled_from(list(SHAPINGS)), min_size=1, max_size=5))
    rows = np.asfortranarray(datasets.generated(n_rows, len(shapings), rng))
    for column, shaping in zip(rows.T, shapings, strict=True):
        with np.errstate(all="ignore"):
            column[:] = SHAPINGS[shaping](column * 10.0 ** draw(st.integers(-3, 6) | st.integers(-323, 308)), rng)
        for value in draw(st.lists(st.floats(), max_size=3)):
            column[rng.integers(n_rows)] = value
    return rows


def through(rows, tolerance=0.0):
    """The decoded rows, and the bits for each value."""
    rows = np.asfortranarray(rows, np.float64)
    stored = np.empty_like(rows)
    data = encode_columns(rows, np.full(rows.shape[1], float(tolerance)), stored)
    decoded = decode_columns(data, *rows.shape)
    assert same_bits(decoded, stored).all()
    return decoded, 8 * len(data) / rows.size


def same_bits(a, b):
    return a.view(np.uint64) == b.view(np.uint64)


def within(decoded, rows, tolerance):
    with np.errstate(all="ignore"):
        return (same_bits(decoded, rows) | (np.abs(decoded - rows) <= tolerance)).all()


@seeded
@given(nasty_rows())
def test_lossless_gives_back_the_same_bits(rows):
    assert same_bits(through(rows)[0], rows).all()


@seeded
@given(nasty_rows(), TOLERANCES)
def test_no_value_is_further_out_than_the_tolerance_however_often_it_is_encoded(rows, tolerance):
    rng = np.random.default_rng(0)
    stored, _ = through(rows, tolerance)
    assert within(stored, rows, tolerance)
    assert same_bits(stored, rows)[:, find_states(rows)].all()
    for _ in range(3):  # some rows go, and new ones come among the rest
        order = np.sort(rng.choice(len(rows), len(rows)))
        rows, stored = rows[order], stored[order]
        is_new = rng.random(len(rows)) < 0.3
        stored[is_new] = rows[is_new] = rows[::-1][is_new]
        again, _ = through(stored, tolerance)
        assert within(again, rows, tolerance)
        with np.errstate(invalid="ignore"):
            was_moved = np.abs(stored - rows) > 0
        assert (again[was_moved] == stored[was_moved]).all()
        stored = again


@pytest.mark.parametrize(
    ("column", "is_exact"),
    [
        (np.arange(1000) % 8 * 0.37, True),
        (np.arange(1000) % 9 * 0.37, False),
        (np.r_[np.arange(999) % 8 * 0.37, 5.5], False),
        (np.r_[np.arange(999) % 8 * 0.37, -0.0], True),
        (np.repeat(np.arange(8) * 0.37, 125), True),
        (np.arange(1000) ** 2 - 5000, True),
        (np.arange(1000) * 7 % 300, True),
        (np.r_[10:510, 400:900], True),
        (np.r_[np.arange(999), 999.5], False),
        (np.arange(1000)[::-1], False),
        (np.random.default_rng(0).integers(0, 100, 1000), False),
    ],
)
def test_states_and_counters_are_exact_at_any_tolerance(column, is_exact):
    rows = column.astype(np.float64)[:, None]
    assert find_states(rows).tolist() == [is_exact]
    assert same_bits(through(rows, 1e4)[0], rows).all() == is_exact


@pytest.mark.parametrize("tolerance", [1e-300, 1e-9, 0.004])
def test_a_tolerance_finer_than_the_readings_stores_them_exactly(tolerance):
    rows = np.round(datasets.generated(1000, 4), 1) + 0.0
    decoded, bits = through(rows, tolerance)
    assert same_bits(decoded, rows).all()
    assert bits == through(rows)[1]


def normal_entropy(steps):
    """The bits in a standard normal value that is rounded to a small step."""
    return np.log2(np.sqrt(2 * np.pi * np.e) / steps).mean()


def test_each_kind_of_column_takes_little_more_than_its_entropy():
    rng = np.random.default_rng(0)
    noise, normal = rng.normal(size=(2, 4000))
    walk, entropy = np.cumsum(np.round(30 * noise)), normal_entropy(1 / 30)
    sizes = np.abs(normal)
    last_digit = 10 ** (np.floor(np.log10(sizes)) - 3)
    cases = {
        "decimals": (walk / 100, 0, entropy),
        "decimals sent as float32": ((walk / 100).astype(np.float32), 0, entropy),
        "a register times 0.1": (walk * 0.1, 0, entropy),
        "a coarse grid": (walk * 0.25, 0, entropy),
        "a scaled converter": (np.round(30 * noise) * np.pi, 0, entropy + 1),  # 200 entries of 20 bits
        "readings halfway between steps": (walk / 100, 0.05, entropy - np.log2(10)),
        "a wild reading": (np.r_[walk[:9] / 100, 1e150, walk[10:] / 100], 0, entropy),
        "four digits": ([float(f"{value:.3e}") for value in normal], 0, normal_entropy(last_digit)),
        "float32": (normal.astype(np.float32), 0, normal_entropy(np.spacing(sizes.astype(np.float32))) + 0.3),
        "float64": (normal, 0, normal_entropy(np.spacing(sizes)) + 0.3),
        "held": (np.repeat(walk[:40], 100), 0, 0),
        "absent": (np.full(4000, np.nan), 0, 0),
    }
    for name, (column, tolerance, bits) in cases.items():
        assert through(np.array(column)[:, None], tolerance)[1] < bits + 0.3, name


def test_a_sensor_costs_only_what_the_earlier_ones_do_not_tell():
    noise, normal = np.random.default_rng(0).normal(size=(2, 4000))
    walk, jitter = np.cumsum(np.round(30 * noise)), np.round(9 * normal)

    def bits_of_last(*columns):
        return through(np.column_stack(columns))[1] * len(columns) - sum(through(c[:, None])[1] for c in columns[:-1])

    assert bits_of_last(walk, jitter, 2 * walk - jitter) < 0.1
    assert bits_of_last(walk, walk + jitter) < normal_entropy(1 / 9) + 0.2


def test_the_widest_and_the_longest_blocks():
    for shape in [(100, MAX_SENSORS), (MAX_BLOCK_SIZE, 2)]:
        rows = np.round(datasets.generated(*shape), 2)
        assert same_bits(through(rows)[0], rows).all()


def test_it_reads_a_slice_of_a_larger_matrix_and_can_overwrite_it():
    rows = np.asfortranarray(datasets.generated(300, 6))[10:200, ::2]
    readings, tolerances = rows.copy(), np.array([0.1, 0, 0.01])
    data = encode_columns(rows, tolerances, rows)
    assert same_bits(decode_columns(memoryview(data), 190, 3), rows).all()
    assert within(rows, readings, tolerances)
    assert (rows != readings).any(axis=0).tolist() == [True, False, True]
    assert decode_columns(encode_columns(rows[:, :0], tolerances[:0]), 190, 0).shape == (190, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((3, 2)), np.zeros(2)), "stored by columns"),
        ((np.ones((3, 1), np.float32), np.zeros(1)), "matrix of float64"),
        ((np.ones((0, 1)), np.zeros(1)), "cannot hold 0 rows"),
        ((np.ones((3, 1)), np.zeros(2)), "1 sensors, but 2 tolerances"),
        *(((np.ones((3, 1)), np.array([bad])), "finite and at least 0") for bad in (-1.0, np.nan, np.inf)),
        ((np.ones((3, 1)), np.zeros(1), np.ones((2, 1))), "the shape of the rows"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        encode_columns(*arguments)

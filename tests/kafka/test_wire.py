"""Results, requests and slices as bytes, without a broker."""

import json
import random
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.kafka.harness import START, assert_same
from zoomsvd_stream import errors
from zoomsvd_stream.kafka.envelope import Joiner, cut
from zoomsvd_stream.protocol.encoding import pack_array, to_json, to_plain
from zoomsvd_stream.protocol.messages import pack_error, pack_request, pack_result, unpack_reply, unpack_request


class Hit(NamedTuple):
    start: np.datetime64 | int
    distance: float


@dataclass(frozen=True)
class Findings:
    best: Hit | None
    hits: list[Hit]
    by_name: dict[str, Hit]
    pair: tuple[str, Hit]
    names: tuple[str, ...]
    values: np.ndarray | None


def round_trip(result, hint):
    return unpack_reply(b"".join(pack_result(result, as_json=False)), hint)


def test_a_new_kind_of_result_needs_only_its_type_hints():
    early, counted = Hit(np.datetime64("1700-01-01T00:00:00.000000001"), 0.5), Hit(3, float("inf"))
    results = [
        Findings(early, [early, counted], {"data": counted}, ("a", early), ("x", "y"), np.eye(2)),
        Findings(None, [], {}, ("", counted), (), None),
    ]
    assert_same(round_trip(results, list[Findings]), results)


@pytest.mark.parametrize(
    "array",
    [
        np.asfortranarray(np.arange(6.0).reshape(2, 3)),
        np.arange(10)[::-3],
        np.empty((5, 0)),
        np.array([True, False]),
        np.array([np.nan, -np.inf], np.float32),
        START + np.arange(3),
        START + np.arange(10_000),
    ],
)
def test_arrays_come_back_equal_and_writable(array):
    got = round_trip(array, np.ndarray)
    assert_same(got, array)
    assert got.flags.writeable


def test_long_arrays_are_not_copied():
    result = {"U": np.ones((5000, 3)), "times": START + np.arange(10_000), "n_rows": 5000}
    _, first, _, second, _ = pack_result(result, as_json=False)
    assert np.shares_memory(first, result["U"])
    assert np.shares_memory(second, result["times"])
    assert_same(round_trip(result, dict), result)


def test_an_array_is_little_endian_in_c_order():
    packed = msgpack.unpackb(msgpack.packb(pack_array(np.array([[1, 3], [2, 4]], ">i2").T)))
    assert packed == {"dtype": "<i2", "shape": [2, 2], "data": b"\1\0\2\0\3\0\4\0"}


def test_json_has_iso_times_and_null_for_what_is_not_finite():
    result = Findings(Hit(START, np.float64("nan")), [], {}, ("é", Hit(np.int64(3), 1.0)), (), np.array([[1, np.inf]]))
    assert json.loads(b"".join(to_json(result))) == {
        "best": {"start": "2026-03-01T02:00:00.000000007Z", "distance": None},
        "hits": [],
        "by_name": {},
        "pair": ["é", {"start": 3, "distance": 1.0}],
        "names": [],
        "values": [[1.0, None]],
    }


@pytest.mark.parametrize("shape", [(10_000,), (3000, 7), (2, 5000)])
def test_long_arrays_are_exact_in_json(shape):
    result = {"U": np.random.default_rng(0).normal(size=shape), "times": START + np.arange(shape[0])}
    assert json.loads(b"".join(to_json(result))) == {"U": result["U"].tolist(), "times": to_plain(result["times"])}


@pytest.mark.parametrize("kind", [errors.ZoomSVDError, *errors.ZoomSVDError.__subclasses__()])
def test_an_error_comes_back_as_its_class(kind):
    with pytest.raises(errors.ZoomSVDError, match=r"^why$") as caught:
        unpack_reply(b"".join(pack_error(kind("why"), as_json=False)), None)
    assert type(caught.value) is kind


@pytest.mark.parametrize("value", [object(), 2**64, np.datetime64("NaT"), np.timedelta64(1, "s"), "\ud800", 1j])
def test_an_argument_that_cannot_travel_is_named(value):
    with pytest.raises(errors.BadRequestError, match=r"^start: "):
        pack_request({"start": value})


scalars = st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats(allow_nan=False) | st.text()
requests = st.dictionaries(st.text(), scalars | st.lists(scalars) | st.dictionaries(st.text(), scalars))


@given(requests)
def test_a_request_means_the_same_in_both_forms(entries):
    assert unpack_request(pack_request(entries)) == entries
    assert unpack_request(json.dumps(entries, indent=1).encode("utf-8-sig")) == entries


def test_a_damaged_request_is_read_or_refused_and_nothing_else():
    rng = random.Random(0)
    entries = {"op": "svd", "stream": "é", "sensors": ["a", "b"], "energy": 0.5}
    refused = trials = 10_000
    for _ in range(trials):
        request = bytearray(rng.choice([pack_request({**entries, "end": START}), json.dumps(entries).encode()]))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(request))
            request[at : at + rng.randint(0, 2)] = rng.randbytes(rng.randint(0, 2))
        with suppress(errors.BadRequestError):
            assert all(isinstance(name, str) for name in unpack_request(bytes(request)))
            refused -= 1
    assert 0 < refused < trials


@given(st.binary(min_size=1, max_size=60), st.integers(1, 70), st.randoms(use_true_random=False))
def test_slices_join_in_any_order_and_attempts_never_mix(reply, size, rng):
    broken_off = list(cut([bytes(len(reply))], b"id", size))[:-1]
    whole = list(cut([reply[:7], b"", memoryview(reply)[7:9], reply[9:]], b"id", size))
    records = broken_off + whole + whole[:1]
    rng.shuffle(records)
    joiner = Joiner()
    outcomes = (
        joiner.add(value, {name: text.encode() for name, text in headers.items() if name.startswith("zoomsvd")})
        for value, headers in records
    )
    assert b"".join(next(filter(None, outcomes))) == reply

"""The decoder's forms, grouping and refusals, beside msgpack-python."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.ext.messages import decode, message, packed
from zoomsvd_stream.consumers.ingest.decoding import decode_messages
from zoomsvd_stream.errors import BadRowError
from zoomsvd_stream.limits import MAX_MESSAGE_BYTES
from zoomsvd_stream.times import LATEST


def test_interleaved_streams_give_one_run_for_each_layout_in_turn():
    values = [[1], {"values": {"a": 2}}, {"rows": [[3]], "sensors": ["a"]}, [4], [5]]
    decoded = decode(*(message(value, key) for value in values for key in (b"p", b"q")))
    for stream in "pq":
        runs = [(run.sensors, run.values.tolist()) for run in decoded.runs if run.stream == stream]
        assert runs == [(None, [[1]]), (("a",), [[2], [3]]), (None, [[4], [5]])]


def test_the_stream_is_the_flag_then_the_entry_then_the_key_then_the_topic():
    messages = [
        message({"stream": "entry", "values": [1]}, b"key"),
        message({"stream": None, "values": [1]}, b"key"),
        message([1], b""),
    ]
    assert [run.stream for run in decode(*messages).runs] == ["entry", "key", "topic"]
    flagged = decode(*messages, message({"stream": 7, "values": [1]}, b"\xff"), stream="flag")
    assert [(run.stream, len(run.times)) for run in flagged.runs] == [("flag", 4)]


def test_each_stream_is_asked_once_for_its_time_unit():
    asked = []
    messages = [message({"time": 2, "values": [1]}, unit) for unit in (b"ms", b"ns", b"ms")]
    decoded = decode_messages(messages, lambda name: asked.append(name) or name, LATEST)
    assert asked == ["ms", "ns"]
    assert [run.times.tolist() for run in decoded.runs] == [[2_000_000, 2_000_000], [2]]


def test_tombstones_and_empty_batches_give_nothing():
    decoded = decode(
        message(None),
        message({"times": [], "rows": [], "sensors": ["a"]}),
        message({"times": packed([], "<i8"), "rows": packed(np.empty((0, 3)), "<f8")}),
    )
    assert (decoded.runs, decoded.errors) == ([], {})


def test_old_encoders_send_bytes_as_text():
    sent = message({"rows": packed([[-1.5]], "<f8"), "sensors": [b"a"]}, use_bin_type=False)
    (run,) = decode(sent).runs
    assert (run.sensors, run.values.tolist()) == (("a",), [[-1.5]])


ONE = packed([[1.0]], "<f8")


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ({"rows": [[0] * 8] * 3 + [[0] * 7 + ["7"]]}, "$.rows[3][7]: need a number, found text"),
        ({"values": {"a": 1, "b\n": [2]}}, "$.values['b\\n']: need a number, found a list"),
        ([1, b"2"], "$[1]: need a number, found bytes"),
        ({"rows": [[1, 2], [3]]}, "$.rows[1]: need 2 values, as in the first row, found 1"),
        ({"rows": [1, 2]}, "$.rows[0]: need a list, found an integer"),
        ({"values": 1.5}, "$.values: need a list or a map, found a float"),
        ({"values": {1: 2}}, "$.values[0]: need a sensor's name, found an integer"),
        ({"values": {b"\xff": 2}}, "a sensor's name is not UTF-8 text: b'\\xff'"),
        ({"values": [1], "stream": b"\xff"}, "the stream's name is not UTF-8 text: b'\\xff'"),
        ({"values": [1], "stream": 7}, "$.stream: need text, found an integer"),
        ({"rows": [[1]], "sensors": ["a", "b"]}, "$.sensors: need 1 names, one for each column, found 2"),
        ({"values": {"a": 1}, "sensors": ["b"]}, "$.sensors: values already names its sensors"),
        ({"rows": [[1], [2]], "times": [1]}, "$.times: need 2 times, one for each row, found 1"),
        ({"rows": [[1], [2]], "times": [1, None]}, "$.times[1]: need a time, found nil"),
        ({"rows": [[1]], "time": 1}, "$.time: one time goes with values; with rows, give times"),
        ({"values": [1], "times": [1]}, "$.times: times goes with rows; with values, give time"),
        ({"values": [1], "rows": [[1]]}, "$: need either the entry values or the entry rows"),
        ({"time": 1, "values": None}, "$: need either the entry values or the entry rows"),
        ({}, "$: need the entry values, the entry rows, or entries that are numbers"),
        ([], "$: a row needs at least one value"),
        ({"rows": ONE | {"dtype": ">f8"}}, "$.rows: dtype must be <f8 or <f4"),
        ({"rows": ONE | {"shape": [2, 1]}}, "$.rows: need 16 bytes of data for this shape, found 8"),
        ({"rows": ONE | {"shape": [1]}}, "$.rows: need 2 numbers in shape, found 1"),
        ({"rows": ONE | {"shape": [2**61 + 1, 1]}}, "$.rows: shape must hold whole numbers"),
        ({"rows": ONE | {"shape": [-1, -1]}}, "$.rows: shape must hold whole numbers"),
        ({"rows": ONE | {"order": "F"}}, "$.rows: an array needs the entries dtype, shape and data, and no others"),
        ({"rows": ONE, "times": packed([1], "<f8")}, "$.times: dtype must be <i8, for nanoseconds"),
        (b"\x82\xa6values\x91\x01\xa6values\x91\x02", "$.values: the entry is given twice"),
        (b'{"values": [1}', "$: the message is not valid JSON: need ',' or ']' at byte 13, found '}'"),
        (b"", "$: the message is cut short, or is not msgpack"),
        (b"\x91\xc1", "$: the message is not msgpack"),
        (b"cpu,host=a idle=3", "$: the message is not a list or a map in msgpack or JSON, but in some other format"),
        ("text", "$: need a list or a map, found text"),
    ],
)
def test_a_bad_message_names_its_fault_and_leaves_no_row(value, cause):
    decoded = decode(message([1]), message(value), message([2]))
    assert list(decoded.errors) == [1]
    assert decoded.errors[1].code == "bad_row"
    assert str(decoded.errors[1]).startswith(cause)
    assert_array_equal(np.concatenate([run.values for run in decoded.runs]), [[1], [2]])


@pytest.mark.parametrize(
    ("make", "code", "cause"),
    [
        (lambda: b"\xdd\xff\xff\xff\xff", "bad_row", "cut short"),
        (lambda: b"\x81\xa4rows\xdf\xff\xff\xff\xff", "bad_row", "cut short"),
        (lambda: b"\x91\xc6\xff\xff\xff\xff", "bad_row", "cut short"),
        (lambda: {"rows": ONE | {"shape": [2**32 - 1, 2048]}}, "bad_row", "bytes of data"),
        (lambda: {"rows": [[0] * 2048] + [[]] * 50_000}, "bad_row", "$.rows[1]: need 2,048 values"),
        (lambda: b"\x91" * 1_000_000 + b"\x00", "too_large", "33 levels of nesting, over the limit of 32"),
        (lambda: [0] * 2049, "too_large", "$: 2,049 sensors, over the limit of 2,048"),
        (lambda: bytes(MAX_MESSAGE_BYTES + 1), "too_large", "$: 16,777,217 bytes, over the limit of 16,777,216"),
    ],
)
def test_limits_and_false_claims_are_refused_without_allocating(make, code, cause):
    sent = message(make())
    tracemalloc.start()
    try:
        error = decode(sent).errors[0]
        assert tracemalloc.get_traced_memory()[1] < 1_000_000
    finally:
        tracemalloc.stop()
    assert error.code == code
    assert cause in str(error)


def test_the_widest_row_is_accepted():
    assert decode(message([0] * 2048)).runs[0].values.shape == (1, 2048)


def test_rejecting_messages_takes_their_rows_and_sensors_out_and_keeps_earlier_causes():
    decoded = decode(*map(message, [{"a": 1}, {"b": 2}, ["x"], None, {"c": 3}, {"a": 4}]))
    assert decoded.claims() == [(n, "topic", (name,), 1, 1) for n, name in [(0, "a"), (1, "b"), (4, "c"), (5, "a")]]
    decoded.reject_messages({1: BadRowError("no"), 2: BadRowError("no")})
    assert {position: str(error) for position, error in decoded.errors.items()} == {
        1: "no",
        2: "$[0]: need a number, found text",
    }
    assert [(run.sensors, len(run.times)) for run in decoded.runs] == [(("a",), 1), (("c", "a"), 2)]


def test_each_row_can_be_traced_to_its_records_timestamp():
    sent = [({"rows": [[1], [2]], "times": [1, 2]}, b"p", 5), ([3], b"q", 6), ({"time": 3, "values": [4]}, b"p", -1)]
    decoded = decode(*(message(value, key, timestamp=stamp) for value, key, stamp in sent))
    assert [decoded.record_times(run).tolist() for run in decoded.runs] == [[5e6, 5e6, 2**63 - 1], [6e6]]

"""Messages that share a run, or span several, are still accepted and rejected one by one."""

import logging

import msgpack
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.ext.messages import message
from zoomsvd_stream import Store
from zoomsvd_stream._ext.kafka.batch import RecordBatch
from zoomsvd_stream.consumers.ingest import admission
from zoomsvd_stream.consumers.ingest.mapping import MessageMapping
from zoomsvd_stream.consumers.ingest.misreadings import log_once
from zoomsvd_stream.settings import Settings
from zoomsvd_stream.storage import catalog
from zoomsvd_stream.storage.writer import Writer
from zoomsvd_stream.times import LATEST


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "empty") as store:
        yield store


def feed(store, values, **flags):
    """Gives the cause for each rejected position."""
    mapping = MessageMapping(Settings(energy=1.0, block_size=16), **flags)
    records = RecordBatch.of([message(value, b"s") for value in values])

    def work(transaction):
        writer = Writer(transaction)
        decoded = admission.Admission(writer.find, catalog.count(transaction), mapping, LATEST).decode(records)
        for run in decoded.runs:
            slot = writer.admit(run.stream, run.sensors, run.values.shape[1], mapping.defaults)
            writer.append(slot, run.times, run.values)
        writer.flush()
        return {position: str(error) for position, error in decoded.errors.items()}

    return store._database.write(work)


def metrics(*names):
    return b"".join(msgpack.packb({"name": name, "time": 1, "fields": {"x": 1}}) for name in names)


def counts(store):
    return {info.name: info.n_rows for info in store.streams()}


def test_a_message_that_adds_too_many_sensors_or_a_nameless_one_fails_alone(store):
    store.stream("s", sensors=[f"s{number}" for number in range(2046)])
    errors = feed(store, [{"s0": 1}, {"s1": 1}, {"a": 1, "b": 1, "c": 1}, {"": 1}, {"d": 1}, {"e": 1, "time": "?"}])
    assert {position: cause[:22] for position, cause in errors.items()} == {
        2: "a stream may have 2,04",
        3: "a sensor's name must b",
        5: "$.time: '?' is not an ",
    }
    assert (store["s"].sensors[2046:], counts(store)) == (["d"], {"s": 3})


def test_a_batch_of_metrics_that_one_stream_refuses_leaves_nothing_in_the_others(store, monkeypatch):
    monkeypatch.setattr(catalog, "MAX_STREAMS", 3)
    store.stream("counted").append([1])
    values = [metrics("a", "counted"), metrics("a", ""), metrics("b"), metrics("c", "d"), metrics("b", "e")]
    errors = feed(store, values, stream_from=("name",))
    assert (sorted(errors), counts(store)) == ([0, 1, 3], {"b": 2, "counted": 1, "e": 1})


@pytest.mark.parametrize("batch", [7, 200])
def test_what_is_stored_does_not_depend_on_which_maps_were_merged(store, tmp_path, batch):
    rng = np.random.default_rng(0)
    values = [
        {"time": row, **{f"s{column}": rng.normal() for column in rng.permutation(2 + row // 20)[: rng.integers(2, 5)]}}
        for row in range(200)
    ]
    values[5] = {"time": 5, "values": [1, 2]}
    with Store(tmp_path / "singly") as singly:
        assert not any([feed(singly, [value]) for value in values])  # noqa: C419  each must be fed
        assert not any(feed(store, values[start : start + batch]) for start in range(0, 200, batch))
        assert store["s"].sensors == singly["s"].sensors
        for fill in (False, True):
            got, expected = (each["s"].reconstruct(fill=fill).rows for each in (store, singly))
            assert_array_equal(got.round(9), expected.round(9))


def test_what_may_be_misread_is_remarked_on_once(store, caplog, monkeypatch):
    monkeypatch.setattr(log_once, "_logged", set())
    with caplog.at_level(logging.WARNING, "zoomsvd"):
        for _ in range(3):
            feed(store, [{"device": "a", "x": 1}, metrics("cpu", "mem")])
    skipping, untimed, mixing = caplog.messages
    assert "such as 'device'" in skipping
    assert "in the stream 's': One sensor gets its values from different series or devices" in mixing
    assert "--time-field" in untimed


def test_streams_that_multiply_are_warned_of_at_each_doubling(store, caplog, monkeypatch):
    monkeypatch.setattr(log_once, "_logged", set())
    for start, n_warnings in [(0, 0), (600, 1), (1200, 1), (1800, 2)]:
        feed(store, [{"stream": f"key-{number}", "values": [1]} for number in range(start, start + 600)])
        assert len(caplog.messages) == n_warnings
    for words in ("2,000 streams", "'key-2399'", "--stream NAME", "--stream-from FIELD", "drop --match PATTERN"):
        assert words in caplog.messages[1]


def test_a_message_that_spreads_too_many_cells_over_several_streams_fails_alone(store, monkeypatch):
    monkeypatch.setattr(admission, "MAX_MESSAGE_CELLS", 80)
    store.stream("a", sensors=[*"uvwxy"])
    errors = feed(store, [metrics(*"aab"), metrics(*"aaa"), metrics(*"ab")], stream_from=("name",))
    assert (list(errors), counts(store)) == ([0], {"a": 4, "b": 1})
    assert "11 cells, over the limit of 10" in errors[0]

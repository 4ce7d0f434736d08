"""What an ingester keeps between commits, while another process changes the store and its own commits are aborted."""

import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import count

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.ext.messages import message
from tests.kafka.ingesting import LOSSLESS
from zoomsvd_stream import Store
from zoomsvd_stream._ext.kafka.batch import RecordBatch
from zoomsvd_stream.consumers.ingest.apply import DecodedBatch, OffsetSpan
from zoomsvd_stream.storage import offsets
from zoomsvd_stream.storage.offsets import InputPartition, PartitionProgress

SOURCE = InputPartition("topic", 0, "id")
MAPPING = replace(LOSSLESS, defaults=LOSSLESS.defaults.changed(block_size=10, time_unit="ns"))
MARK = -1.0  # a gap, once a stream is configured so
NUMBERS = count()  # of messages, for their offsets, times and values

OTHER = """
import sys
from zoomsvd_stream import Store
from zoomsvd_stream.storage import catalog
store = Store(sys.argv[1])
for line in sys.stdin:
    exec(line)
    print("done", flush=True)
"""


@dataclass
class Model:
    sensors: dict = field(default_factory=dict)  # each one's name now, by its first name
    rows: dict = field(default_factory=dict)  # by time: the readings, by their sensors' first names
    has_mark: bool = False


class AbortedError(Exception):
    pass


@pytest.fixture(scope="module")
def processes(tmp_path_factory):
    """The store, and a function that runs a line of Python in another process that has it open."""
    with Store(tmp_path_factory.mktemp("shared")) as store:
        store._database.write(lambda transaction: offsets.save(transaction, PartitionProgress(*SOURCE)))
        command = [sys.executable, "-c", OTHER, store._database.path]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as other:

            def elsewhere(line):
                print(line, file=other.stdin, flush=True)
                assert other.stdout.readline() == "done\n"

            yield store, elsewhere


def commit(store, models, names, sensors, n_rows, is_aborted):
    sent = [(name, next(NUMBERS)) for _ in range(n_rows) for name in names]
    values = {number: {sensor: number + ord(sensor) / 128 for sensor in sensors} for _, number in sent}
    for name, number in sent:
        if name in models and models[name].has_mark and "z" not in sensors:
            values[number]["z"] = MARK
    messages = [message({"time": n, **values[n]}, key=name.encode(), offset=n) for name, n in sent]
    span = OffsetSpan(SOURCE, sent[0][1], sent[-1][1] + 1, RecordBatch.of(messages), 0)

    def work(transaction):
        assert DecodedBatch(transaction, [span], MAPPING, time.time_ns()).store().totals.rows == len(sent)
        # A second batch looks up the definitions that the first has made, whether or not they are ever committed.
        DecodedBatch(transaction, [span._replace(partition=SOURCE._replace(topic="unstored"))], MAPPING, time.time_ns())
        if is_aborted:
            raise AbortedError

    with suppress(AbortedError):
        store._database.write(work)
        for name, number in sent:
            model = models.setdefault(name, Model())
            model.sensors |= {sensor: sensor for sensor in values[number] if sensor not in model.sensors}
            model.rows[number] = {sensor: value for sensor, value in values[number].items() if value != MARK}


def interfere(elsewhere, models, name, kind):
    model, stream, number = models[name], f"store[{name!r}]", next(NUMBERS)
    first, now = next(iter(model.sensors.items()))
    if kind == "append":
        elsewhere(f"{stream}.append([[7.0, 8.0]], [{number}], ['y', {now!r}])")
        model.sensors.setdefault("y", "y")
        model.rows[number] = {"y": 7.0, first: 8.0}
    elif kind == "drop":
        elsewhere(f"store._database.write(lambda transaction: catalog.drop(transaction, {name!r}))")
        del models[name]
    elif kind == "rename":
        elsewhere(f"{stream}.rename_sensor({now!r}, 'renamed {number}')")
        model.sensors[first] = f"renamed {number}"
    elif kind == "configure":
        elsewhere(f"{stream}.configure(missing=[{MARK}])")
        model.has_mark = True
    elif model.rows:
        erased = sorted(model.rows)[len(model.rows) // 2]
        elsewhere(f"{stream}.erase({erased}, {erased + 1})")
        del model.rows[erased]


STREAMS = st.integers(0, 2)
COMMITS = st.tuples(
    st.sets(STREAMS, min_size=1), st.sampled_from(["ab", "ba", "a", "abc"]), st.integers(1, 6), st.booleans()
)
INTERFERENCES = st.tuples(STREAMS, st.sampled_from(["append", "drop", "rename", "configure", "erase"]))


@settings(max_examples=25)
@given(st.lists(st.tuples(COMMITS, st.lists(INTERFERENCES, max_size=2)), min_size=4, max_size=8))
def test_every_commit_goes_by_the_store_as_it_is(processes, steps):
    (store, elsewhere), models = processes, {}
    example = next(NUMBERS)
    names = [f"pump {example}.{number}" for number in range(3)]
    for (streams, sensors, n_rows, is_aborted), interferences in steps:
        commit(store, models, [names[stream] for stream in sorted(streams)], sensors, n_rows, is_aborted)
        for stream, kind in interferences:
            if names[stream] in models:
                interfere(elsewhere, models, names[stream], kind)

    assert {name for name in names if name in store} == models.keys()
    for name, model in models.items():
        assert sorted(store[name].sensors) == sorted(model.sensors.values())
        if model.rows:
            stored = store[name].reconstruct().to_frame()
            assert stored.index.astype("int64").tolist() == sorted(model.rows)
            assert not (stored == MARK).any(axis=None)
            for row, (_, readings) in enumerate(sorted(model.rows.items())):
                assert {sensor: stored[model.sensors[sensor]].iloc[row] for sensor in readings} == readings

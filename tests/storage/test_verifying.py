"""Records that pass their checksum and still cannot be used, as a fault in the program would leave them."""

import msgpack
import numpy as np
import pytest

from tests.datasets import generated
from zoomsvd_stream.maintenance import removing
from zoomsvd_stream.maintenance.verifying import verify
from zoomsvd_stream.monitoring import watching
from zoomsvd_stream.storage import catalog, imports, offsets, schema

STREAM = schema.stream_prefix(0)


@pytest.fixture
def database(store):
    """Has every kind of record, with an alert that is open and unsent."""
    stream, rows = store.stream("s", block_size=100), generated(500, 3)
    stream.append(rows, np.arange(500))
    stream.fit_baseline("normal")
    stream.watch("normal")

    def fill(transaction):
        definition = catalog.require(transaction, "s")
        (watch,) = watching.watches(transaction, definition)
        watching.observe(transaction, definition, watch, np.arange(500, 550) * 10**9, rows[:50] + 1e6)
        imports.ImportProgress(1, 2, bytes(16), bytes(16)).save(transaction, definition, "file")
        offsets.save(transaction, offsets.PartitionProgress("sensors", 0, "id"))
        offsets.add_streams_fed(transaction, "sensors", [0])

    store._database.write(fill)
    return store._database


def rewrite(database, prefix, change):
    """`change` makes the new value from the old, or gives None to delete the record."""

    def work(transaction):
        key, value = next((key, bytes(value)) for key, value in transaction.scan(prefix))
        transaction.delete(key) if (new := change(value)) is None else transaction.put(key, new)

    database.write(work)


def cut(value):
    return value[:-1]


def lose(value):
    return None


def replacing(**entries):
    return lambda value: msgpack.packb(msgpack.unpackb(value) | entries)


def test_a_store_with_every_kind_of_record_is_sound(database):
    assert verify(database.path).problems == []


@pytest.mark.parametrize(
    ("prefix", "change", "words"),
    [
        (STREAM + schema.BASELINE, cut, "the baselines of the stream 's'"),
        (STREAM + schema.BASELINE, replacing(sensors=["s0"]), "does not fit its sensors"),
        (STREAM + schema.BASELINE, replacing(name="other"), "under another name"),
        (STREAM + schema.BASELINE, lose, "has no baseline 'normal'"),
        (STREAM + schema.WATCH, cut, "the watches of the stream 's'"),
        (STREAM + schema.WATCH, replacing(version=b"old"), "another fit"),
        (STREAM + schema.WATCH, replacing(memory=bytes(8)), "the watches of the stream 's'"),
        (schema.WATCHED, lose, "not marked as watched"),
        (schema.OUTBOX, cut, "the unsent alerts"),
        (schema.OUTBOX, lambda value: msgpack.packb(("s", b"{")), "the unsent alerts"),
        (STREAM + schema.IMPORT, cut, "the imports of the stream 's'"),
        (STREAM + schema.CARRY, cut, "the stream 's'"),
        (STREAM + schema.STATE, cut, "the stream 's'"),
        (schema.PROGRESS, cut, "the Kafka offsets"),
        (schema.STREAMS_FED, cut, "the Kafka offsets"),
        (schema.DEFINITIONS, replacing(name="other"), "under another name"),
        (schema.DEFINITIONS, replacing(number=7), "belong to no stream"),
        (schema.DEFINITIONS, cut, "the list of streams"),
    ],
)
def test_verify_names_a_record_that_cannot_be_used(database, prefix, change, words):
    rewrite(database, prefix, change)
    problems = verify(database.path).problems
    assert any(words in problem for problem in problems), problems
    assert not any("ended the checking process" in problem for problem in problems)


def test_a_stream_whose_watch_fails_its_checksum_can_be_dropped(database):
    key = STREAM + schema.WATCH + schema.digest("normal")
    database.write(lambda transaction: transaction._lmdb.put(key, bytes(20)))
    removing.drop_streams(database, {"s": 0})
    report = verify(database.path)
    assert (report.problems, report.n_streams) == ([], 0)

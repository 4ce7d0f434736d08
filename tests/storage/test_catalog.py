"""Streams' definitions and states, and finding them."""

import tracemalloc
from contextlib import closing

import pytest

from tests.helpers import records
from zoomsvd_stream import Store
from zoomsvd_stream.settings import Settings
from zoomsvd_stream.storage import catalog, monitors, schema
from zoomsvd_stream.storage.database import Database
from zoomsvd_stream.storage.writer import Writer, template_for


@pytest.mark.parametrize(("n_sensors", "name_length"), [(2048, 8), (200, 1000)])
def test_the_definitions_of_many_wide_streams_stay_within_the_limit(tmp_path, monkeypatch, n_sensors, name_length):
    limit = 2 * 2**20
    monkeypatch.setattr(catalog._CACHE, "_max_bytes", limit)
    names = [f"pump-{number}" for number in range(30)]

    def sensors(number):
        return tuple(f"{number}.{column}".zfill(name_length) for column in range(n_sensors))

    def define(transaction):
        for number, name in enumerate(names):
            catalog.Definition(name, number, Settings(), sensors=sensors(number)).save(transaction)

    with closing(Database(tmp_path)) as database:
        database.write(define)
        held = []
        tracemalloc.start()
        with database.read() as snapshot:
            for number, name in enumerate(names):
                assert catalog.find(snapshot, name).columns[sensors(number)[-1]] == n_sensors - 1
                assert catalog.find(snapshot, name) is catalog.find(snapshot, name)
                held.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    assert limit / 2 < max(held) < limit


@pytest.mark.parametrize("n_watched", [0, 2, 3, 40])
def test_watched_streams_are_found_whether_they_are_few_or_many(store, n_watched):
    names = [f"pump-{number}" for number in range(40)]

    def watched(transaction):
        for name in names[:n_watched]:
            catalog.create(transaction, name, Settings()).save(transaction)
            transaction.put(schema.WATCHED + schema.digest(name), b"")
        return monitors.maybe_watched_among(transaction, set(names[1:]))

    assert store._database.write(watched) == set(names[1:n_watched])


@pytest.mark.parametrize("added", [(0, 0), (19, 0), (0, -(2**63))])
def test_the_compiled_state_has_the_bytes_that_the_schema_gives(store, added):
    state = catalog.State(1, -2, 3, 4, (catalog.LaneState(*range(5, 12)), catalog.LaneState(*range(12, 19))), *added)
    expected = schema.STATE_VALUE.pack(1, -2, *range(3, 19)) + (schema.STATE_ADDED.pack(*added) if any(added) else b"")

    def save_and_load(transaction):
        definition = catalog.Definition("s", 7, Settings())
        state.save(transaction, definition)
        assert transaction.require(schema.stream_prefix(7) + schema.STATE) == expected
        return catalog.State.load(transaction, definition)

    assert store._database.write(save_and_load) == state


@pytest.mark.parametrize("sensors", [None, ("flow", "é")])
def test_streams_from_a_template_are_as_those_made_one_by_one(tmp_path, sensors):
    settings, names = Settings.checked(missing=[-1], tolerance={"flow": 0.5}, keep="1d"), ["a", "pump-ü", "b" * 300]

    def together(transaction):
        template_for(settings, sensors, 2).create(transaction, names)

    def one_by_one(transaction):
        for name in names:
            Writer(transaction).admit(name, sensors, 2, settings)

    with Store(tmp_path / "together") as first, Store(tmp_path / "one by one") as second:
        first._database.write(together)
        second._database.write(one_by_one)
        assert records(first) | {schema.FORMAT: None} == records(second) | {schema.FORMAT: None}
        with first._database.read() as snapshot:
            assert {catalog.find(snapshot, name) for name in names} == set(catalog.definitions(snapshot))

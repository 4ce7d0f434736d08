"""The cache of streams' definitions."""

import tracemalloc
from contextlib import closing

import pytest

from zoomsvd_stream.settings import Settings
from zoomsvd_stream.storage import catalog
from zoomsvd_stream.storage.database import Database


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

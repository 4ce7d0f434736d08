"""A small store, a worker on it, and clients of ours and of the plainest kind."""

from contextlib import closing

import numpy as np
import pytest

from tests.kafka.harness import START, Outsider, running_worker
from zoomsvd_stream import Client, Store


@pytest.fixture(scope="module")
def store_path(tmp_path_factory):
    """`pump` has a row a second from START and a few gaps, `counted` a row clock, and `long` a U of 6.4 MB."""
    path = tmp_path_factory.mktemp("worker") / "plant.zsvd"
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(250, 3)) * [1, 10, 100] + 5
    rows[::17, 1] = np.nan
    with Store(path) as store:
        times = START + np.arange(250) * np.timedelta64(1, "s")
        store.stream("pump", sensors=["flow", "température", "[b]rpm"], block_size=100).append(rows, times)
        store.stream("counted", block_size=100).append(rows)
        store.stream("long").append(rng.normal(size=(100_000, 8)))
    return path


@pytest.fixture
def store(store_path):
    with Store(store_path) as store:
        yield store


@pytest.fixture
def worker(connection, store_path):
    with running_worker(connection, store_path):
        yield


@pytest.fixture
def client(connection):
    with Client(connection.brokers, prefix=connection.prefix) as client:
        yield client


@pytest.fixture
def outsider(connection):
    with closing(Outsider(connection)) as outsider:
        yield outsider

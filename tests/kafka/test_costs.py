"""A small input has no large cost, and no message keeps an ingester from those behind it."""

import subprocess
import sys
from contextlib import contextmanager

import msgpack
import numpy as np
import pytest

from tests.kafka.harness import wait_until
from tests.kafka.ingesting import Site, causes, numbered
from zoomsvd_stream import Store

# The command, with a cap on its memory in MiB. BLAS would reserve some for each core.
CAPPED = (
    "import os, resource, runpy, sys; os.environ['OPENBLAS_NUM_THREADS'] = '1'; cap = int(sys.argv.pop(1)) * 2**20; "
    "resource.setrlimit(resource.RLIMIT_DATA, (cap, cap)); runpy.run_module('zoomsvd_stream', run_name='__main__')"
)
WIDE = [f"tag{number}" for number in range(2048)]


@pytest.fixture
def site(connection, new_topic, tmp_path):
    Store(tmp_path / "store").close()
    return Site(connection, new_topic(), tmp_path / "store")


@contextmanager
def capped(site, command, mebibytes):
    where = ["-b", site.connection.brokers, "--prefix", site.connection.prefix, "-t", site.topic, "--store", site.path]
    with subprocess.Popen(map(str, [sys.executable, "-c", CAPPED, mebibytes, command, *where])) as process:
        try:
            yield process
        finally:
            process.kill()


def counts(site):
    return {name: info.n_rows for name, info in site.streams().items()}


def test_one_sensor_of_a_wide_stream_takes_little_disk_and_a_vast_message_is_refused(site):
    with Store(site.path) as store:
        store.stream("s", WIDE, energy=1.0).append(np.ones(2048), 0)
    rows = [[number % 100] for number in range(140_000)]
    site.send([{"sensors": ["tag7"], "rows": rows}, {"sensors": ["tag7"], "rows": rows[:20_000]}])
    assert site.backfill()[:3] == (2, 20_000, 1)
    assert "286,720,000 cells, over the limit of 268,435,456" in causes(site)[0]
    with Store(site.path) as store:
        assert store._database.size_bytes() < 5e6
        values = np.array([1, *np.ravel(rows[:20_000])])
        np.testing.assert_allclose(store["s"].pca(k=1).explained_variance_, [values.var(ddof=1)], rtol=1e-12)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts mapped memory against RLIMIT_DATA")
class TestUnderACapOnMemory:
    @pytest.mark.parametrize("command", ["ingest", "backfill"])
    def test_a_message_that_needs_more_becomes_a_dead_letter(self, site, command):
        with Store(site.path) as store:
            store.stream("vast", WIDE, block_size=130_000)  # a block of 2 GB
        site.send(numbered(range(5)))
        site.send([{"sensors": ["tag7"], "rows": [[1]] * 130_000}], "vast")
        site.send(numbered(range(5, 10)))
        with capped(site, command, 1900) as process:
            wait_until(lambda: process.poll() is not None or counts(site).get("s") == 10)
            assert process.poll() in (None, 0)
        assert counts(site) == {"s": 10, "vast": 0}
        assert ["more memory" in cause for cause in causes(site)] == [True]

    def test_a_few_values_for_each_of_many_wide_streams_are_stored(self, site):
        with Store(site.path) as store:
            for number in range(60):
                store.stream(str(number), WIDE)
        for number in range(60):  # 16 MB of open rows each
            site.send([{"sensors": ["tag7"], "rows": [[1]] * 999}], str(number))
        with capped(site, "backfill", 900) as process:
            assert process.wait(120) == 0
        assert list(counts(site).values()) == [999] * 60

    @pytest.mark.real_broker
    @pytest.mark.parametrize("place", ["value", "header"])
    def test_batches_that_unpack_to_far_more_are_read_a_few_at_a_time(self, site, place):
        producer = site.connection.producer({"compression.type": "zstd", "queue.buffering.max.kbytes": 2**15})
        padding = bytes(900_000)
        value = msgpack.packb({"values": [1], "padding": padding if place == "value" else None})
        headers = {"padding": padding} if place == "header" else None
        for _ in range(50):  # 1.35 GB in all, and 200 kB on the broker
            site.send([value] * 30, producer=producer, headers=headers)
        with capped(site, "backfill", 900) as process:
            assert process.wait(120) == 0
        assert counts(site) == {"s": 1500}

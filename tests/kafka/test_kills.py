"""SIGKILL, at random moments and at each step of a commit: every row is stored once, and every request answered."""

import random
import signal
import time

import msgpack
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests import reference
from tests.cli.running import started
from tests.kafka.harness import running_worker, wait_until
from tests.kafka.ingesting import LOSSLESS, Site, numbered
from tests.kafka.load import ROWS, SMALL_BLOCKS, Load
from tests.kafka.victims import victim
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.ingest.backfill import run_backfill
from zoomsvd_stream.consumers.ingest.ingester import run_ingester
from zoomsvd_stream.consumers.worker.worker import run_worker

pytestmark = pytest.mark.real_broker

KILLS = 50
RESUME_SECONDS = 10


@pytest.fixture
def site(connection, new_topic, tmp_path):
    with victim(id):  # the first process waits for the imports
        return Site(connection, new_topic(3), tmp_path / "store")


def after(seconds):
    due = time.monotonic() + seconds
    return lambda: time.monotonic() >= due


@pytest.mark.parametrize("service", [run_ingester, run_backfill])
def test_fifty_kills_under_load_lose_and_double_nothing(site, service):
    load, chance, n_kills = Load(site, partitions=3), random.Random(0), 0

    def n_rows():
        return sum(info.n_rows for info in store.streams())

    with Store(site.path) as store:
        while n_kills < KILLS:
            before = n_rows()
            load.send(300)
            load.flush()
            with victim(service, site.connection, [site.topic], site.path, mapping=SMALL_BLOCKS) as process:
                if chance.random() < 0.8:  # the others are killed while they start
                    load.send_until(lambda: n_rows() > before, RESUME_SECONDS)  # noqa: B023
                load.send_until(after(chance.uniform(0, 0.05)))
            assert process.exitcode in (-signal.SIGKILL, 0)
            n_kills += process.exitcode != 0
    load.flush()
    site.backfill(mapping=SMALL_BLOCKS)
    load.assert_stored_once()


# An ingester's first commit has no messages: it records where the logs start.
@pytest.mark.parametrize(
    ("method", "nth", "is_stored", "n_letters"),
    [
        pytest.param("dead_letters:DeadLetters.send", 1, False, 1, id="read"),
        pytest.param("apply:Writer.flush", 2, False, 2, id="dead letters sent, rows half written"),
        pytest.param("dead_letters:DeadLetters.forget_confirmed", 2, True, 1, id="committed, group not told"),
    ],
)
def test_a_kill_at_each_step_of_a_commit(site, method, nth, is_stored, n_letters):
    producer = site.connection.producer({"linger.ms": 10_000})
    producer.list_topics(site.topic, 30)  # so that the messages travel, and are committed, as one batch
    site.send([*numbered([1, 2]), b"bad", *numbered([3])], producer=producer)
    options = {"mapping": LOSSLESS, "dies_at": (f"zoomsvd_stream.consumers.ingest.{method}", nth)}
    with victim(run_ingester, site.connection, [site.topic], site.path, **options) as process:
        process.join(60)
        assert process.exitcode == -signal.SIGKILL
    assert (list(site.streams()), site.scanned()) == ((["s"], [(0, 4)]) if is_stored else ([], []))
    site.backfill()
    assert site.numbers() == [1, 2, 3]
    assert (site.partition_info().rejected, len(site.dead_letters())) == (1, n_letters)


def test_bare_rows_around_a_kill_reach_a_worker_that_was_running(site, client):
    connection = site.connection
    ingest = ("ingest", "-b", connection.brokers, "--prefix", connection.prefix, "-t", site.topic, "--store", site.path)
    with running_worker(connection, site.path):
        for rows, total in [([[1], [2], [3]], 3), ([[4]], 4)]:
            site.send(rows)
            with started(*ingest, "--energy", 1):
                wait_until(lambda: sum(info.n_rows for info in client.streams()) >= total)  # noqa: B023
        pca = client["s"].pca()
    assert (pca.n_rows, pca.mean_.tolist()) == (4, [2.5])


def test_fifty_kills_of_the_worker_leave_no_request_unanswered(site, outsider):
    with Store(site.path) as store:
        store.stream("s", block_size=100, energy=1).append(ROWS)
    chance, n_sent, answered = random.Random(0), 0, set()

    def collect():
        for correlation_id, value in outsider.waiting_records():
            first = int(correlation_id)
            values = np.frombuffer(msgpack.unpackb(value)["result"]["singular_values_"]["data"])
            assert_allclose(values, reference.singular_values(ROWS[first : first + 250], center=True), rtol=1e-9)
            answered.add(first)
        return answered

    def ask():
        nonlocal n_sent
        outsider.send(
            {"op": "pca", "stream": "s", "start": n_sent, "end": n_sent + 250, "k": 5}, correlationId=str(n_sent)
        )
        n_sent += 1

    for _ in range(KILLS):
        ask()
        with victim(run_worker, site.connection, site.path) as process:
            if chance.random() < 0.8:
                wait_until(lambda: n_sent - 1 in collect(), RESUME_SECONDS)
                time.sleep(chance.choice([0, 0, 0.25]))  # past a commit of the group's offset
            for _ in range(chance.randrange(15)):
                ask()
        assert process.exitcode == -signal.SIGKILL
    with running_worker(site.connection, site.path):
        wait_until(lambda: len(collect()) == n_sent)

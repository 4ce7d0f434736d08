"""`zoomsvd backfill --rebuild` on a real broker."""

import itertools
from contextlib import closing

import pytest

from tests.cli.running import on_terminal, run, started
from tests.kafka.harness import running, wait_until
from tests.kafka.ingesting import Site, numbered
from zoomsvd_stream import Store
from zoomsvd_stream.maintenance.verifying import verify
from zoomsvd_stream.storage import catalog
from zoomsvd_stream.storage.database import Database

pytestmark = pytest.mark.real_broker


@pytest.fixture
def site(connection, new_topic, tmp_path):
    site = Site(connection, new_topic(2), tmp_path / "store")
    site.kafka = "-b", connection.brokers, "--prefix", connection.prefix, "-t", site.topic
    site.flags = *site.kafka, "--store", site.path
    return site


def test_kills_beside_a_busy_ingester_lose_and_double_nothing(site):
    for partition in (0, 1):
        site.send(numbered(range(partition, 30_000, 2)), partition=partition)
    site.backfill()
    numbers, producer = itertools.count(30_000), site.connection.producer({"linger.ms": 0})

    def flow(stop):
        for turn in range(10_000):
            if stop.wait(0.005):
                return
            site.send(numbered([next(numbers)]), partition=turn % 2, producer=producer)

    def n_hidden():
        with database.read() as snapshot:
            hidden = catalog.find_hidden(snapshot, "s")
            return catalog.State.load(snapshot, hidden).n_rows if hidden else 0

    command = "backfill", *site.flags, "--rebuild", "s", "--block-size", "100", "--yes"
    with closing(Database(site.path)) as database, started("ingest", *site.flags), running(flow):
        for _ in range(2):
            before = n_hidden()
            with started(*command):
                wait_until(lambda: n_hidden() > before, pause=0.001)  # noqa: B023
            assert n_hidden() > before
        assert verify(site.path).problems == []
        outcome = run(*command)
        assert (outcome.status, n_hidden()) == (0, 0), outcome.err
    site.backfill()
    assert site.numbers() == list(range(next(numbers)))
    with Store(site.path) as store:
        assert store["s"].configure()["block_size"] == 100
    assert verify(site.path).problems == []


def test_it_says_what_cannot_come_back_and_asks(site):
    site.send(numbered(range(10)))
    site.backfill()
    site.delete_before(4)
    command = "backfill", *site.flags, "--rebuild", "s"
    before = (site.path / "data.mdb").read_bytes()
    assert run(*command, "--dry-run").out.startswith("Cannot come back: 4 of the 10 rows of s, from 1970")
    assert (site.path / "data.mdb").read_bytes() == before
    refused = on_terminal(*command, typed="n\n")
    assert (refused.status, "Rebuild s, and lose 4 rows for good?" in refused.out) == (1, True)
    assert site.numbers() == list(range(10))
    assert on_terminal(*command, typed="y\n").status == 0
    assert site.numbers() == list(range(4, 10))


def test_a_rejected_message_is_stored_once_whether_it_is_resent_before_or_after(site):
    right = "--time-field", "at"
    resend = "dead-letters", *site.kafka, "--resend"
    site.send([{"time": "noon", "at": 1, "a": 1}])
    site.backfill()
    assert run(*resend).status == run("backfill", *site.flags, *right).status == 0
    site.send([{"time": "noon", "at": 2, "a": 2}])
    site.backfill()
    assert site.numbers() == [1]
    for _ in range(2):
        outcome = run("backfill", *site.flags, *right, "--rebuild", "s")
        assert (outcome.status, site.numbers()) == (0, [1, 2]), outcome.err
    assert run(*resend).status == run("backfill", *site.flags, *right).status == 0
    assert site.numbers() == [1, 2]

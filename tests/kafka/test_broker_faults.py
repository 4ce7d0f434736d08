"""A broker that restarts, stays away or loses its logs' tails, under services that keep running."""

import time
from contextlib import ExitStack
from functools import partial
from threading import Event

import msgpack
import pytest
from confluent_kafka.admin import NewTopic

from tests.cli.running import started
from tests.kafka.broker import KafkaBroker
from tests.kafka.harness import running, running_worker, wait_until
from tests.kafka.ingesting import Site, held_back, numbered, step_until
from tests.kafka.load import SMALL_BLOCKS, Load
from zoomsvd_stream import Client
from zoomsvd_stream.consumers.ingest.ingester import run_ingester
from zoomsvd_stream.kafka.connection import Connection
from zoomsvd_stream.kafka.topics import wait_for_topics

pytestmark = pytest.mark.own_broker


@pytest.fixture
def broker():
    with KafkaBroker() as broker:
        yield broker


def new_site(broker, folder, topic, partitions=1):
    connection = Connection(broker.address)
    admin = connection.admin()
    admin.create_topics([NewTopic(topic, partitions)])[topic].result(60)
    wait_for_topics(connection, [topic], Event(), timeout=60)
    return Site(connection, topic, folder / topic)


def test_a_restart_and_a_minute_away_lose_and_double_nothing(broker, tmp_path, caplog):
    site = new_site(broker, tmp_path, "rows", partitions=2)
    load = Load(site, partitions=2)

    def assert_all_goes_on():
        load.send(300)
        load.flush()
        wait_until(load.is_stored)
        assert client["a"].pca().n_rows == load.sent["a"]

    with (
        running(partial(run_ingester, mapping=SMALL_BLOCKS), site.connection, [site.topic], site.path),
        running_worker(site.connection, site.path),
        Client(broker.address, timeout=60) as client,
    ):
        assert_all_goes_on()
        for kill, seconds_away in [(False, 0), (True, 60)]:
            load.send(2000)  # these are on their way, or being read, when it goes
            broker.stop(kill=kill)
            load.send(300)
            n_lines = len(caplog.records)
            time.sleep(seconds_away)
            assert len(caplog.records) - n_lines < 30, "the log is flooded"
            broker.start()
            assert_all_goes_on()
    load.assert_stored_once()
    assert f"waiting: cannot reach Kafka at {broker.address}" in caplog.text
    assert not [record.message for record in caplog.records if record.name == "zoomsvd" and record.levelname == "ERROR"]


def test_a_log_that_lost_its_tail_is_read_on_from_the_cut(broker, tmp_path, caplog):
    """As after a power cut or an unclean election. Offsets from 10 on are used again, to 13 or past the old 20."""
    cases = {
        new_site(broker, tmp_path, f"{n_new}-{reader}"): (n_new, reader)
        for n_new in (3, 30)
        for reader in ("stopped", "running", "idle")
    }
    with ExitStack() as stack, ExitStack() as holds:
        ingesters, cuts = {}, {}
        for site, (_, reader) in cases.items():
            site.send(numbered(range(10)))
            segment = broker.segment(site.topic)
            cuts[segment] = segment.read_bytes()
            site.send(numbered(range(10, 20)))
            if reader != "running":  # a consumer that has fetched nothing has no epoch for librdkafka to check
                site.backfill()
            if reader != "stopped":
                ingesters[site] = stack.enter_context(site.ingester())
                step_until(ingesters[site], lambda: ingesters[site].reader.offsets_passed[0] == 20)  # noqa: B023
                holds.enter_context(held_back(ingesters[site], site.topic))
        broker.stop(kill=True)
        for segment, head in cuts.items():
            segment.write_bytes(head)
        broker.start()
        for site, (n_new, _) in cases.items():
            site.send(numbered(range(20, 20 + n_new)))
        holds.close()
        for site, (n_new, _) in cases.items():
            if ingester := ingesters.get(site):
                step_until(ingester, lambda: site.streams()["s"].n_rows >= 20 + n_new)  # noqa: B023
            site.backfill()
            assert site.numbers() == list(range(20 + n_new))
            assert site.scanned() == [(0, 10 + n_new)]
            assert caplog.text.count(f"{site.topic} partition 0 lost its offsets from 10 on") == 1


def test_services_stop_although_the_broker_never_answers_their_last_commit(broker, tmp_path):
    site = new_site(broker, tmp_path, "rows")
    where = "-b", broker.address, "--store", site.path
    with (
        started("worker", *where) as worker,
        started("ingest", *where, "-t", site.topic) as ingester,
        Client(broker.address, timeout=60) as client,
    ):
        for count in range(1, 4):
            site.send(numbered([count]))
            wait_until(lambda: sum(info.n_rows for info in client.streams()) == count)  # noqa: B023
        broker.freeze()
        worker.terminate()
        ingester.terminate()
        assert (worker.wait(30), ingester.wait(30)) == (0, 0)


def test_a_damaged_log_is_waited_on_and_a_topic_made_anew_may_have_an_earlier_epoch(broker, tmp_path, caplog):
    site = new_site(broker, tmp_path, "rows")
    site.send(numbered([1]))
    site.send([{"time": 2, "values": [2.0]}])
    site.send(numbered([3]))
    broker.stop()
    broker.start()  # with a later epoch
    segment = broker.segment(site.topic)
    sound = segment.read_bytes()
    with site.ingester() as ingester, segment.open("r+b", buffering=0) as file:
        file.write(sound.replace(msgpack.packb(2.0), msgpack.packb(9.0)))
        step_until(ingester, lambda: "failed CRC32C check" in caplog.text or ingester.totals.rows > 1)
        assert site.numbers() == [1]
        file.seek(0)
        file.write(sound)
        site.send(numbered([4]))
        step_until(ingester, lambda: ingester.totals.rows == 4)

        admin = site.connection.admin()
        admin.delete_topics([site.topic])[site.topic].result(30)
        new_site(broker, tmp_path, site.topic).send(numbered(range(5, 12)))
        step_until(ingester, lambda: ingester.totals.rows == 11)
    assert site.numbers() == list(range(1, 12))
    assert "connecting again" not in caplog.text

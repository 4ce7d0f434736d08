"""Brokers fail one at a time. One machine and a cluster read the same topic, so that each fault is tried on both."""

import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from threading import Event

import pytest
from confluent_kafka import ElectionType, TopicPartition

from tests.kafka.harness import wait_until
from tests.kafka.ingesting import Site
from tests.replicated.brokers import NUMBERS, ThreeBrokers
from tests.replicated.services import Sender, Service
from zoomsvd_stream.consumers.cluster.cluster_topics import ClusterNames, ClusterTopics
from zoomsvd_stream.consumers.cluster.replication import producer
from zoomsvd_stream.errors import NotReadyError
from zoomsvd_stream.kafka.connection import Connection
from zoomsvd_stream.kafka.topic_reader import read_topic
from zoomsvd_stream.storage.schema import BARRIER

pytestmark = [pytest.mark.own_broker, pytest.mark.timeout(600)]

# Far below librdkafka's 300 s between metadata refreshes. The soak measures how soon things really go on.
UNSTALLED_SECONDS = 120


@pytest.fixture(scope="module")
def brokers():
    with closing(ThreeBrokers()) as brokers:
        brokers.start()
        yield brokers


class Plant:
    def __init__(self, brokers, folder):
        self.brokers, self.topic = brokers, f"sensors-{uuid.uuid4().hex[:8]}"
        self.machine = Service(brokers.address, self.topic, f"{self.topic}-one", folder / "machine")
        as_node = "--cluster", "-X", "group.instance.id=a"  # which spares a restart the wait for the group
        self.node = Service(brokers.address, self.topic, f"{self.topic}-many", folder / "node", *as_node)
        self.services = self.machine, self.node
        self.changelog = f"{self.node.prefix}.cluster.changelog"

    def begin(self, replicas, **config):
        self.brokers.create(self.topic, replicas, **config)
        self.sender = Sender(self.brokers.address, self.topic, len(replicas))
        self.start()
        self.send_and_check()

    def start(self, address=None):
        for service in self.services:
            service.start(address)

    def close(self):
        for service in self.services:
            service.kill()

    def send_and_check(self, address=None):
        self.sender.send(150)
        self.sender.flush()
        began = time.monotonic()
        for service in self.services:
            service.wait_for(self.sender, UNSTALLED_SECONDS, address)
            print(f"{service.folder.name}: all rows are there after {time.monotonic() - began:.1f} s")
            service.assert_stored_once(self.sender, address)

    def assert_nothing_was_forgotten(self):
        for service in self.services:
            assert "lost its" not in service.log, service.log


@pytest.fixture
def plant(brokers, tmp_path):
    brokers.mend()
    with closing(Plant(brokers, tmp_path)) as plant:
        yield plant


def test_services_that_start_while_a_leader_is_dead_store_each_row_once(plant, brokers):
    plant.begin([[1, 2, 3], [2, 3, 1]])
    plant.close()
    victim = brokers.leader(plant.changelog, asking=1)
    brokers[victim].stop(kill=True)
    plant.node.lose_disk()
    plant.start()
    plant.send_and_check()
    plant.assert_nothing_was_forgotten()


def test_each_broker_crashes_or_freezes_in_turn_under_running_services(plant, brokers):
    """One of the three is the broker that each client has cached for its questions."""
    plant.begin([[1, 2, 3], [2, 3, 1]])
    for number in NUMBERS:
        plant.sender.send(300)
        brokers[number].stop(kill=True) if number == 1 else brokers[number].freeze()
        plant.send_and_check()
        brokers.mend()
    for service in plant.services:
        wait_until(lambda: service.health() == "ok", pause=0.5)  # noqa: B023
    plant.assert_nothing_was_forgotten()


def test_a_leader_that_is_cut_off_from_the_controller_is_not_believed(plant, brokers, caplog):
    stale, healthy = brokers.addresses([1]), brokers.addresses([2, 3])
    for name in ("requests", "replies"):
        brokers.create(f"{plant.machine.prefix}.{name}", [[1, 2, 3]])
    for name in ("changelog", "directory"):
        brokers.create(f"{plant.node.prefix}.cluster.{name}", [[1, 2, 3]], **{"cleanup.policy": "compact"})
    plant.begin([[1, 2, 3]])
    brokers.cables[1].pull_out()
    wait_until(lambda: brokers.leader(plant.topic, asking=2) != 1, pause=0.5)
    plant.sender.connect(healthy)
    plant.send_and_check(healthy)  # the running services find the new leaders by themselves
    assert brokers.leader(plant.topic, asking=1) == 1

    plant.close()
    site = Site(Connection(stale, prefix=plant.machine.prefix), plant.topic, plant.machine.folder)

    def meets_the_stale_leader():
        with site.ingester() as ingester:  # which of the brokers a new client asks is a matter of chance
            ingester.step()
        return "seems out of date: it says that the log ends at 150 " in caplog.text or "lost its" in caplog.text

    wait_until(meets_the_stale_leader)
    assert site.scanned() == [(0, 300)]
    plant.node.lose_disk()
    plant.start(stale)
    plant.send_and_check(healthy)
    plant.assert_nothing_was_forgotten()


def test_a_takeover_does_not_wait_for_ever_on_a_coordinator_that_is_cut_off(plant, brokers, monkeypatch):
    brokers.create(plant.topic, [[1, 2, 3]])
    stop = Event()

    def cluster_topics():
        with suppress(NotReadyError):
            return ClusterTopics(ClusterNames(Connection(brokers.address, prefix=plant.topic)), [plant.topic], stop)

    def outcome(partition):
        try:
            producer.TransactionalProducer(topics, partition, stop, None)
        except NotReadyError as error:
            return str(error)
        return "opens"

    def outcomes():
        """Of many producers, as it is a matter of chance which broker each asks."""
        with ThreadPoolExecutor(24) as threads:
            try:
                return set(threads.map(outcome, range(24), timeout=60))
            except TimeoutError:
                stop.set()
                raise

    def knows_who_is_in_sync():
        with suppress(NotReadyError):
            topics.follow_inputs()
            return brokers[victim].address not in topics.metadata.connection.brokers

    topics = wait_until(cluster_topics)
    wait_until(lambda: outcome(0) == "opens")
    victim = brokers.leader("__transaction_state", asking=1)
    brokers.cables[victim].pull_out()
    wait_until(knows_who_is_in_sync, UNSTALLED_SECONDS, pause=0.5)
    assert not [each for each in outcomes() if "coordinator" in each]
    wait_until(lambda: outcome(0) == "opens")

    # A node that has not yet heard of the cut must give up, to try again.
    monkeypatch.setattr(producer, "_ANSWER_SECONDS", 2.0)
    monkeypatch.setattr(topics.metadata, "connection", Connection(brokers[victim].address, prefix=plant.topic))
    assert [each for each in outcomes() if "coordinator of transactions does not answer" in each]


def test_an_unclean_election_and_a_topic_made_anew_are_read_on_from_the_cut(plant, brokers):
    plant.begin([[1, 2]], **{"min.insync.replicas": "1"})
    brokers[2].stop()
    plant.send_and_check()  # only broker 1 has these
    plant.close()
    brokers[1].stop()
    brokers[2].start()
    admin = brokers.admin([3])

    def is_elected():
        admin.elect_leaders(ElectionType.UNCLEAN, [TopicPartition(plant.topic, 0)]).exception()
        return brokers.leader(plant.topic, asking=3) == 2

    wait_until(is_elected, pause=1)
    brokers.mend()
    plant.start()
    for service in plant.services:
        wait_until(lambda: "lost its offsets from 150 on" in service.log, UNSTALLED_SECONDS)  # noqa: B023
    plant.sender.connect(brokers.address)
    plant.send_and_check()

    admin = brokers.admin()
    admin.delete_topics([plant.topic])[plant.topic].result()
    brokers.create(plant.topic, [[3, 1, 2]])
    plant.sender.connect(brokers.address)
    plant.send_and_check()


def test_a_node_restores_from_a_replica_that_missed_the_tombstones(plant, brokers):
    hasty = {"segment.ms": "100", "delete.retention.ms": "0", "min.cleanable.dirty.ratio": "0"}
    brokers.create(plant.changelog, [[1, 2, 3]], **{"cleanup.policy": "compact"}, **hasty)
    plant.services = (plant.node,)
    plant.begin([[2, 3, 1]])
    plant.sender.send(7)  # open rows, under a key that later rows will not use again
    plant.node.wait_for(plant.sender)
    brokers[1].stop()

    def keys():
        records = read_topic(Connection(brokers.addresses([2, 3])), plant.changelog, timeout=60)
        return {record.key() for record in records}

    def is_a_deletion_forgotten():
        plant.sender.send(100 - plant.sender.sent["pump-0"] % 100)  # Kafka leaves the newest segment alone
        plant.node.wait_for(plant.sender)
        return before - keys() - {BARRIER}

    before = keys()
    wait_until(is_a_deletion_forgotten, UNSTALLED_SECONDS, pause=0.5)
    plant.node.lose_disk()
    brokers.mend()
    admin = brokers.admin()
    admin.elect_leaders(ElectionType.PREFERRED, [TopicPartition(plant.changelog, 0)]).result()
    wait_until(lambda: all(brokers.leader(plant.changelog, asking) == 1 for asking in NUMBERS))
    plant.start()
    plant.send_and_check()
    assert "records that had been deleted" in plant.node.log


def test_with_one_replica_the_other_partitions_go_on_and_the_service_says_what_waits(plant, brokers):
    brokers.create(plant.changelog, [[2], [2]], **{"cleanup.policy": "compact"})
    plant.begin([[2], [1]])
    assert f"{plant.changelog} has one replica, although Kafka has 3 brokers" in plant.node.log
    plant.close()
    brokers[1].stop()
    plant.start()
    plant.sender.send(100)
    for service in plant.services:
        with service.client(timeout=UNSTALLED_SECONDS) as client:
            wait_until(lambda: client["pump-0"].pca().n_rows == 250, UNSTALLED_SECONDS, pause=0.3)
        wait_until(lambda: f"{plant.topic} partition 1 has no leader" in service.health(), pause=0.3)  # noqa: B023
    brokers[1].start()
    plant.send_and_check()

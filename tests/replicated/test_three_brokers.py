"""Brokers fail one at a time. One machine and a cluster read the same topic, so that each fault is tried on both."""

import uuid
from contextlib import closing

import pytest
from confluent_kafka import ElectionType, TopicPartition

from tests.kafka.harness import wait_until
from tests.replicated.brokers import NUMBERS, ThreeBrokers
from tests.replicated.services import Sender, Service

pytestmark = [pytest.mark.own_broker, pytest.mark.timeout(600)]

# A dead broker used to hold things up for 300 s. `benchmarks` measures how soon they go on; this only tells the two apart.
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
        for service in self.services:
            service.wait_for(self.sender, UNSTALLED_SECONDS, address)
            service.assert_stored_once(self.sender, address)

    def assert_nothing_was_forgotten(self):
        for service in self.services:
            assert "lost its" not in service.log, service.log


@pytest.fixture
def plant(brokers, tmp_path):
    brokers.wait_until_whole()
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
    brokers[victim].start()
    plant.assert_nothing_was_forgotten()


def test_each_broker_crashes_or_freezes_in_turn_under_running_services(plant, brokers):
    """One of the three is the broker that each client has cached for its questions."""
    plant.begin([[1, 2, 3], [2, 3, 1]])
    for number in NUMBERS:
        plant.sender.send(300)
        brokers[number].stop(kill=True) if number == 1 else brokers[number].freeze()
        plant.send_and_check()
        brokers[number].start() if number == 1 else brokers[number].thaw()
        brokers.wait_until_whole()
    for service in plant.services:
        wait_until(lambda: service.health() == "ok", pause=0.5)  # noqa: B023
    plant.assert_nothing_was_forgotten()


def test_a_leader_that_is_cut_off_from_the_controller_is_not_believed(plant, brokers):
    stale, healthy = brokers.addresses([1]), brokers.addresses([2, 3])
    for name in ("requests", "replies"):
        brokers.create(f"{plant.machine.prefix}.{name}", [[1, 2, 3]])
    for name in ("changelog", "directory"):
        brokers.create(f"{plant.node.prefix}.cluster.{name}", [[1, 2, 3]], **{"cleanup.policy": "compact"})
    plant.begin([[1, 2, 3]])
    brokers.cables[1].pull_out()
    try:
        wait_until(lambda: brokers.leader(plant.topic, asking=2) != 1, pause=0.5)
        plant.sender.connect(healthy)
        plant.send_and_check(healthy)  # the running services find the new leaders by themselves
        assert brokers.leader(plant.topic, asking=1) == 1

        plant.close()
        plant.node.lose_disk()
        plant.start(stale)
        wait_until(lambda: "out of date" in plant.machine.log or "lost its" in plant.machine.log)
        plant.send_and_check(healthy)
    finally:
        brokers.cables[1].plug_in()
    plant.assert_nothing_was_forgotten()


def test_an_unclean_election_and_a_topic_made_anew_are_read_on_from_the_cut(plant, brokers):
    for name in ("changelog", "directory"):
        brokers.create(f"{plant.node.prefix}.cluster.{name}", [[1, 2, 3]], **{"cleanup.policy": "compact"})
    plant.begin([[1, 2]], **{"min.insync.replicas": "1"})
    brokers[2].stop()
    plant.send_and_check()  # only broker 1 has these
    plant.close()
    brokers[1].stop()
    brokers[2].start()
    admin = brokers.admin([3])

    def is_elected():
        admin.elect_leaders(ElectionType.UNCLEAN, [TopicPartition(plant.topic, 0)], request_timeout=10).exception()
        return brokers.leader(plant.topic, asking=3) == 2

    wait_until(is_elected, pause=1)
    brokers[1].start()
    brokers.wait_until_whole()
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

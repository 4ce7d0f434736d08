"""A controller and three brokers on loopback, set up as in production: replication 3, and two replicas in sync."""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from threading import Thread

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient, NewTopic

from tests.kafka.broker import KafkaBroker, free_ports, new_cluster_id
from tests.kafka.harness import wait_until

NUMBERS = (1, 2, 3)
_REPLICATED = {
    "default.replication.factor": 3,
    "min.insync.replicas": 2,
    "offsets.topic.replication.factor": 3,
    "transaction.state.log.replication.factor": 3,
    "transaction.state.log.min.isr": 2,
    "auto.create.topics.enable": "false",
    # Kafka's own timers decide how long a crashed broker goes on being named as a leader.
    "broker.heartbeat.interval.ms": None,
    "broker.session.timeout.ms": None,
    "listener.security.protocol.map": ",".join(f"{name}:PLAINTEXT" for name in ("C0", "C1", "C2", "C3", "PLAINTEXT")),
}


class Cable:
    """Carries one broker's connections to the controller, and can be pulled out."""

    def __init__(self, port):
        self._port, self._sockets, self._is_plugged = port, [], True
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        Thread(target=self._accept, daemon=True).start()

    def plug_in(self):
        self._is_plugged = True

    def pull_out(self):
        self._is_plugged = False
        while self._sockets:
            _hang_up(self._sockets.pop())

    def close(self):
        self.pull_out()
        _hang_up(self._listener)

    def _accept(self):
        with suppress(OSError):  # the listener was closed
            while True:
                self._connect(self._listener.accept()[0])

    def _connect(self, near):
        far = socket.socket()
        if not self._is_plugged or far.connect_ex(("127.0.0.1", self._port)):
            near.close()
            far.close()
            return
        self._sockets += [near, far]
        for ends in ((near, far), (far, near)):
            Thread(target=_carry, args=ends, daemon=True).start()


def _carry(source, target):
    with suppress(OSError):
        while data := source.recv(2**16):
            target.sendall(data)
    _hang_up(target)


def _hang_up(end):
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
    end.close()


class ThreeBrokers:
    """`brokers[1]` to `brokers[3]` can be stopped and frozen, and `cables[n]` joins one to the controller."""

    def __init__(self):
        cluster_id, (port, *ports) = new_cluster_id(), free_ports(7)
        inner_ports, public_ports = (dict(zip(NUMBERS, half, strict=True)) for half in (ports[:3], ports[3:]))
        self.cables = {number: Cable(inner_ports[number]) for number in NUMBERS}
        # A broker goes on to whatever address the controller advertises, so each has a listener there of its own.
        role = {
            "process.roles": "controller",
            "node.id": 0,
            "controller.quorum.voters": f"0@127.0.0.1:{port}",
            "controller.listener.names": "C0,C1,C2,C3",
            "listeners": ",".join(f"C{number}://127.0.0.1:{each}" for number, each in {0: port, **inner_ports}.items()),
            "advertised.listeners": ",".join(f"C{number}://{cable.address}" for number, cable in self.cables.items()),
        }
        self._controller = KafkaBroker(_REPLICATED | role, cluster_id=cluster_id)
        self._brokers = {}
        for number, own_port in public_ports.items():
            role = {
                "process.roles": "broker",
                "node.id": number,
                "controller.quorum.voters": f"0@{self.cables[number].address}",
                "controller.listener.names": f"C{number}",
                "listeners": f"PLAINTEXT://127.0.0.1:{own_port}",
                "advertised.listeners": None,
            }
            self._brokers[number] = KafkaBroker(_REPLICATED | role, cluster_id=cluster_id)
            self._brokers[number].address = f"127.0.0.1:{own_port}"
        self.address = self.addresses(NUMBERS)

    def __getitem__(self, number):
        return self._brokers[number]

    def start(self):
        with ThreadPoolExecutor(4) as threads:
            list(threads.map(KafkaBroker.launch, [self._controller, *self._brokers.values()]))
        for broker in self._brokers.values():
            broker.wait_until_up()
        self.wait_until_whole()

    def mend(self):
        """Undoes every fault."""
        for number, broker in self._brokers.items():
            self.cables[number].plug_in()
            if broker.is_running:
                broker.thaw()
            else:
                broker.launch()
        self.wait_until_whole()

    def close(self):
        for part in (*self._brokers.values(), self._controller, *self.cables.values()):
            part.close()

    def addresses(self, numbers):
        return ",".join(self[number].address for number in numbers)

    def others(self, number):
        return [other for other in NUMBERS if other != number]

    def admin(self, numbers=NUMBERS):
        """A new client, which has heard nothing from any other broker."""
        return AdminClient({"bootstrap.servers": self.addresses(numbers), "log_level": 0})

    def create(self, topic, replicas, **config):
        """`replicas` has a list for each partition, with the leader first."""
        admin = self.admin()
        answers = admin.create_topics([NewTopic(topic, len(replicas), replica_assignment=replicas, config=config)])
        answers[topic].result()
        for number in NUMBERS:
            self.leader(topic, asking=number)

    def leader(self, topic, asking):
        """Of the first partition, as the broker `asking` believes."""
        return wait_until(lambda: self._view(asking).get(topic)).partitions[0].leader

    def wait_until_whole(self):
        """Until each broker says that every replica of every partition is in sync."""

        def is_whole(number):
            with suppress(KafkaException):
                cluster = self.admin([number]).list_topics(timeout=2)
                partitions = [each for topic in cluster.topics.values() for each in topic.partitions.values()]
                return len(cluster.brokers) == 3 and all(len(each.isrs) == len(each.replicas) for each in partitions)
            return False

        wait_until(lambda: all(map(is_whole, NUMBERS)), 180, pause=0.5)

    def _view(self, number):
        with suppress(KafkaException):
            cluster = self.admin([number]).list_topics(timeout=2)
            if cluster.orig_broker_id in (number, -1):  # the client may have gone on to another broker
                return cluster.topics
        return {}

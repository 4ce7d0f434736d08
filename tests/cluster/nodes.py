"""A cluster for a test: real `zoomsvd serve --cluster` processes, rows sent to them, and the right answers."""

import logging
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import msgpack
import numpy as np
from confluent_kafka import OFFSET_END, TopicPartition
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource, NewPartitions

from tests.kafka.harness import assert_same, running, wait_until
from zoomsvd_stream import Client, ZoomSVDError
from zoomsvd_stream.consumers.cluster.cluster_topics import ClusterNames
from zoomsvd_stream.consumers.cluster.directory import ROUTING
from zoomsvd_stream.kafka.topic_reader import read_topic

START = np.datetime64("2026-03-01T00:00", "ns")
SENSORS = ["flow", "pressure", "temp", "rpm"]
BLOCK_SIZE = 100
SHORT_SESSION = ("-X", "session.timeout.ms=6000")  # the least that a broker allows by default


def rows_of(stream, start, stop):
    """The same whenever they are asked for: a row a second, whose sensors partly move together."""
    numbers = np.arange(start, stop)
    phase = numbers[:, None] * np.array([0.05, 0.05, 0.31, 1.7]) + sum(stream.encode())
    noise = np.sin(numbers[:, None] ** 2 % 1009 * np.array([1.1, 2.3, 3.7, 5.9]))
    return START + numbers * np.timedelta64(1, "s"), (np.sin(phase) + 0.1 * noise) * [1, 5, 20, 100] + 10


class Node:
    def __init__(self, cluster, name, options, program):
        self.folder, self._log = cluster.folder / name, cluster.folder / f"{name}.log"
        connection = cluster.connection
        command = [sys.executable, "-X", "faulthandler", *program, "serve", "--cluster", "-b", connection.brokers]
        command += ["--prefix", connection.prefix, "--store", self.folder, "--block-size", BLOCK_SIZE, *options]
        command += [word for topic in cluster.inputs for word in ("-t", topic)]
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(map(str, command), stderr=log)

    @property
    def log(self):
        return self._log.read_text()

    def stop(self):
        self.process.terminate()
        try:
            self.process.wait(45)
        except subprocess.TimeoutExpired:
            self.process.send_signal(signal.SIGABRT)  # which logs where each thread is
        assert self.process.wait() == 0, self.log

    def kill(self):
        self.process.kill()
        self.process.wait()

    def lose(self):
        """With its disk."""
        self.kill()
        shutil.rmtree(self.folder)

    def pause(self):
        self.process.send_signal(signal.SIGSTOP)

    def resume(self):
        self.process.send_signal(signal.SIGCONT)


class Cluster:
    def __init__(self, connection, inputs, folder):
        self.connection, self.inputs, self.folder = connection, inputs, folder
        self.topics = ClusterNames(connection)
        self.client = Client(connection.brokers, prefix=connection.prefix, timeout=60)
        self.admin = connection.admin()
        self.sent = {}  # each stream's number of rows
        self._nodes = []
        self.reconnect()

    def reconnect(self):
        self._producer = self.connection.producer(
            {"linger.ms": 1, "enable.idempotence": True, "message.max.bytes": 2**23}
        )

    def start(self, name, *options, program=("-m", "zoomsvd_stream")):
        self._nodes.append(Node(self, name, options, program))
        return self._nodes[-1]

    def close(self):
        self.client.close()
        for node in self._nodes:
            node.kill()
        for node in {node.folder: node for node in self._nodes}.values():
            logging.getLogger("nodes").debug("%s\n%s", node.folder.name, node.log)  # shown with --log-level=debug
            assert "Traceback" not in node.log, node.log

    def send(self, stream, count, partition, *, topic=None, sensors=SENSORS):
        """The stream's next rows, as one message."""
        start = self.sent.get(stream, 0)
        times, rows = rows_of(stream, start, start + count)
        rows = rows[:, [SENSORS.index(name) for name in sensors]]
        batch = {"times": times.astype(np.int64).tolist(), "rows": rows.tolist(), "sensors": sensors}
        self.send_raw(msgpack.packb(batch), stream, partition, topic)
        self.sent[stream] = start + count

    def send_raw(self, value, key, partition, topic=None):
        failures = []
        self._producer.produce(topic or self.inputs[0], value, key, partition, lambda error, _: failures.append(error))
        self._producer.flush(30)
        assert failures == [None]

    def request(self, value, correlation_id):
        """As kcat sends one."""
        self._producer.produce(self.connection.requests_topic, value, headers={"kafka_correlationId": correlation_id})
        assert self._producer.flush(30) == 0

    def replies(self, prefix):
        """The values of the replies whose correlation id starts so, each with the rest of that id."""
        records = self.records(self.connection.replies_topic)
        found = [(dict(record.headers())["kafka_correlationId"].decode(), record.value()) for record in records]
        return [(name.removeprefix(prefix), value) for name, value in found if name.startswith(prefix)]

    def flowing(self, places):
        """While this lasts, rows keep coming for each stream, on the partition given for it."""

        def flow(stop):
            deadline = time.monotonic() + 200
            while not stop.wait(0.15) and time.monotonic() < deadline:
                for stream, partition in places.items():
                    self.send(stream, 17, partition)

        return running(flow)

    @contextmanager
    def asking(self, streams):
        """While this lasts, requests keep coming. Each must get an answer, and none with fewer rows than the last."""
        counts = {stream: [0] for stream in streams}

        def ask(stop):
            while not stop.wait(0.2):
                for stream in streams:
                    counts[stream].append(self.client[stream].pca().n_rows)

        with running(ask):
            yield
        for seen in counts.values():
            assert len(seen) > 2
            assert seen == sorted(seen)

    def counts(self):
        return {info.name: info.n_rows for info in self.client.streams()}

    def wait_for_rows(self):
        """Until every row that has been sent so far is in."""
        sent = dict(self.sent)
        wait_until(lambda: (found := self.counts()) and all(found.get(name, 0) >= sent[name] for name in sent))

    def owners(self):
        """Each partition's last claim, as a process id."""
        records = self.records(self.topics.directory)
        claims = {int.from_bytes(each.key()): each.value() for each in records if len(each.key()) == 4}
        claims.pop(ROUTING, None)
        return {number: int(msgpack.unpackb(claim)["node"].split(":")[-1]) for number, claim in claims.items()}

    def wait_for_shares(self, nodes, n_partitions):
        """Until these nodes share all the partitions evenly."""

        def is_even():
            for node in nodes:
                assert node.process.poll() is None, node.log
            owners = list(self.owners().values())
            shares = [owners.count(node.process.pid) for node in nodes]
            time.sleep(0.2)
            return sum(shares) == n_partitions and max(shares) - min(shares) <= 1

        wait_until(is_even)

    def records(self, topic):
        with suppress(ZoomSVDError):  # it is still being created
            return list(read_topic(self.connection, topic, timeout=30))
        return []

    def add_partitions(self, count):
        self.admin.create_partitions([NewPartitions(self.inputs[0], count)])[self.inputs[0]].result(30)
        wait_until(
            lambda: len(self._producer.list_topics(self.inputs[0], 30).topics[self.inputs[0]].partitions) == count
        )

    def empty_input(self, n_partitions):
        places = [TopicPartition(self.inputs[0], number, OFFSET_END) for number in range(n_partitions)]
        for answer in self.admin.delete_records(places).values():
            answer.result(30)

    def delete(self, topic):
        self.admin.delete_topics([topic])[topic].result(30)

    def configure(self, topic, **settings):
        entries = [
            ConfigEntry(name.replace("_", "."), str(value), incremental_operation=AlterConfigOpType.SET)
            for name, value in settings.items()
        ]
        for answer in self.admin.incremental_alter_configs(
            [ConfigResource("topic", topic, incremental_configs=entries)]
        ).values():
            answer.result(30)


def owner_of(cluster, partition, nodes):
    """That node first."""
    return sorted(nodes, key=lambda node: node.process.pid != cluster.owners()[partition])


def assert_as_one_machine(cluster, store):
    """Every stream has each of its rows once, and answers as one store that was given them all at once."""
    cluster.wait_for_rows()
    assert cluster.counts() == cluster.sent
    for name, count in cluster.sent.items():
        times, rows = rows_of(name, 0, count)
        alone = store.stream(name, SENSORS, block_size=BLOCK_SIZE)
        alone.append(rows, times)
        assert_same(cluster.client[name].reconstruct(), alone.reconstruct())
        assert_same(cluster.client[name].pca(times[count // 7], scale=True), alone.pca(times[count // 7], scale=True))
        assert_same(cluster.client[name].svd(k=3), alone.svd(k=3))

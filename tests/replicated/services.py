"""Rows that can be told apart, and real `zoomsvd serve` processes that store them, on one machine or as a cluster."""

import os
import re
import shutil
import signal
import subprocess
from collections import Counter
from contextlib import suppress
from http.client import HTTPConnection
from typing import NamedTuple

import msgpack
import numpy as np
from confluent_kafka import Producer

from tests.cli.running import COMMAND
from tests.kafka.harness import wait_until
from zoomsvd_stream import Client, ZoomSVDError


class Sender:
    """Partition N has the stream `pump-N`. A row's time, in seconds, is its number in its stream."""

    def __init__(self, address, topic, n_partitions):
        self.topic, self.streams = topic, [f"pump-{number}" for number in range(n_partitions)]
        self.sent = dict.fromkeys(self.streams, 0)
        self._failures = []
        self.connect(address)

    def connect(self, address):
        patient = {"enable.idempotence": True, "socket.timeout.ms": 5000, "message.timeout.ms": 600_000}
        self._producer = Producer({"bootstrap.servers": address, "log_level": 0, **patient})

    def send(self, count):
        """So many more rows for each stream, one a message."""
        for partition, stream in enumerate(self.streams):
            for number in range(self.sent[stream], self.sent[stream] + count):
                row = msgpack.packb({"time": number, "values": [np.sin(number), np.cos(number), number % 7]})
                self._producer.produce(self.topic, row, stream, partition, on_delivery=self._note)
            self.sent[stream] += count
        self._producer.poll(0)

    def flush(self):
        assert self._producer.flush(120) == 0
        assert self._failures == []

    def _note(self, error, _):
        if error is not None:
            self._failures.append(error)


class Tally(NamedTuple):
    sent: int
    stored: int
    lost: int
    doubled: int


class Service:
    """One `zoomsvd serve`, which keeps its folder and its log when it is started again."""

    def __init__(self, address, topic, prefix, folder, *flags, command="serve"):
        self.address, self.prefix, self.folder, self._command = address, prefix, folder, command
        self._log = folder.with_suffix(f".{command}.log")
        self._flags = ["--prefix", prefix, "--store", folder, "--metrics-port", 0, *flags]
        self._flags += ["-t", topic, "--block-size", 100] if topic else []
        self.process = None

    @property
    def log(self):
        return self._log.read_text()

    def start(self, address=None):
        with self._log.open("ab") as log:
            self._logged_before = log.tell()
            command = [*COMMAND, self._command, "-b", address or self.address, *map(str, self._flags)]
            self.process = subprocess.Popen(command, stderr=log)
        return self

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)

    def signal(self, number):
        """To `serve` and the children that it started."""
        children = re.findall(rb"started the \w+ as process (\d+)", self._log.read_bytes()[self._logged_before :])
        for process in [self.process.pid, *map(int, children)]:
            with suppress(ProcessLookupError):
                os.kill(process, number)

    def kill(self):
        if self.process is not None and self.process.returncode is None:
            self.signal(signal.SIGKILL)
            self.process.wait()

    close = kill

    def lose_disk(self):
        self.kill()
        shutil.rmtree(self.folder, ignore_errors=True)

    def health(self):
        """What /health says."""
        port = wait_until(lambda: re.search(rb"port (\d+)", self._log.read_bytes()[self._logged_before :]))[1]
        connection = HTTPConnection("127.0.0.1", int(port), timeout=60)
        connection.request("GET", "/health")
        with connection.getresponse() as response:
            return response.read().decode().strip()

    def client(self, address=None, timeout=30):
        return Client(address or self.address, prefix=self.prefix, timeout=timeout)

    def wait_for(self, sender, seconds=120, address=None):
        """Until queries find as many rows as were sent."""

        def has_all():
            assert self.process.poll() is None, self.log
            with suppress(ZoomSVDError):
                return all(client[name].pca().n_rows >= count for name, count in sender.sent.items())
            return False

        with self.client(address) as client:
            wait_until(has_all, seconds, pause=0.3)

    def tally(self, sender, address=None):
        stored = lost = doubled = 0
        with self.client(address, timeout=120) as client:
            for name, count in sender.sent.items():
                times = Counter((client[name].reconstruct()[0].view(np.int64) // 10**9).tolist())
                stored += times.total()
                lost += len(set(range(count)) - times.keys())
                doubled += times.total() - len(times)
        return Tally(sum(sender.sent.values()), stored, lost, doubled)

    def assert_stored_once(self, sender, address=None):
        self.wait_for(sender, address=address)
        tally = self.tally(sender, address)
        assert tally == (tally.sent, tally.sent, 0, 0), self.log
        assert "Traceback" not in self.log, self.log

"""Fetches the records of some partitions, and cuts them into batches of a size that is worth a commit."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from threading import Event

from confluent_kafka import Consumer, TopicPartition

from ..._ext.fetch import Fetcher, Stretch
from ..._ext.records import Records
from ...kafka.connection import BULK, QUIET, Connection
from ...kafka.metadata import READING
from ...storage.offsets import InputPartition

# A commit has a cost for each stream in it, so a backlog of many streams is taken in larger batches.
# Rows take at most 16 times their messages' bytes, and usually about as many.
BATCH_BYTES = 8 * 2**20
_BYTES_A_STREAM = 48 * 2**10
_MOST_BATCH_BYTES = 64 * 2**20
_BYTES_A_RECORD = 128  # what it takes to decode one, besides its own
# A batch that has this many bytes is a busy one, and worth a short wait for more.
_BUSY_BYTES = 2**18
_BUSY_SECONDS = 0.1
# Small batches are at least this far apart, so that a trickle does not sync the disk for every message.
_TRICKLE_SECONDS = 0.01
_GLANCE_SECONDS = 0.005
_LEAST_FETCH_BYTES, _MOST_FETCH_BYTES = 4 * 2**10, 16 * 2**20
_UNPACKED_FETCH_BYTES = 64 * 2**20
_MOST_QUEUED_RECORDS = 100_000

TUNING = {
    "check.crcs": True,  # a broker serves what its disk gives it, unchecked
    "fetch.queue.backoff.ms": 5,
    "queued.max.messages.kbytes": 32 * 1024,
    "fetch.max.bytes": _MOST_FETCH_BYTES,
    "fetch.message.max.bytes": 4 * 2**20,
    **QUIET,
    **BULK,
}
_PLUGINS = "plugin.library.paths"


class _Window:
    """How much one fetch asks for.

    librdkafka unpacks a whole response at once, and zstd can pack 30,000 to 1, so only a small fetch is sure to fit in
    memory. The window starts small, and grows only with traffic that has been committed and that unpacked modestly.
    """

    def __init__(self, fetcher: Fetcher, connection: Connection) -> None:
        self._fetcher, self._given = fetcher, connection.properties
        self._n_received = self._n_unpacked = 0.0  # lately: each commit halves what came before
        self._open(0)

    def follow(self, n_unpacked: int) -> None:
        self._n_received = self._n_received / 2 + self._fetcher.take_received()
        self._n_unpacked = self._n_unpacked / 2 + n_unpacked
        safe = _UNPACKED_FETCH_BYTES * self._n_received / max(self._n_unpacked, 1)
        self._open(int(min(4 * self._n_received, safe, _MOST_FETCH_BYTES)))

    def _open(self, n_bytes: int) -> None:
        # The queue's limit in bytes overlooks keys and headers, so its limit in records follows the window too.
        n_records = min(1 + n_bytes**2 // 2**22, _MOST_QUEUED_RECORDS)
        limits = {"fetch.max.bytes": max(n_bytes, _LEAST_FETCH_BYTES), "queued.min.messages": n_records}
        for name, value in limits.items():
            if name not in self._given:
                self._fetcher.adjust(name, value)


class Inbox:
    def __init__(self, connection: Connection, group: str, fetch_wait: float) -> None:
        self._brokers = connection.brokers

        def make_consumer(plugin: str) -> Consumer:
            plugins = ";".join(filter(None, [plugin, connection.properties.get(_PLUGINS)]))
            plugged = replace(
                connection, brokers=self._brokers, properties={**connection.properties, _PLUGINS: plugins}
            )
            tuning = TUNING | {"fetch.wait.max.ms": int(1000 * fetch_wait)}
            if "message.max.bytes" in connection.properties:  # librdkafka refuses less, and finds a size by itself
                del tuning["fetch.max.bytes"]
            return plugged.consumer(tuning, **READING, **{"group.id": group})

        self._make_consumer, self._fetcher = make_consumer, Fetcher(make_consumer)
        self._connection, self._window = connection, _Window(self._fetcher, connection)
        self._helper = ThreadPoolExecutor(1, "zoomsvd-fetch")
        self._waiting: deque[Stretch] = deque()
        self._n_waiting_bytes = self._n_given_bytes = 0
        self._batch_bytes = BATCH_BYTES
        self.is_busy = False
        self._rest_until = 0.0

    def start(self, source: InputPartition, offset: int) -> None:
        self._fetcher.start(source.topic, source.partition, offset)

    def stop(self, source: InputPartition) -> None:
        """Also drops what has been fetched of it."""
        self._fetcher.stop(source.topic, source.partition)
        self._waiting = deque(each for each in self._waiting if (each.topic, each.partition) != source[:2])
        self._n_waiting_bytes = sum(map(_size, self._waiting))

    def renew(self, brokers: str) -> None:
        """Takes a new client, which knows only these brokers. Every partition must have been stopped."""
        self._brokers = brokers
        old, self._fetcher = self._fetcher, Fetcher(self._make_consumer)
        self._window = _Window(self._fetcher, self._connection)
        old.close()

    def high(self, source: InputPartition) -> int:
        """Where the log ended at the last fetch."""
        partition = TopicPartition(source.topic, source.partition)
        return self._fetcher.consumer.get_watermark_offsets(partition, cached=True)[1]

    def fit(self, n_streams: int) -> None:
        """After a commit that wrote to so many streams, sizes the next batch and the next fetches."""
        self._window.follow(self._n_given_bytes + self._n_waiting_bytes)
        self._n_given_bytes = 0
        self._batch_bytes = max(BATCH_BYTES, min(n_streams * _BYTES_A_STREAM, _MOST_BATCH_BYTES))

    def batch(self, timeout: float, has_enough: Callable[[], bool]) -> Iterator[Stretch]:
        """Waits up to `timeout` seconds for the first stretch. Partitions may be stopped along the way."""
        if (event := self._fetcher.consumer.poll(0)) is not None:  # which also serves the log and logins
            yield Stretch("", -1, Records(), 0, 0, -1, event.error())
        if not self.is_busy and (rest := self._rest_until - time.monotonic()) > 0:
            time.sleep(rest)
        n_bytes, self.is_busy = 0, False
        busy_until = time.monotonic() + _BUSY_SECONDS
        while n_bytes < self._batch_bytes:
            if not self._waiting:
                is_worth_waiting = self.is_busy and time.monotonic() < busy_until and not has_enough()
                if not self._fetch(_BUSY_SECONDS / 5 if is_worth_waiting else timeout):
                    return
            stretch, timeout = self._waiting.popleft(), 0
            n_bytes += _size(stretch)
            self._n_waiting_bytes -= _size(stretch)
            self._n_given_bytes += _size(stretch)
            self.is_busy = n_bytes >= _BUSY_BYTES
            self._rest_until = time.monotonic() + _TRICKLE_SECONDS
            yield stretch

    @contextmanager
    def filling(self) -> Iterator[None]:
        """After a busy batch, fetches the next on another thread for the length of the block."""
        if not self.is_busy:
            yield
            return
        done = Event()
        job = self._helper.submit(self._fill, done)
        try:
            yield
        finally:
            done.set()
            job.result()

    def close(self) -> None:
        self._helper.shutdown()
        self._fetcher.close()

    def _fill(self, done: Event) -> None:
        while self._n_waiting_bytes < self._batch_bytes and not done.is_set():
            self._fetch(_GLANCE_SECONDS)

    def _fetch(self, timeout: float) -> bool:
        stretches = self._fetcher.fetch(timeout)
        self._waiting += stretches
        self._n_waiting_bytes += sum(map(_size, stretches))
        return bool(stretches)


def _size(stretch: Stretch) -> int:
    return stretch.n_bytes + _BYTES_A_RECORD * len(stretch.records)

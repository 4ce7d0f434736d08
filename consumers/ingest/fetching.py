"""The ingester's Kafka consumer: it fetches partitions from given offsets, outside any consumer group."""

from dataclasses import replace

from confluent_kafka import Consumer, TopicPartition

from ..._ext.kafka.batch import RecordBatch
from ..._ext.kafka.native_fetch import FetchResult, NativeFetcher
from ...kafka.connection import BULK, QUIET, Connection
from ...kafka.metadata import READING
from ...storage.offsets import InputPartition

_MIN_FETCH_BYTES, _MAX_FETCH_BYTES = 4 * 2**10, 16 * 2**20
_UNPACKED_FETCH_BYTES = 64 * 2**20
_MAX_QUEUED_RECORDS = 100_000

TUNING = {
    "check.crcs": True,  # a broker serves what its disk gives it, unchecked
    "fetch.queue.backoff.ms": 5,
    "queued.max.messages.kbytes": 32 * 1024,
    "fetch.max.bytes": _MAX_FETCH_BYTES,
    "fetch.message.max.bytes": 4 * 2**20,
    **QUIET,
    **BULK,
}
_PLUGINS = "plugin.library.paths"


class PartitionConsumer:
    """For one thread at a time. tests/ingest/test_contract.py holds this and its in-memory double to one contract."""

    def __init__(self, connection: Connection, group: str, fetch_wait: float) -> None:
        self._connection, self._group = connection, group
        self._n_received = self._n_unpacked = 0.0  # recent bytes: each commit halves what came before
        self._tuning = TUNING | {"fetch.wait.max.ms": int(1000 * fetch_wait)}
        if "message.max.bytes" in connection.properties:  # librdkafka refuses less, and finds a size by itself
            del self._tuning["fetch.max.bytes"]
        self._connect(connection.brokers)

    def start(self, partition: InputPartition, offset: int) -> None:
        self._fetcher.start(partition.topic, partition.partition, offset)

    def stop(self, partition: InputPartition) -> None:
        """Stop a partition that was started. No later `fetch` gives anything that was on its way."""
        self._fetcher.stop(partition.topic, partition.partition)

    def fetch(self, timeout: float) -> list[FetchResult]:
        """What has arrived, in each partition's order, after waiting up to `timeout` seconds for anything at all.

        Reaching a log's end gives the error _PARTITION_EOF, and an offset outside the log _AUTO_OFFSET_RESET.
        """
        return self._fetcher.fetch(timeout)

    def poll_errors(self) -> list[FetchResult]:
        """Errors that belong to no partition. Call it often: it also serves librdkafka's log and logins."""
        event = self._fetcher.consumer.poll(0)
        return [] if event is None else [FetchResult("", -1, RecordBatch(), 0, 0, -1, event.error())]

    def high(self, partition: InputPartition) -> int:
        """Where a started partition's log ended at the last fetch. This does not ask the broker."""
        place = TopicPartition(partition.topic, partition.partition)
        return self._fetcher.consumer.get_watermark_offsets(place, cached=True)[1]

    def resize_fetches(self, n_unpacked: int) -> None:
        """Set how much one fetch asks for. Call it after a commit, with the bytes that were fetched for it, unpacked.

        librdkafka unpacks a whole response at once, and zstd can pack 30,000 to 1, so only a small fetch is sure to fit
        in memory. Fetches start small, and grow only with traffic that has been committed and that unpacked modestly.
        """
        self._n_received = self._n_received / 2 + self._fetcher.take_received()
        self._n_unpacked = self._n_unpacked / 2 + n_unpacked
        safe = _UNPACKED_FETCH_BYTES * self._n_received / max(self._n_unpacked, 1)
        self._limit_fetches(int(min(4 * self._n_received, safe, _MAX_FETCH_BYTES)))

    def reconnect(self, brokers: str) -> None:
        """Replace the client with one that knows only these brokers. Every partition must have been stopped."""
        old = self._fetcher
        self._connect(brokers)
        old.close()

    def close(self) -> None:
        self._fetcher.close()

    def _connect(self, brokers: str) -> None:
        def make_consumer(plugin: str) -> Consumer:
            given = self._connection.properties
            plugins = ";".join(filter(None, [plugin, given.get(_PLUGINS)]))
            connection = replace(self._connection, brokers=brokers, properties={**given, _PLUGINS: plugins})
            return connection.consumer(self._tuning, **READING, **{"group.id": self._group})

        self._fetcher = NativeFetcher(make_consumer)
        self._n_received = self._n_unpacked = 0.0
        self._limit_fetches(0)

    def _limit_fetches(self, n_bytes: int) -> None:
        # The queue's limit in bytes overlooks keys and headers, so its limit in records follows the fetch size too.
        n_records = min(1 + n_bytes**2 // 2**22, _MAX_QUEUED_RECORDS)
        limits = {"fetch.max.bytes": max(n_bytes, _MIN_FETCH_BYTES), "queued.min.messages": n_records}
        for name, value in limits.items():
            if name not in self._connection.properties:
                self._fetcher.adjust(name, value)

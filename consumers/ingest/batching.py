"""Groups what the consumer fetches into batches of a size that is worth a commit."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event

from ..._ext.kafka.batch import RecordBatch
from ..._ext.kafka.native_fetch import FetchResult
from ...storage.offsets import InputPartition
from ..runtime.clock import SystemClock
from .fetching import PartitionConsumer

# A commit has a cost for each stream in it, so a backlog of many streams is taken in larger batches.
# Rows take at most 16 times their messages' bytes, and usually about as many.
BATCH_BYTES = 8 * 2**20
_BYTES_PER_STREAM = 48 * 2**10
_BYTES_PER_GRID = 320 * 2**10  # more, for a stream that has an interval or counters
_MAX_BATCH_BYTES = 64 * 2**20
# Past that limit a batch grows only by this much for each stream, which is less than the stream's own page in a commit.
_EXTRA_BYTES_PER_STREAM = 2 * 2**10
_MAX_PREPARED_BYTES = 96 * 2**20  # a larger batch is not decoded ahead, as two would take too much memory
_BYTES_PER_RECORD = 128  # the memory that decoding a record takes, besides its own bytes
# A batch that has this many bytes is a busy one, and worth a short wait for more.
_BUSY_BYTES = 2**18
_BUSY_SECONDS = 0.1
# Small batches are at least this far apart, so that a trickle does not sync the disk for every message.
_TRICKLE_SECONDS = 0.01
_PREFETCH_POLL_SECONDS = 0.005


class Batcher:
    """Queues fetch results between the consumer and the commits. Each is one partition's records, or an event."""

    def __init__(self, consumer: PartitionConsumer, clock: SystemClock) -> None:
        self._consumer, self._clock = consumer, clock
        self._prefetcher = ThreadPoolExecutor(1, "zoomsvd-fetch")
        self._queue: deque[FetchResult] = deque()
        self._n_queued_bytes = self._n_given_bytes = 0
        self._batch_bytes, self._next_small_batch_at = BATCH_BYTES, 0.0
        self._n_prepared_bytes = 0  # of the next batch, if `prefetching` has settled where that ends
        self.is_busy = False  # whether the last batch was a busy one

    def batch(self, timeout: float, has_enough: Callable[[], bool]) -> Iterator[FetchResult]:
        """Yield the next batch, waiting up to `timeout` seconds for its first result.

        A busy batch waits briefly for more, unless `has_enough()`. The caller may `discard` between results.
        """
        yield from self._consumer.poll_errors()
        clock = self._clock
        if not self.is_busy and (pause := self._next_small_batch_at - clock.monotonic()) > 0:
            clock.sleep(pause)
        n_bytes, self.is_busy = 0, False
        busy_until = clock.monotonic() + _BUSY_SECONDS
        limit, self._n_prepared_bytes = self._n_prepared_bytes or self._batch_bytes, 0
        while n_bytes < limit:
            if not self._queue:
                is_worth_waiting = self.is_busy and clock.monotonic() < busy_until and not has_enough()
                if not self._fetch(_BUSY_SECONDS / 5 if is_worth_waiting else timeout):
                    return
            result, timeout = self._queue.popleft(), 0
            n_bytes += _size(result)
            self._n_queued_bytes -= _size(result)
            self._n_given_bytes += _size(result)
            self.is_busy = n_bytes >= _BUSY_BYTES
            self._next_small_batch_at = clock.monotonic() + _TRICKLE_SECONDS
            yield result

    def discard(self, partition: InputPartition) -> None:
        """Drop what is queued of a partition."""
        self._queue = deque(each for each in self._queue if (each.topic, each.partition) != partition[:2])
        self._n_queued_bytes = sum(map(_size, self._queue))

    def resize(self, n_streams: int, n_grids: int = 0) -> None:
        """Size the next batch and the next fetches, after a commit that wrote to so many streams, and grids."""
        self._consumer.resize_fetches(self._n_given_bytes + self._n_queued_bytes)
        self._n_given_bytes = 0
        wanted = n_streams * _BYTES_PER_STREAM + n_grids * _BYTES_PER_GRID
        most = _MAX_BATCH_BYTES + n_streams * _EXTRA_BYTES_PER_STREAM
        self._batch_bytes = max(BATCH_BYTES, min(wanted, most))

    @contextmanager
    def prefetching(self, prepare: Callable[[list[RecordBatch]], None]) -> Iterator[None]:
        """After a busy batch, fetch the next on another thread. Within the block, nothing may use the consumer.

        If a whole batch arrives in time, that thread gives its records to `prepare`.
        """
        if not self.is_busy:
            yield
            return
        done = Event()
        job = self._prefetcher.submit(self._prefetch, done, prepare)
        try:
            yield
        finally:
            done.set()
            job.result()

    def close(self) -> None:
        self._prefetcher.shutdown()
        self._consumer.close()

    def _prefetch(self, done: Event, prepare: Callable[[list[RecordBatch]], None]) -> None:
        while self._n_queued_bytes < self._batch_bytes and not done.is_set():
            self._fetch(_PREFETCH_POLL_SECONDS)
        # The next batch has been prepared already if the one in hand is being retried, or takes several commits.
        if done.is_set() or self._n_prepared_bytes or self._batch_bytes > _MAX_PREPARED_BYTES:
            return
        batch = []
        for result in self._queue:
            if self._n_prepared_bytes < self._batch_bytes:
                batch.append(result.records)
                self._n_prepared_bytes += _size(result)
        prepare(batch)

    def _fetch(self, timeout: float) -> bool:
        results = self._consumer.fetch(timeout)
        self._queue += results
        self._n_queued_bytes += sum(map(_size, results))
        return bool(results)


def _size(result: FetchResult) -> int:
    return result.n_bytes + _BYTES_PER_RECORD * len(result.records)

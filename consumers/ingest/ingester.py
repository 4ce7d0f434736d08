"""The ingest loop: read a batch, commit it, and repeat. commit.py has the steps of a commit."""

import gc
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from os import PathLike
from threading import Event
from typing import Any

from ...errors import BadRequestError, NotReadyError, StoreFullError
from ...kafka.connection import Connection
from ...kafka.metadata import KafkaMetadata
from ...kafka.topics import ensure_topics, wait_for_topics
from ...storage.database import Transactional
from ...store import Store
from ..runtime import metrics
from ..runtime.clock import SYSTEM_CLOCK, SystemClock
from ..runtime.notices import WaitLog
from .apply import CommitResult, Totals
from .birth_search import BirthSearch
from .commit import Committer, LocalCommitter
from .dead_letters import RejectionLog
from .fetching import PartitionConsumer
from .mapping import DEFAULT_MAPPING, MessageMapping
from .reader import BatchReader, Selection
from .rereading import Rereader
from .splitting import BatchSplitter

_POLL_SECONDS = 0.2  # how long a stop can go unnoticed
_RETRY_SECONDS = 1.0
_LAG_SECONDS = 1.0
_LOST = "lost offsets %d to %d of %s: Kafka deleted them before this store read them"

log = logging.getLogger("zoomsvd")


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Pause the garbage collector, which would walk a batch's thousands of objects again and again, for nothing."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


class Ingester:
    """Moves messages from Kafka into a store, one batch for each `step`.

    Any number of these may feed one store from the same topics: the store's offsets decide what is new. The consumer,
    the metadata client and the committer are made from `connection`, unless they are given; so is the reader that
    searches for Sparkplug's births. `close` closes them.
    """

    def __init__(
        self,
        connection: Connection,
        wanted: Selection,
        database: Transactional,
        stop: Event,
        *,
        mapping: MessageMapping = DEFAULT_MAPPING,
        consumer: PartitionConsumer | None = None,
        metadata: KafkaMetadata | None = None,
        committer: Committer | None = None,
        open_rereader: Callable[[], Rereader] | None = None,
        clock: SystemClock = SYSTEM_CLOCK,
    ) -> None:
        self._stop, self._clock = stop, clock
        metadata = metadata or KafkaMetadata(connection, stop)
        self._committer = committer or LocalCommitter(
            connection, database, mapping, stop, clock, live=not wanted.bounded
        )
        self._splitter, self.group = BatchSplitter(self._committer), self._committer.group
        # Kafka answers a waiting fetch as soon as a message comes; librdkafka's mock, only when the wait is over.
        fetch_wait = 0.01 if metadata.is_mock or wanted.bounded else 0.5
        consumer = consumer or PartitionConsumer(connection, self.group, fetch_wait)
        self.reader = BatchReader(wanted, database, consumer, metadata, clock)
        open_rereader = open_rereader or partial(Rereader, connection, metadata=metadata, clock=clock)
        # In a cluster all of a device's messages must be in one partition, so its births come before its data.
        self._births = None if committer else BirthSearch(database, mapping, metadata, open_rereader, clock)
        self._rejection_log, self._wait_log = RejectionLog(connection.dead_topic, clock), WaitLog(clock)
        self.totals, self._lag_due = Totals(), 0.0
        self.lag: dict[str, int] = {}  # by topic, at most a second old

    @_collector_paused()
    def step(self, timeout: float = _POLL_SECONDS) -> None:
        """Read a batch, waiting up to `timeout` seconds for its first message, and make one commit.

        If Kafka, the disk or the schema registry refuses, this logs why, pauses for a second and keeps the batch for
        the next step. A batch that is too costly for one commit takes several steps.
        """
        if self._clock.monotonic() >= self._lag_due:
            self.lag, self._lag_due = self.reader.lag(), self._clock.monotonic() + _LAG_SECONDS
        try:
            spans = self.reader.read(timeout)
            if self._births and not self._births.catch_up(spans):
                return
            began, lookahead = self._clock.monotonic(), self._committer.lookahead
            lookahead.advance()
            with self.reader.batcher.prefetching(partial(lookahead.prepare, now=self._clock.time_ns())):
                result = self._splitter.commit(spans)
        except (NotReadyError, StoreFullError) as error:
            if not self._stop.is_set():
                self._wait_log.warn(str(error))
                self._clock.wait(self._stop, _RETRY_SECONDS)
            return
        self._wait_log.all_clear()
        self._rejection_log.add(result.rejections)
        if spans:
            metrics.COMMIT_SECONDS.observe(self._clock.monotonic() - began)
            if self._splitter.is_done:
                result.totals = result.totals.plus(self.reader.mark_committed(result))
            self._report(result)

    def close(self) -> None:
        self._rejection_log.flush()
        self._committer.close()
        if self._births:
            self._births.close()
        self.reader.batcher.close()

    def _report(self, result: CommitResult) -> None:
        """Add a commit to the totals and the metrics, and log the offsets that it found lost."""
        self.totals = self.totals.plus(result.totals)
        for name, counter in metrics.INGESTED.items():
            counter.inc(getattr(result.totals, name))
        for rejection in result.rejections:
            metrics.REJECTED.labels(rejection.error.code).inc()
        for partition, start, end in result.losses:
            log.error(_LOST, start, end - 1, partition)


def check_topics(connection: Connection, topics: Sequence[str]) -> None:
    """Refuse an empty list, and the topics that the ingester itself writes to."""
    if not topics:
        raise BadRequestError("name at least one topic to read")
    for own in (connection.dead_topic, connection.alerts_topic):
        if own in topics:
            raise BadRequestError(f"{own} cannot be read: the ingester writes to it, and would feed on itself for ever")


@contextmanager
def open_ingester(
    connection: Connection, wanted: Selection, store_path: str | PathLike[str], stop: Event, **options: Any
) -> Iterator[Ingester | None]:
    """Open the store, and wait for the broker and the topics. Gives None if `stop` is set first.

    The options are those of `Ingester`.
    """
    topics = wanted.topics
    check_topics(connection, topics)
    with Store(store_path) as store:
        while ensure_topics(connection, [connection.dead_topic], stop) and wait_for_topics(connection, topics, stop):
            try:
                ingester = Ingester(connection, wanted, store._database, stop, **options)
            except NotReadyError:  # the broker went away again
                continue
            with closing(ingester):
                yield ingester
            return
        yield None


def run_ingester(
    connection: Connection,
    topics: Sequence[str],
    store_path: str | PathLike[str],
    stop: Event,
    since: int | None = None,
    **options: Any,
) -> None:
    """Ingest until `stop` is set. `since` is a Kafka timestamp, in nanoseconds; the options are those of `Ingester`."""
    with open_ingester(connection, Selection(topics, since=since), store_path, stop, **options) as ingester:
        if ingester is None:
            return
        log.info("ingesting %s into %s, as the group %s", ", ".join(topics), store_path, ingester.group)
        while not stop.is_set():
            metrics.heartbeat("ingester")
            metrics.lagging(ingester.lag)
            ingester.step()
        totals = ingester.totals
        log.info("stopped after %d rows from %d messages, %d rejected", totals.rows, totals.messages, totals.rejected)

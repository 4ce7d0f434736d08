"""The ingester: reads a batch, confirms its dead letters, and commits its rows with their offsets."""

import gc
import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from os import PathLike
from threading import Event
from typing import Any

from ...errors import BadRequestError, NotReadyError, StoreFullError
from ...kafka.connection import Connection
from ...kafka.metadata import KafkaMetadata
from ...kafka.topics import ensure_topics, wait_for_topics
from ...storage.database import Database
from ...store import Store
from ..runtime import metrics
from ..runtime.notices import WaitLog
from .apply import CommitResult, Totals
from .commit import Committer, LocalCommitter
from .dead_letters import RejectionLog
from .feed import Feed
from .formats import DEFAULT_MAPPING, MessageMapping
from .portions import Portions

_POLL_SECONDS = 0.2  # how long a stop can go unnoticed
_RETRY_SECONDS = 1.0
_LAG_SECONDS = 1.0

log = logging.getLogger("zoomsvd")


@contextmanager
def _collector_paused() -> Iterator[None]:
    """A batch is many thousands of objects with no cycles, which the collector would walk again and again."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


class Ingester:
    """Any number of these may feed one store from the same topics: the store's offsets decide what is new.

    Given a `partition`, it reads only that one of each topic.
    """

    def __init__(
        self,
        connection: Connection,
        topics: Sequence[str],
        database: Database,
        stop: Event,
        *,
        mapping: MessageMapping = DEFAULT_MAPPING,
        since: int | None = None,
        until: int | None = None,
        bounded: bool = False,
        partition: int | None = None,
        committer: Committer | None = None,
    ) -> None:
        self._stop = stop
        catalog = KafkaMetadata(connection, stop, partition)
        self._committer = committer or LocalCommitter(connection, database, mapping, stop, not bounded)
        self._portions = Portions(self._committer)
        self.group = self._committer.group
        self._rejection_log = RejectionLog(connection.dead_topic)
        self._wait_log = WaitLog()
        self.totals = Totals()
        self.lag: dict[str, int] = {}  # by topic, as of the last second
        self._lag_due = 0.0
        self.feed = Feed(
            connection, topics, database, catalog, group=self.group, since=since, until=until, bounded=bounded
        )

    @_collector_paused()
    def step(self, timeout: float = _POLL_SECONDS) -> None:
        """Commits at most one batch. If Kafka or the disk will not have it, says so and keeps it for the next step."""
        if time.monotonic() >= self._lag_due:
            self.lag = self.feed.lag()
            self._lag_due = time.monotonic() + _LAG_SECONDS
        try:
            spans = self.feed.read(timeout)
            began = time.monotonic()
            with self.feed.reading_ahead():
                result = self._portions.commit(spans)
        except (NotReadyError, StoreFullError) as error:
            if not self._stop.is_set():
                self._wait_log.warn(str(error))
                self._stop.wait(_RETRY_SECONDS)
            return
        self._wait_log.all_clear()
        self._rejection_log.add(result.rejections)
        if spans:
            seconds = time.monotonic() - began
            if self._portions.is_done:
                result.totals = result.totals.plus(self.feed.stored(result))
            self._account(result, seconds)

    def close(self) -> None:
        self._rejection_log.flush()
        self._committer.close()
        self.feed.close()

    def _account(self, result: CommitResult, seconds: float) -> None:
        added = result.totals
        self.totals = self.totals.plus(added)
        metrics.committed(
            seconds,
            messages=added.messages,
            rows=added.rows,
            skipped_fields=added.skipped_fields,
            lost=added.lost,
            errors=[rejection.error for rejection in result.rejections],
        )
        for source, start, end in result.losses:
            log.error(
                "lost offsets %d to %d of %s: Kafka deleted them before this store read them", start, end - 1, source
            )


def check_topics(connection: Connection, topics: Sequence[str]) -> None:
    if not topics:
        raise BadRequestError("name at least one topic to read")
    for own in (connection.dead_topic, connection.alerts_topic):
        if own in topics:
            raise BadRequestError(f"{own} cannot be read: the ingester writes to it, and would feed on itself for ever")


@contextmanager
def open_ingester(
    connection: Connection, topics: Sequence[str], store_path: str | PathLike[str], stop: Event, **options: Any
) -> Iterator[Ingester | None]:
    """Waits for the broker and the topics. Gives None if `stop` is set first."""
    check_topics(connection, topics)
    with Store(store_path) as store:
        while ensure_topics(connection, [connection.dead_topic], stop) and wait_for_topics(connection, topics, stop):
            try:
                ingester = Ingester(connection, topics, store._database, stop, **options)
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
    *,
    mapping: MessageMapping = DEFAULT_MAPPING,
    since: int | None = None,
) -> None:
    """Ingests until `stop` is set. `since` is a Kafka timestamp, in nanoseconds."""
    with open_ingester(connection, topics, store_path, stop, mapping=mapping, since=since) as ingester:
        if ingester is None:
            return
        log.info("ingesting %s into %s, as the group %s", ", ".join(topics), store_path, ingester.group)
        while not stop.is_set():
            metrics.heartbeat("ingester")
            metrics.lagging(ingester.lag)
            ingester.step()
        totals = ingester.totals
        log.info("stopped after %d rows from %d messages, %d rejected", totals.rows, totals.messages, totals.rejected)

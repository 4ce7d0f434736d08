"""The ingester: reads a batch, confirms its dead letters, and commits its rows with their offsets."""

import gc
import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from os import PathLike
from threading import Event
from typing import Any

from ..errors import BadRequestError, NotReadyError, StoreFullError
from ..kafka.settings import Connection
from ..kafka.topics import ensure_topics, wait_for_topics
from ..limits import MAX_FUTURE_NANOSECONDS
from ..storage.database import Database
from ..storage.records import Transaction
from ..store import Store
from .apply import Outcome, Rejection, Span, Totals, apply_spans
from .catalog import Catalog
from .dead_letters import DeadLetters
from .feed import Feed
from .group_offsets import GroupOffsets
from .intake import PLAIN, Intake
from .notices import RejectionLog, Reminders

_POLL_SECONDS = 0.2  # how long a stop can go unnoticed
_RETRY_SECONDS = 1.0

log = logging.getLogger("zoomsvd")


class _UnsentError(Exception):
    """Gives up a transaction that would pass over these messages before the dead-letter topic has them."""

    def __init__(self, rejections: list[Rejection]) -> None:
        self.rejections = rejections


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
    """Any number of these may feed one store from the same topics: the store's offsets decide what is new."""

    def __init__(
        self,
        connection: Connection,
        topics: Sequence[str],
        database: Database,
        stop: Event,
        *,
        intake: Intake = PLAIN,
        since: int | None = None,
        until: int | None = None,
        bounded: bool = False,
    ) -> None:
        self._database, self._stop, self._intake = database, stop, intake
        self.group = f"{connection.prefix}.ingest.{database.store_id}"
        catalog = Catalog(connection, stop)
        self._dead_letters = DeadLetters(connection, stop)
        self._group_offsets = GroupOffsets(catalog.admin, self.group)
        self._rejection_log = RejectionLog(connection.dead_topic)
        self._reminders = Reminders()
        self._totals = Totals()
        self.feed = Feed(
            connection, topics, database, catalog, group=self.group, since=since, until=until, bounded=bounded
        )

    @property
    def totals(self) -> Totals:
        return self._totals.plus(Totals(skipped=self.feed.n_jumped))

    @_collector_paused()
    def step(self, timeout: float = _POLL_SECONDS) -> None:
        """Commits at most one batch. If Kafka or the disk will not have it, says so and keeps it for the next step."""
        try:
            spans = self.feed.read(timeout)
            outcome = self._commit(spans) if spans else Outcome()
        except (NotReadyError, StoreFullError) as error:
            if not self._stop.is_set():
                self._reminders.warn(str(error))
                self._stop.wait(_RETRY_SECONDS)
            return
        self._reminders.all_clear()
        self._totals = self._totals.plus(outcome.totals)
        self.feed.stored(outcome.progress)
        self._group_offsets.update(outcome.progress.values())
        self._rejection_log.add(outcome.rejections)
        for source, start, end in outcome.losses:
            log.error(
                "lost offsets %d to %d of %s: Kafka deleted them before this store read them", start, end - 1, source
            )

    def close(self) -> None:
        self._rejection_log.flush()
        self._group_offsets.close()
        self.feed.close()

    def _commit(self, spans: list[Span]) -> Outcome:
        horizon = time.time_ns() + MAX_FUTURE_NANOSECONDS

        def vet(rejections: list[Rejection]) -> None:
            if unsent := self._dead_letters.unsent(rejections):
                raise _UnsentError(unsent)

        def work(transaction: Transaction) -> Outcome:
            return apply_spans(transaction, spans, intake=self._intake, horizon=horizon, vet=vet)

        while True:
            try:
                outcome = self._database.write(work)
            except _UnsentError as error:
                unsent = error.rejections
            else:
                self._dead_letters.forget()
                return outcome
            self._dead_letters.send(unsent)  # outside the transaction, so that Kafka never holds up other writers


@contextmanager
def open_ingester(
    connection: Connection, topics: Sequence[str], store_path: str | PathLike[str], stop: Event, **options: Any
) -> Iterator[Ingester | None]:
    """Waits for the broker and the topics. Gives None if `stop` is set first."""
    if not topics:
        raise BadRequestError("name at least one topic to read")
    if connection.dead_topic in topics:
        raise BadRequestError(
            f"{connection.dead_topic} cannot be read: its messages would be rejected into it for ever"
        )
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
    intake: Intake = PLAIN,
    since: int | None = None,
) -> None:
    """Ingests until `stop` is set. `since` is a Kafka timestamp, in nanoseconds."""
    with open_ingester(connection, topics, store_path, stop, intake=intake, since=since) as ingester:
        if ingester is None:
            return
        log.info("ingesting %s into %s, as the group %s", ", ".join(topics), store_path, ingester.group)
        while not stop.is_set():
            ingester.step()
        totals = ingester.totals
        log.info("stopped after %d rows from %d messages, %d rejected", totals.rows, totals.messages, totals.rejected)

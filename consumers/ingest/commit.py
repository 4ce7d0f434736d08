"""Commits a batch to a store on this machine, and sends to Kafka what must go before and after."""

import time
from contextlib import suppress
from threading import Event
from typing import Protocol

from ...errors import StoreFullError
from ...kafka.connection import Connection
from ...limits import MAX_FUTURE_NANOSECONDS
from ...storage.database import Database
from ...storage.transaction import Transaction
from .alerts import AlertSender
from .apply import CommitResult, OffsetSpan, Rejection, apply_spans
from .dead_letters import DeadLetters
from .formats import MessageMapping
from .group_offsets import GroupOffsets


class Committer(Protocol):
    group: str  # where lag dashboards find the positions

    def commit(self, spans: list[OffsetSpan]) -> CommitResult:
        """Called on every step, also with no spans. After NotReadyError or StoreFullError the same spans come again."""

    def close(self) -> None: ...


class _UnsentError(Exception):
    """Gives up a transaction that would pass over these messages before the dead-letter topic has them."""

    def __init__(self, rejections: list[Rejection]) -> None:
        self.rejections = rejections


class LocalCommitter:
    """Dead letters first, then rows and offsets in one transaction, then alerts and the group's copy of the offsets."""

    def __init__(
        self, connection: Connection, database: Database, mapping: MessageMapping, stop: Event, live: bool
    ) -> None:
        self._database, self._mapping, self._live = database, mapping, live
        self.group = f"{connection.prefix}.ingest.{database.store_id}"
        self._dead_letters = DeadLetters(connection, stop)
        self._group_offsets = GroupOffsets(connection, self.group)
        self._alerts = AlertSender(connection)

    def commit(self, spans: list[OffsetSpan]) -> CommitResult:
        result = self._store(spans) if spans else CommitResult()
        self._group_offsets.update(result.progress.values())
        if self._live:
            with suppress(StoreFullError):  # the batch is committed, and the sender tries again by itself
                self._alerts.step(self._database)
        return result

    def close(self) -> None:
        self._group_offsets.close()
        with suppress(StoreFullError):
            self._alerts.close(self._database)

    def _store(self, spans: list[OffsetSpan]) -> CommitResult:
        horizon = time.time_ns() + MAX_FUTURE_NANOSECONDS

        def vet(rejections: list[Rejection]) -> None:
            if unsent := self._dead_letters.unsent(rejections):
                raise _UnsentError(unsent)

        def work(transaction: Transaction) -> CommitResult:
            return apply_spans(transaction, spans, mapping=self._mapping, horizon=horizon, vet=vet, live=self._live)

        while True:
            try:
                result = self._database.write(work)
            except _UnsentError as error:
                unsent = error.rejections
            else:
                self._dead_letters.forget()
                return result
            self._dead_letters.send(unsent)  # outside the transaction, so that Kafka never holds up other writers

"""The query worker: answers the request topic from a store."""

import logging
from collections.abc import Callable
from contextlib import closing, suppress
from os import PathLike
from threading import Event

from ...errors import BadRequestError
from ...kafka.connection import Connection
from ...protocol.backend import LocalBackend
from ...protocol.dispatch import Dispatcher
from ...protocol.tiers import TierThreads
from ...storage.database import Database
from ..runtime import metrics
from .replies import AbandonedError, ReplySender
from .requests import PendingRequest, request_feeds
from .responder import Reply, Responder

_POLL_SECONDS = 0.2

log = logging.getLogger("zoomsvd")


def run_worker(connection: Connection, store_path: str | PathLike[str], stop: Event) -> None:
    """Answer requests until `stop` is set. Those still unanswered then are left for the next worker."""
    with (
        closing(Database(store_path)) as database,
        closing(Worker(connection, Dispatcher(LocalBackend(database)))) as worker,
        closing(request_feeds(connection, stop)) as feeds,
    ):
        for feed in feeds:
            feed.follow(feed.partitions)
            log.info("answering requests on %s", connection.requests_topic)
            while not stop.is_set() and not feed.outdated:
                worker.step(feed.poll)


class Worker:
    """Answers requests on the tiers' threads, and sends the replies. A cluster's router and owners each have one."""

    def __init__(self, connection: Connection, dispatcher: Dispatcher) -> None:
        self._responder = Responder(dispatcher, connection.replies_topic)
        self._sender = ReplySender(connection)
        self._threads = TierThreads()

    def step(self, poll: Callable[[float], PendingRequest | None]) -> None:
        """Start on at most one request. `poll` gives the next one, waiting up to so many seconds."""
        metrics.heartbeat("worker")
        if self._threads.failure is not None:  # a request without a reply would hold back every later commit
            raise self._threads.failure
        if self._threads.wait_for_room(_POLL_SECONDS) and (pending := poll(_POLL_SECONDS)) is not None:
            self._submit(pending)

    def stop_replying(self) -> None:
        """From now on no reply is sent, so that every unanswered request is left for the next worker."""
        self._sender.abandon()

    def close(self) -> None:
        """Cancel the unanswered requests. Close the feed first, which gives them some time to finish."""
        self.stop_replying()  # first, so that no cancelled query is replied to
        self._responder.dispatcher.cancel()
        self._threads.close()
        self._sender.close()

    def _submit(self, pending: PendingRequest) -> None:
        def attempt(tier: int) -> int | None:
            outcome = self._responder.respond(pending.request, tier)
            if isinstance(outcome, int):
                return outcome
            self._send(pending, outcome)
            return None

        self._threads.submit(attempt, lambda busy: self._send(pending, self._responder.refuse(pending.request, busy)))

    def _send(self, pending: PendingRequest, reply: Reply) -> None:
        """Send the reply, and mark its request as answered. If its address is bad, send that error instead."""
        with suppress(AbandonedError):
            try:
                self._sender.send(reply)
            except BadRequestError as error:
                self._sender.send(self._responder.refuse(pending.request, error, on_default_topic=True))
            pending.mark_answered()

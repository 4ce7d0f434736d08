"""The query worker: answers the request topic from a store."""

import logging
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from os import PathLike
from threading import Event, Semaphore
from typing import Protocol

from ...errors import BadRequestError, NotReadyError
from ...kafka.connection import Connection
from ...store import Store
from ..runtime import metrics
from .replies import AbandonedError, ReplySender
from .requests import request_feeds
from .responder import LIGHT, Reply, Request, Responder

LIGHT_THREADS = 8
MAX_WAITING = 100  # in the medium tier, and again in the heavy one
_POLL_SECONDS = 0.2

log = logging.getLogger("zoomsvd")


def run_worker(connection: Connection, store_path: str | PathLike[str], stop: Event) -> None:
    """Answer requests until `stop` is set. Those still unanswered then are left for the next worker."""
    with (
        Store(store_path) as store,
        closing(ReplySender(connection)) as sender,
        closing(Dispatcher(Responder(store, connection.replies_topic), sender)) as dispatcher,
        closing(request_feeds(connection, stop)) as feeds,
    ):
        for feed in feeds:
            for partition in range(feed.layout.partitions):
                feed.add(partition)
            log.info("answering requests on %s", connection.requests_topic)
            while not stop.is_set() and not feed.outdated:
                dispatcher.step(feed)


class Requests(Protocol):
    def poll(self, timeout: float) -> tuple[Request, Callable[[], None]] | None: ...


class Dispatcher:
    """Tries every request as a light one, side by side. Medium and heavy ones take turns, which bounds the memory."""

    def __init__(self, responder: Responder, sender: ReplySender) -> None:
        self._responder = responder
        self._sender = sender
        # Both lists are by tier.
        self._threads = [
            ThreadPoolExecutor(LIGHT_THREADS, "zoomsvd-light"),
            ThreadPoolExecutor(1, "zoomsvd-medium"),
            ThreadPoolExecutor(1, "zoomsvd-heavy"),
        ]
        self._room = [Semaphore(LIGHT_THREADS), Semaphore(MAX_WAITING), Semaphore(MAX_WAITING)]
        self._failure: BaseException | None = None

    def step(self, feed: Requests) -> None:
        """Start on at most one request."""
        metrics.heartbeat("worker")
        if self._failure is not None:
            raise self._failure
        if not self._room[LIGHT].acquire(timeout=_POLL_SECONDS):
            return
        if (polled := feed.poll(_POLL_SECONDS)) is None:
            self._room[LIGHT].release()
        else:
            self._submit(LIGHT, *polled)

    def close(self) -> None:
        """Cancels the unanswered requests, for the next worker. Close the feed first, which gives them some time."""
        self._sender.give_up_after(0)  # first, so that no cancelled query is replied to
        self._responder.cancel()
        for threads in self._threads:  # from light to heavy, the way that requests move
            threads.shutdown(cancel_futures=True)

    def _submit(self, tier: int, request: Request, answered: Callable[[], None]) -> None:
        self._threads[tier].submit(self._answer, tier, request, answered).add_done_callback(self._note_failure)

    def _answer(self, tier: int, request: Request, answered: Callable[[], None]) -> None:
        try:
            outcome = self._responder.respond(request, tier)
            if isinstance(outcome, Reply):
                self._send(request, outcome, answered)
            elif self._room[outcome].acquire(blocking=False):
                self._submit(outcome, request, answered)
            else:
                busy = NotReadyError(f"{MAX_WAITING} large requests are waiting already; ask again later")
                self._send(request, self._responder.refuse(request, busy), answered)
        finally:
            self._room[tier].release()

    def _send(self, request: Request, reply: Reply, answered: Callable[[], None]) -> None:
        try:
            self._sender.send(reply)
        except BadRequestError as error:
            self._sender.send(self._responder.refuse_address(request, error))
        answered()

    def _note_failure(self, job: Future[None]) -> None:
        """A request that was lost would hold back every later commit, so the worker stops instead."""
        if not job.cancelled() and not isinstance(job.exception(), AbandonedError | None):
            self._failure = job.exception()

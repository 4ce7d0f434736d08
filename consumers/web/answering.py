"""Running requests as the worker does: in tiers by their cost, and only while someone waits for the answer."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar

from anyio import CapacityLimiter, to_thread
from starlette.requests import Request

from ...budget import UNLIMITED, Budget, Cost, OverBudgetError
from ...errors import NotReadyError
from ...protocol.backend import Backend, LocalBackend
from ...protocol.dispatch import LIGHT_REQUEST_BYTES, Answer, Dispatcher, refusal
from ...protocol.messages import pack_request, unpack_reply
from ...protocol.tiers import LIGHT, LIGHT_THREADS, MAX_WAITING
from ...queries.operation import Arguments, Operation

T = TypeVar("T")

_MOST_WAITING = (10 * MAX_WAITING, MAX_WAITING, MAX_WAITING)  # by tier
_CLIENT_CHECK_SECONDS = 0.1
_JOB_THREADS = 12
_CANCELLED = "the query was cancelled, as its client has gone or the server is stopping"
_REMOTE_THREADS = 64  # they only wait for a worker, which has tiers of its own
# A query within this runs on the event loop, since a thread would add half to its time.
_QUICK = Cost(work=0.004, memory=2**24, answer=2**15)


class Answerer:
    """Answers from one backend. Call it on the event loop."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._quick = Dispatcher(_QuickBackend(backend)) if isinstance(backend, LocalBackend) else None
        light_threads = LIGHT_THREADS if self._quick else _REMOTE_THREADS
        self._threads = [ThreadPoolExecutor(count, "zoomsvd-web") for count in (light_threads, 1, 1)]
        self._n_waiting = [0, 0, 0]
        self._job_threads = CapacityLimiter(_JOB_THREADS)  # apart from those that serve the page's files
        self._is_stopping = False

    async def answer(self, request: bytes, client: Request | None) -> Answer:
        """The reply to a request's bytes. The work is cancelled if the `client` disconnects."""
        is_short = len(request) <= LIGHT_REQUEST_BYTES
        if self._quick and is_short and isinstance(answer := self._quick.answer(request, LIGHT), Answer):
            return answer
        dispatcher = Dispatcher(self._backend)  # one for each request, so that each can be cancelled alone
        outcome: Answer | int = LIGHT
        while isinstance(outcome, int):  # the tier in which to try next
            tier = outcome
            if self._n_waiting[tier] >= _MOST_WAITING[tier]:
                return refusal(request, NotReadyError(f"{_MOST_WAITING[tier]} requests are waiting; ask again later"))
            self._n_waiting[tier] += 1
            work = asyncio.get_running_loop().run_in_executor(self._threads[tier], dispatcher.answer, request, tier)
            try:
                while not (await asyncio.wait([work], timeout=_CLIENT_CHECK_SECONDS))[0]:
                    if self._is_stopping or (client and await client.is_disconnected()):
                        return refusal(request, NotReadyError(_CANCELLED))
                outcome = work.result()
            finally:
                self._n_waiting[tier] -= 1
                if work.cancel():
                    dispatcher.cancel()
        return outcome

    async def ask(self, operation: Operation, arguments: Arguments, client: Request | None = None) -> Any:
        """An operation's result, as a `Client` gets it."""
        if self._is_stopping or (client and await client.is_disconnected()):
            raise NotReadyError(_CANCELLED)
        answer = await self.answer(pack_request({"op": operation.name, **arguments}), client)
        return unpack_reply(b"".join(answer.pieces), operation.result_type)

    async def run_job(self, job: Callable[[Backend], T], client: Request) -> T:
        """Run a job of many queries on a thread. Its next query raises once the client has disconnected."""
        backend = _JobBackend(self, client, asyncio.get_running_loop())
        return await to_thread.run_sync(job, backend, limiter=self._job_threads)

    def stop(self) -> None:
        """Cancel the requests that take long, now and later. Any thread may call it."""
        self._is_stopping = True

    def close(self) -> None:
        for threads in self._threads:
            threads.shutdown(cancel_futures=True)


class _QuickBackend:
    """Refuses, as over its budget, whatever would hold up the event loop. A write may have to wait for the ingester."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def run(self, operation: Operation, arguments: Arguments, budget: Budget = UNLIMITED) -> Any:
        if operation.writes:
            raise OverBudgetError(Cost(), _QUICK)
        return self._backend.run(operation, arguments, replace(budget, limit=_QUICK))


class _JobBackend:
    """Passes a thread's queries to the event loop, so that they take their turn with all others."""

    def __init__(self, answerer: Answerer, client: Request, loop: asyncio.AbstractEventLoop) -> None:
        self._answerer, self._client, self._loop = answerer, client, loop

    def run(self, operation: Operation, arguments: Arguments, budget: Budget = UNLIMITED) -> Any:
        asking = self._answerer.ask(operation, arguments, self._client)
        return asyncio.run_coroutine_threadsafe(asking, self._loop).result()

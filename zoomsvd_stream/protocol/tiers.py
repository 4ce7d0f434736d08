"""Tiers: requests run on separate threads by their cost, so that none waits for a much larger one."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from threading import Semaphore

from ..budget import Cost
from ..errors import NotReadyError
from ..limits import MAX_QUERY_MEMORY_BYTES, MAX_QUERY_SECONDS, MAX_REPLY_BYTES

LIGHT, MEDIUM, HEAVY = range(3)
# What a request may cost in each tier.
TIER_LIMITS = (
    Cost(work=0.1, memory=64 * 2**20, answer=4 * 2**20),
    Cost(work=5, memory=512 * 2**20, answer=64 * 2**20),
    Cost(MAX_QUERY_SECONDS, MAX_QUERY_MEMORY_BYTES, MAX_REPLY_BYTES),
)
LIGHT_THREADS = 8
MAX_WAITING = 100  # in the medium tier, and again in the heavy one

# Tries a request in the given tier. It returns None once it has replied, or else the higher tier to try.
Attempt = Callable[[int], int | None]
Refuse = Callable[[NotReadyError], None]


class TierThreads:
    """Light requests run side by side. Medium and heavy ones take turns, which bounds the memory."""

    def __init__(self) -> None:
        # Both lists are by tier.
        self._threads = [
            ThreadPoolExecutor(LIGHT_THREADS, "zoomsvd-light"),
            ThreadPoolExecutor(1, "zoomsvd-medium"),
            ThreadPoolExecutor(1, "zoomsvd-heavy"),
        ]
        self._room = [Semaphore(LIGHT_THREADS), Semaphore(MAX_WAITING), Semaphore(MAX_WAITING)]
        self.failure: BaseException | None = None  # what an attempt has raised; its request has had no reply

    def wait_for_room(self, timeout: float) -> bool:
        """Whether a light thread is free, after waiting up to `timeout` seconds for one."""
        if is_free := self._room[LIGHT].acquire(timeout=timeout):
            self._room[LIGHT].release()
        return is_free

    def submit(self, attempt: Attempt, refuse: Refuse, tier: int = LIGHT) -> None:
        """Start on a request, once a light thread is free. `refuse` is called if it needs a tier that is full."""
        if self._room[tier].acquire(blocking=tier == LIGHT):
            self._threads[tier].submit(self._run, attempt, refuse, tier)
        else:
            refuse(NotReadyError(f"{MAX_WAITING} large requests are waiting already; ask again later"))

    def close(self) -> None:
        """Drop the requests that are waiting, and wait for those that are running."""
        for threads in self._threads:  # from light to heavy, the way that requests move
            threads.shutdown(cancel_futures=True)

    def _run(self, attempt: Attempt, refuse: Refuse, tier: int) -> None:
        try:
            if (higher := attempt(tier)) is not None:
                self.submit(attempt, refuse, higher)
        except BaseException as error:
            self.failure = error
        finally:
            self._room[tier].release()

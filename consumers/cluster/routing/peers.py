"""Asking the owners of partitions, and waiting for what they say."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Event, Lock
from typing import Any, TypeVar

from ....budget import UNLIMITED, Budget, Cost, OverBudgetError
from ....errors import NotReadyError, RequestTimeoutError, TooLargeError
from ....kafka.envelope import MAX_WORK, Headers
from ....kafka.rpc import ChannelClosedError, RpcChannel
from ....limits import MAX_QUERY_SECONDS
from ....protocol.messages import pack_request, unpack_reply
from ..cluster_topics import ClusterNames

T = TypeVar("T")
R = TypeVar("R")

_TIMEOUT_SECONDS = 20.0  # a lost node's partitions have new owners sooner


class Peers:
    """Threads may share it."""

    def __init__(self, topics: ClusterNames) -> None:
        self._connection = topics.inner
        self._lock = Lock()
        self._closed = Event()
        self._line: RpcChannel | None = None
        self._n_reachable = 0

    def ask(
        self,
        partition: int,
        entries: Mapping[str, Any],
        result_type: Any,
        timeout: float = _TIMEOUT_SECONDS,
        budget: Budget = UNLIMITED,
    ) -> Any:
        """The owner keeps to the tier of `budget`, so that a light request here never waits in a heavy queue there."""
        budget.check_wanted()
        request, deadline = pack_request(entries), min(time.monotonic() + timeout, budget.deadline)
        can_grow = budget.limit.work < MAX_QUERY_SECONDS
        headers: Headers = {MAX_WORK: str(round(1000 * budget.limit.work))} if can_grow else {}
        line = dead = None
        while True:
            try:
                line = self._connect(deadline, dead)
                if partition >= self._n_reachable:
                    self._n_reachable = line.look_up_partitions(deadline)
                return unpack_reply(line.call(request, deadline, partition, headers), result_type)
            except ChannelClosedError:
                dead = line
            except TooLargeError:
                if can_grow:
                    raise OverBudgetError(Cost(), budget.limit) from None
                raise
            except RequestTimeoutError:
                budget.check_wanted()
                raise NotReadyError(f"no node answers for partition {partition}; is one running?") from None
            except Exception:
                if self._closed.is_set():
                    raise NotReadyError("the node is stopping") from None
                raise

    def tell(self, partition: int, op: str, result_type: Any, budget: Budget = UNLIMITED, **arguments: Any) -> Any:
        """One of the operations on a partition itself, which only nodes and `zoomsvd cluster` use."""
        return self.ask(partition, {"op": op, "partition": partition, **arguments}, result_type, budget=budget)

    def close(self) -> None:
        self._closed.set()
        with self._lock:
            if self._line is not None:
                self._line.close()

    def _connect(self, deadline: float, dead: RpcChannel | None) -> RpcChannel:
        with self._lock:
            if self._line is None or self._line is dead:
                self._line = RpcChannel(self._connection, _TIMEOUT_SECONDS, deadline, self._closed)
            return self._line


def side_by_side(call: Callable[[T], R], items: Iterable[T], at_once: int = 8) -> Iterator[R]:
    """Like `map`, a few at a time. The first failure ends it."""
    with ThreadPoolExecutor(at_once, "zoomsvd-peers") as threads:
        waiting: deque[Future[R]] = deque()
        for item in items:
            if len(waiting) == at_once:
                yield waiting.popleft().result()
            waiting.append(threads.submit(call, item))
        while waiting:
            yield waiting.popleft().result()

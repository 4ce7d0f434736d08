"""Asking the owners of partitions, and waiting for what they say."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from ....budget import UNLIMITED, Budget, Cost, OverBudgetError
from ....errors import NotReadyError, RequestTimeoutError, TooLargeError
from ....kafka.envelope import MAX_WORK, Headers
from ....kafka.rpc import RpcChannel
from ....limits import MAX_QUERY_SECONDS
from ....protocol.messages import pack_request, unpack_reply
from ....queries.operation import Arguments, Operation, Scope
from ..cluster_topics import ClusterNames

T = TypeVar("T")
R = TypeVar("R")

_TIMEOUT_SECONDS = 20.0  # a lost node's partitions have new owners sooner


class Peers:
    """Sends operations to the owners of partitions. Threads may share it."""

    def __init__(self, names: ClusterNames) -> None:
        self._channel = RpcChannel(names.inner, _TIMEOUT_SECONDS)

    def ask(
        self,
        partition: int,
        operation: Operation,
        arguments: Arguments,
        budget: Budget = UNLIMITED,
        timeout: float = _TIMEOUT_SECONDS,
    ) -> Any:
        """The operation's result on one partition. Raises NotReadyError, and does not retry, if nobody answers.

        The owner keeps to the tier of `budget`, so that a light request here never waits in a heavy queue there.
        """
        budget.check_wanted()
        # The owner finds a stream's partition itself, and so notices if the stream has moved or spread meanwhile.
        place = {} if operation.scope is Scope.STREAM else {"partition": partition}
        request = pack_request({"op": operation.name, **place, **arguments})
        deadline = min(time.monotonic() + timeout, budget.deadline)
        can_grow = budget.limit.work < MAX_QUERY_SECONDS
        headers: Headers = {MAX_WORK: str(round(1000 * budget.limit.work))} if can_grow else {}
        try:
            return unpack_reply(self._channel.call(request, deadline, partition, headers), operation.result_type)
        except TooLargeError:
            if can_grow:  # the request moves to a higher tier here, and is sent again
                raise OverBudgetError(Cost(), budget.limit) from None
            raise
        except RequestTimeoutError:
            budget.check_wanted()
            raise NotReadyError(f"no node answers for partition {partition}; is one running?") from None
        except Exception:
            if self._channel.closed.is_set():
                raise NotReadyError("the node is stopping") from None
            raise

    def close(self) -> None:
        """Ends every wait for a reply."""
        self._channel.close()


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

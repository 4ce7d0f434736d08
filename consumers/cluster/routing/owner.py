"""Answers what has been routed to this node's partitions: requests about their streams, and other nodes' requests."""

import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from threading import Event
from typing import Any

from ....budget import UNLIMITED, Budget
from ....errors import BadRequestError, NotReadyError, UnknownStreamError
from ....protocol.backend import LocalBackend
from ....protocol.dispatch import Dispatcher
from ....queries.operation import Arguments, Operation, Scope
from ....settings import whole_number
from ...worker.requests import request_feeds
from ...worker.worker import Worker
from ..cluster_topics import ClusterNames
from ..directory import Directory
from ..partition import Partition
from .partition_operations import PEER_OPERATIONS

# A request is left waiting this long for a partition to be restored, before it is told not_ready.
_RESTORE_SECONDS = 5.0


def run_owner(names: ClusterNames, directory: Directory, owned: Mapping[int, Partition], stop: Event) -> None:
    """Answer the requests for the partitions in `owned`, which another thread changes, until `stop` is set."""
    with (
        closing(Worker(names.public, Dispatcher(OwnerBackend(directory, owned), PEER_OPERATIONS))) as worker,
        closing(request_feeds(names.inner, stop)) as feeds,
    ):
        for feed in feeds:
            while not stop.is_set() and not feed.outdated:
                overdue = time.monotonic() - _RESTORE_SECONDS
                due = {each.number for each in list(owned.values()) if each.is_ready or each.given_at < overdue}
                feed.follow(due & feed.partitions)
                worker.step(feed.poll)


class OwnerBackend:
    """Runs an operation on one of this node's partitions: the one that the request names, or that has its stream."""

    def __init__(self, directory: Directory, owned: Mapping[int, Partition]) -> None:
        self._directory, self._owned = directory, owned

    def run(self, operation: Operation, arguments: Arguments, budget: Budget = UNLIMITED) -> Any:
        if "partition" in arguments:  # from a peer: the router passes on no such request
            arguments = dict(arguments)
            return self._run_on(whole_number("partition", arguments.pop("partition"), 0), operation, arguments, budget)
        if operation.scope is not Scope.STREAM:
            raise BadRequestError(
                f"this topic is for a cluster's own nodes; send {operation.name} to the request topic"
            )
        stream = arguments["stream"]
        if len(self._directory.holders(stream)) != 1:  # this node may have heard less than the router
            self._directory.refresh()
        number = self._sole_holder(stream)
        try:
            return self._run_on(number, operation, arguments, budget)
        except UnknownStreamError:
            raise self._directory.unknown(stream) from None
        finally:  # neither a result nor an error, such as an empty range, may be based on only part of the rows
            if self._sole_holder(stream) != number:
                raise NotReadyError("the stream has just moved to another partition; ask again")

    def _run_on(self, number: int, operation: Operation, arguments: Arguments, budget: Budget) -> Any:
        """The operation is cancelled when the partition is given up, so that no query delays a hand-over."""
        if (partition := self._owned.get(number)) is None:
            raise NotReadyError(f"partition {number} is changing hands; ask again")
        while_owned = replace(budget, is_cancelled=lambda: partition.stop.is_set() or budget.is_cancelled())
        with partition.answering() as mirror:
            return LocalBackend(mirror).run(operation, arguments, while_owned)

    def _sole_holder(self, stream: str) -> int:
        holders = self._directory.holders(stream)
        if len(holders) > 1:
            raise NotReadyError("the stream has just spread to another partition; ask again")
        if not holders:
            raise self._directory.unknown(stream)
        return holders[0]

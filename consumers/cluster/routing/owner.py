"""Answers what has been routed to this node's partitions: requests about their streams, and other nodes' questions."""

import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from threading import Event
from typing import Any, NoReturn

from ....budget import Budget
from ....errors import BadRequestError, NotReadyError, UnknownStreamError
from ....queries.listing import LISTINGS
from ....queries.operation import Query
from ....settings import one_of, whole_number
from ....stream import Stream
from ...worker.replies import ReplySender
from ...worker.requests import request_feeds
from ...worker.responder import Responder
from ...worker.worker import Dispatcher
from ..cluster_topics import ClusterNames
from ..directory import Directory
from ..partition import Partition
from .partition_operations import OPERATIONS

# A request is left waiting this long for a partition to be restored, before it is told not_ready.
_RESTORE_SECONDS = 5.0


def run_owner(topics: ClusterNames, directory: Directory, owned: Mapping[int, Partition], stop: Event) -> None:
    """Follows `owned` as another thread changes it."""
    with (
        closing(ReplySender(topics.public)) as sender,
        closing(Dispatcher(_Owner(topics, directory, owned), sender)) as dispatcher,
        closing(request_feeds(topics.inner, stop)) as feeds,
    ):
        for feed in feeds:
            followed: set[int] = set()
            while not stop.is_set() and not feed.outdated:
                overdue = time.monotonic() - _RESTORE_SECONDS
                due = {each.number for each in list(owned.values()) if each.is_ready or each.given_at < overdue}
                due &= set(range(feed.layout.partitions))
                for number in followed - due:
                    feed.remove(number)
                for number in due - followed:
                    feed.add(number)
                followed = due
                dispatcher.step(feed)


class _Owner(Responder):
    def __init__(self, topics: ClusterNames, directory: Directory, owned: Mapping[int, Partition]) -> None:
        self._holdings = _Holdings(directory, owned)
        super().__init__(self._holdings, topics.public.replies_topic)

    def _answer(self, entries: dict[str, Any], budget: Budget) -> Any:
        if "partition" not in entries:  # which is never so of what the router passes on
            return super()._answer(entries, budget)
        op = one_of("op", entries.pop("op"), OPERATIONS)
        partition = self._holdings.partition(whole_number("partition", entries.pop("partition"), 0))
        if op in (*LISTINGS, "excerpt"):  # the others write, or read a few records
            entries["budget"] = _while_owned(partition, budget)
        with partition.answering() as mirror:
            return OPERATIONS[op](mirror, **entries)


def _while_owned(partition: Partition, budget: Budget) -> Budget:
    """The budget, cancelled also when the partition is given up, so that no query delays a hand-over."""
    return replace(budget, is_cancelled=lambda: partition.stop.is_set() or budget.is_cancelled())


class _Holdings:
    """Stands for a store to the Responder, in requests about one stream: the router passes on no others."""

    def __init__(self, directory: Directory, owned: Mapping[int, Partition]) -> None:
        self._directory, self._owned = directory, owned

    def partition(self, number: int) -> Partition:
        if (partition := self._owned.get(number)) is None:
            raise NotReadyError(f"partition {number} is changing hands; ask again")
        return partition

    def _answer_pool(self, arguments: dict[str, Any], budget: Budget) -> NoReturn:
        raise BadRequestError("this topic is for a cluster's own nodes; send pool to the request topic")

    def _answer_listing(self, op: str, budget: Budget) -> NoReturn:
        raise BadRequestError(f"this topic is for a cluster's own nodes; send {op} to the request topic")

    def _answer(self, query: Query, stream: str, arguments: dict[str, Any], budget: Budget) -> Any:
        if len(self._directory.holders(stream)) != 1:  # this node may have heard less than the router
            self._directory.refresh()
        number = self._sole_holder(stream)
        try:
            partition = self.partition(number)
            with partition.answering() as mirror:
                return Stream(mirror, stream)._ask(query, arguments, _while_owned(partition, budget))
        except UnknownStreamError:
            raise self._directory.unknown(stream) from None
        finally:  # an error, such as an empty range, must not come of part of the rows either
            if self._sole_holder(stream) != number:
                raise NotReadyError("the stream has just moved to another partition; ask again")

    def _sole_holder(self, stream: str) -> int:
        holders = self._directory.holders(stream)
        if len(holders) > 1:
            raise NotReadyError("the stream has just spread to another partition; ask again")
        if not holders:
            raise self._directory.unknown(stream)
        return holders[0]

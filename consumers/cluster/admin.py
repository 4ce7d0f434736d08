"""Looking after a running cluster from outside it. Changes are made by the partitions' owners."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from threading import Event
from typing import Any, TypeVar, cast

from ...errors import BadRequestError, NotReadyError
from ...kafka.connection import Connection
from ...kafka.metadata import KafkaMetadata
from ...kafka.topics import wait_for_broker
from ...queries.listing import STREAMS, StreamInfo
from .cluster_topics import ClusterNames
from .directory import Directory
from .routing.gather import ClusterBackend
from .routing.partition_operations import PEER_OPERATIONS
from .routing.peers import Peers, side_by_side

T = TypeVar("T")

_CONNECT_SECONDS = 15.0
_STATUS_SECONDS = 7.0  # an owner that is still restoring says so after five


@dataclass(frozen=True)
class PartitionStatus:
    partition: int
    node: str | None  # the last to take it, as host:process
    state: str
    n_streams: int | None = None
    n_rows: int | None = None
    n_bytes: int | None = None


class Upkeep:
    """A running cluster, for the commands that look after it. To `maintenance` its partitions are `Stores`."""

    def __init__(self, directory: Directory, peers: Peers, n_partitions: int) -> None:
        self._directory, self._peers, self._n_partitions = directory, peers, n_partitions

    def status(self) -> list[PartitionStatus]:
        self._directory.refresh()
        return list(side_by_side(self._status, range(self._n_partitions), at_once=self._n_partitions))

    def locate(self, names: list[str]) -> dict[int, list[str]]:
        self._directory.refresh_all()
        if not names:
            return {partition: [] for partition in self._directory.claimed()}
        held: dict[int, list[str]] = {}
        for name in names:
            if not (holders := self._directory.holders(name)):
                raise self._directory.unknown(name)
            for partition in holders:
                held.setdefault(partition, []).append(name)
        return held

    def run(self, store: int, operation: Callable[..., T], **arguments: Any) -> T:
        return cast(T, self._peers.ask(store, PEER_OPERATIONS[operation.__name__], arguments))

    def streams(self, names: list[str]) -> list[StreamInfo]:
        wanted, cluster = set(names), ClusterBackend(self._directory, self._peers, self._directory.refresh_all)
        return [info for info in cluster.combine(list(self.locate(names)), STREAMS, {}) if info.name in wanted]

    def _status(self, partition: int) -> PartitionStatus:
        claim = self._directory.claim(partition)
        status = partial(PartitionStatus, partition, claim.node if claim else None)
        try:
            found: list[StreamInfo] = self._peers.ask(partition, STREAMS, {}, timeout=_STATUS_SECONDS)
        except NotReadyError as error:
            return status(str(error))
        return status("ready", len(found), sum(each.n_rows for each in found), sum(each.n_bytes for each in found))


@contextmanager
def open_upkeep(connection: Connection) -> Iterator[Upkeep]:
    """Connect to a running cluster. Refuses a prefix that has none."""
    names = ClusterNames(connection)
    wait_for_broker(connection, Event(), timeout=_CONNECT_SECONDS)
    metadata = KafkaMetadata(connection, Event())
    if not (n_partitions := len(metadata.partitions([names.changelog]))):
        raise BadRequestError(
            f"there is no cluster with the prefix {connection.prefix} at {connection.brokers}; "
            "start one with `zoomsvd serve --cluster`"
        )
    with closing(Directory(names, n_partitions, metadata)) as directory, closing(Peers(names)) as peers:
        yield Upkeep(directory, peers, n_partitions)

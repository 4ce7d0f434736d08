"""Looking after a running cluster from outside it. Changes are made by the partitions' owners."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from threading import Event

from ...analysis.listing import StreamInfo
from ...errors import BadRequestError, NotReadyError
from ...kafka.settings import Connection
from ...kafka.topics import wait_for_broker
from ...storage.pruning import Pruned
from ...times import TimeLike
from ..catalog import Catalog
from .directory import Directory
from .gather import Gatherer
from .peers import Peers, side_by_side
from .topics import Topics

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
    def __init__(self, directory: Directory, peers: Peers, n_partitions: int) -> None:
        self._directory, self._peers, self._n_partitions = directory, peers, n_partitions

    def status(self) -> list[PartitionStatus]:
        self._directory.refresh()
        return list(side_by_side(self._status, range(self._n_partitions), at_once=self._n_partitions))

    def streams(self) -> list[StreamInfo]:
        return Gatherer(self._directory, self._peers, self._directory.refresh_all).streams()

    def prune(self, stream: str, before: TimeLike) -> Pruned:
        done = [self._peers.tell(each, "prune", Pruned, stream=stream, before=before) for each in self.holders(stream)]
        return Pruned(*map(sum, zip(*done, strict=True)))

    def drop(self, stream: str) -> None:
        """Nothing is dropped unless all of the stream's owners answer."""
        numbers = {each: self._peers.tell(each, "number", int, stream=stream) for each in self.holders(stream)}
        for partition, number in numbers.items():
            self._peers.tell(partition, "drop", None, stream=stream, number=number)

    def holders(self, stream: str) -> list[int]:
        self._directory.refresh_all()
        if not (holders := self._directory.holders(stream)):
            raise self._directory.unknown(stream)
        return holders

    def _status(self, partition: int) -> PartitionStatus:
        claim = self._directory.claim(partition)
        status = partial(PartitionStatus, partition, claim.node if claim else None)
        try:
            request = {"op": "streams", "partition": partition}
            found: list[StreamInfo] = self._peers.ask(partition, request, list[StreamInfo], _STATUS_SECONDS)
        except NotReadyError as error:
            return status(str(error))
        return status("ready", len(found), sum(each.n_rows for each in found), sum(each.n_bytes for each in found))


@contextmanager
def open_upkeep(connection: Connection) -> Iterator[Upkeep]:
    topics = Topics(connection)
    wait_for_broker(connection, Event(), timeout=_CONNECT_SECONDS)
    if not (n_partitions := len(Catalog(connection, Event()).sources([topics.changelog]))):
        raise BadRequestError(
            f"there is no cluster with the prefix {connection.prefix} at {connection.brokers}; "
            "start one with `zoomsvd serve --cluster`"
        )
    with closing(Directory(topics, n_partitions)) as directory, closing(Peers(topics)) as peers:
        yield Upkeep(directory, peers, n_partitions)

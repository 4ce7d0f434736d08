"""The records that one partition has of a stream, as of one moment, for a query that runs on another node."""

from collections.abc import Iterator
from contextlib import suppress
from enum import IntEnum
from typing import NamedTuple

from ....budget import Budget, Cost
from ....errors import PrunedError, TooLargeError
from ....queries.context import QueryContext
from ....queries.operation import Scope, declare
from ....storage import catalog, schema
from ....storage.lane import Lane, TreeNode
from ....storage.ranges import Span, StreamReader
from ....storage.transaction import Snapshot, Transaction, damaged
from .row_times import GridExtent, grid_extent


class Depth(IntEnum):
    """How much an excerpt holds. A query is tried at each depth in turn, until it finds all that it reads."""

    SUMMARIES = 0  # those that cover the range: O(log n)
    RANGE = 1  # every summary and block in the range
    STREAM = 2  # all of the stream's records


class Excerpt(NamedTuple):
    records: dict[bytes, bytes | None]  # None: known to be absent
    complete: list[bytes]  # prefixes under which nothing is left out
    extent: GridExtent | None = None  # of a stream with an interval


class TooShallowError(Exception):
    """A query has read past the excerpt."""


def excerpt(
    snapshot: Snapshot, budget: Budget, stream: str, depth: int, start: object, end: object, max_bytes: int
) -> Excerpt | None:
    """What a query on the range would read, down to `depth`; None if the partition does not have the stream.

    `max_bytes` is the room that the asking node has for it.
    """
    reader = _RecordingSnapshot(snapshot, stream, max_bytes, budget)
    if (definition := catalog.find(reader, stream)) is None:
        return None
    for part in [b""] if depth == Depth.STREAM else [schema.RISING, schema.BASELINE, schema.UNITS, schema.WATCH]:
        list(reader.scan(definition.prefix + part))
    context = QueryContext(reader, definition, budget)
    span = context.span(start, end)
    if extent := grid_extent(StreamReader(snapshot, definition, budget)):
        # Its summaries are of no use, as they cover only this partition's sensors. A joined block may begin and end a
        # block's length outside the range, and its gaps are filled from the row before.
        if depth == Depth.RANGE:
            wider = extent.times().around(span, definition.settings.block_size + 1)
            for _ in context.pieces(Span(max(wider.start, extent.usable_from * extent.interval), wider.end)):
                pass
        return reader.excerpt._replace(extent=extent)
    with suppress(PrunedError):  # the query will meet it again
        for _ in context.parts(span):
            pass
    for lane in context.lanes:  # `parts` may have read only the open rows' factor, which a joined lane cannot use
        if lane.state.n_open and lane.state.open_first < span.end and lane.state.open_last >= span.start:
            list(lane.open_rows())
            lane.carry()
    if depth == Depth.RANGE:
        for lane in context.lanes:
            _read_all(lane, lane.roots(), span)
    return reader.excerpt


EXCERPT = declare(Scope.STORE, excerpt)


def _read_all(lane: Lane, nodes: list[TreeNode], span: Span) -> None:
    """Read every summary and block under these nodes that touches the range, so that they are recorded."""
    for node in nodes:
        if node.first_time < span.end and node.last_time >= span.start:
            lane.exact_summary(node)
            if node.level:
                lane.stored_summary(node)
                _read_all(lane, lane.children(node), span)
            elif node.factor_size:
                lane.block(node)


class _RecordingSnapshot(Snapshot):
    """Reads another snapshot, and keeps every record that is read in `excerpt`."""

    def __init__(self, snapshot: Snapshot, name: str, max_bytes: int, budget: Budget) -> None:
        self._snapshot, self._name, self._max_bytes, self._budget = snapshot, name, max_bytes, budget
        self._n_bytes = 0
        self.excerpt = Excerpt({}, [])

    def get(self, key: bytes) -> memoryview | None:
        value = self._snapshot.get(key)
        self._keep(key, value)
        return value

    def require(self, key: bytes) -> memoryview:
        return self.get(key) or self._snapshot.require(key)

    def scan(self, prefix: bytes) -> Iterator[tuple[bytes, memoryview]]:
        for key, value in self._snapshot.scan(prefix):
            self._keep(key, value)
            yield key, value
        self.excerpt.complete.append(prefix)

    def _keep(self, key: bytes, value: memoryview | None) -> None:
        if key not in self.excerpt.records:
            self.excerpt.records[key] = None if value is None else value.tobytes()
            self._n_bytes += len(key) + len(value or b"") + 16
            if self._n_bytes > self._max_bytes:
                raise TooLargeError(
                    f"the stream {self._name!r:.200} is on several partitions, and this answer needs more of it than "
                    "can be sent between nodes: ask for a shorter range, or for pca"
                )
            self._budget.admit(Cost(answer=self._n_bytes))


class Replay(Transaction):
    """An excerpt, read as the store that it came from. What is written changes only the excerpt."""

    def __init__(self, excerpt: Excerpt) -> None:
        self._records, self.extent = excerpt.records, excerpt.extent
        # Saving a watch also looks at the partition's marks of watched streams, on which no result depends.
        self._complete = (*excerpt.complete, schema.WATCHED)

    def with_records(self, records: dict[bytes, bytes | None]) -> "Replay":
        """A copy in which these records replace its own."""
        return Replay(Excerpt(self._records | records, list(self._complete), self.extent))

    def get(self, key: bytes) -> memoryview | None:
        if key not in self._records and not key.startswith(self._complete):
            raise TooShallowError
        value = self._records.get(key)
        return None if value is None else memoryview(value)

    def require(self, key: bytes) -> memoryview:
        if (value := self.get(key)) is None:
            raise damaged(f"the record {key.hex()} is missing")
        return value

    def put(self, key: bytes, value: bytes) -> None:
        self._records[key] = value

    def delete(self, key: bytes) -> None:
        self._records[key] = None

    def scan(self, prefix: bytes) -> Iterator[tuple[bytes, memoryview]]:
        if not prefix.startswith(self._complete):
            raise TooShallowError
        for key in sorted(key for key in self._records if key.startswith(prefix)):
            if (value := self._records[key]) is not None:
                yield key, memoryview(value)

"""A partition while this node owns it: fence the last owner, restore, claim it, and ingest. On a thread of its own."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from threading import Event, Thread
from typing import Any, NamedTuple

from ...errors import CorruptStoreError, NotReadyError, StoreFullError
from ...storage import catalog, schema
from ...storage.transaction import Transaction
from ..ingest.ingester import Ingester
from ..ingest.mapping import MessageMapping
from ..ingest.reader import Selection
from ..runtime.notices import WaitLog
from .cluster_topics import ClusterTopics, OutgoingRecord
from .directory import Claim, Directory, entry
from .replication.mirror import Attachments, Mirror
from .replication.mirror_commit import MirrorCommitter
from .replication.producer import ExpelledError, TransactionalProducer
from .replication.restore import restore, set_aside

# A transaction costs the same however little it holds, so rows that only trickle in wait for one another.
_COMMIT_SECONDS = 0.1
_RETRY_SECONDS = 1.0
_QUIET_SECONDS = 2.0  # a partition that was just created takes a moment to get a leader
_DAMAGE_RETRY_SECONDS = 60.0

log = logging.getLogger("zoomsvd")


@dataclass(frozen=True)
class NodeContext:
    """What a node shares with all of its partitions."""

    topics: ClusterTopics
    directory: Directory
    membership: Callable[[], Any]
    mapping: MessageMapping
    since: int | None


class _Ownership(NamedTuple):
    mirror: Mirror
    claim: Claim


class Partition:
    """A partition that the group has given to this node, until `stop` is set.

    It recovers from every failure in one way: by taking the partition over again, as a new owner would. Its thread
    first waits for that of `predecessor`, the same partition's earlier assignment, which uses the same folder.
    """

    def __init__(self, number: int, folder: Path, context: NodeContext, predecessor: "Partition | None") -> None:
        self.number, self._folder, self._context = number, folder, context
        self.given_at = self.stepped_at = time.monotonic()
        self.was_expelled = False
        self.failure: BaseException | None = None
        self.state = "is being taken over"
        self.lag: dict[str, int] = {}
        self.stop = Event()
        self._ownership: _Ownership | None = None
        self._damage: CorruptStoreError | None = None  # that a query has met
        self._was_repaired = False
        self._wait_log = WaitLog()
        self.thread = Thread(target=self._run, args=(predecessor,), name=f"zoomsvd-partition-{number}")
        self.thread.start()

    @property
    def is_ready(self) -> bool:
        return self._ownership is not None

    @contextmanager
    def answering(self) -> Iterator[Mirror]:
        """Gives the store for one request, and afterwards checks that this node still owns it.

        If not, the block's result or error may be stale, and NotReadyError is raised in its place. The check needs no
        clock, because a later owner's claim is in the directory before that owner changes anything.
        """
        if (ownership := self._ownership) is None:
            raise NotReadyError(f"partition {self.number} {self.state}; ask again")
        try:
            yield ownership.mirror
        except CorruptStoreError as error:
            if not self._was_repaired:
                self._damage = error
            raise
        finally:
            self._context.directory.refresh()
            if self._ownership is not ownership or not self._still_owns(ownership):
                raise NotReadyError(f"partition {self.number} is changing hands; ask again")

    def _still_owns(self, ownership: _Ownership) -> bool:
        is_sound = not ownership.mirror.is_in_doubt and self._damage is None
        return is_sound and self._context.directory.claim(self.number) == ownership.claim

    def _run(self, predecessor: "Partition | None") -> None:
        """The partition's thread: own the partition, and try again after each setback, until `stop` is set."""
        if predecessor is not None:
            predecessor.thread.join()
        while not self.stop.is_set():
            pause = _RETRY_SECONDS
            try:
                self._own()
            except (NotReadyError, StoreFullError, CorruptStoreError) as error:
                self.was_expelled |= isinstance(error, ExpelledError)
                self.state = f"is held up: {error}"
                is_starting = isinstance(error, NotReadyError) and time.monotonic() < self.given_at + _QUIET_SECONDS
                if not (self.stop.is_set() or is_starting):
                    self._wait_log.warn(f"partition {self.number} {self.state}")
                pause = _DAMAGE_RETRY_SECONDS if isinstance(error, CorruptStoreError) else pause
            except BaseException as error:
                self.failure = error
                return
            self.stop.wait(pause)

    def _own(self) -> None:
        """Fence the last owner, restore the store, claim the partition, and ingest until it is lost."""
        context, began = self._context, time.monotonic()
        producer = TransactionalProducer(context.topics, self.number, self.stop, context.membership)
        restore(context.topics, producer, self._folder, self.stop, self._note_progress)
        try:
            with closing(Mirror(self._folder, producer)) as mirror:
                ownership, since = self._claim(mirror)
                log.info("took partition %d in %.1f s", self.number, time.monotonic() - began)
                self._ingest(ownership, since)
        except CorruptStoreError as error:
            if self._was_repaired:  # so the changelog has the same fault
                raise
            self._damage = error
        if self._damage is not None:
            log.warning("restoring partition %d from the start, as its copy on this node is damaged", self.number)
            set_aside(self._folder)
            self._damage, self._was_repaired = None, True

    def _note_progress(self, share: float) -> None:
        self.state = f"is being restored ({share:.0%})"

    def _claim(self, mirror: Mirror) -> tuple[_Ownership, int | None]:
        """Enter this node's claim and the streams in the directory. Also returns the time to ingest from."""
        names, directory, claim = self._context.topics.names, self._context.directory, Claim.new()
        directory.refresh()

        def work(transaction: Transaction) -> tuple[list[OutgoingRecord], int | None]:
            if transaction.get(schema.ADOPTING) is not None:
                raise NotReadyError("`zoomsvd cluster adopt` did not finish; stop the nodes, and run it again")
            # Entered again each time, so that the directory can always be made anew from the changelog.
            streams: dict[bytes, str | None] = dict.fromkeys(directory.digests(self.number))
            streams |= {schema.digest(each.name): each.name for each in catalog.definitions(transaction)}
            entries = [entry(names, self.number, digest, name) for digest, name in streams.items()]
            return [*entries, claim.record(names, self.number)], _earliest_since(transaction, self._context.since)

        if self.stop.is_set():
            raise NotReadyError("stopped")
        _, since = mirror.write(work, lambda result: Attachments(result[0]))
        directory.refresh()
        return _Ownership(mirror, claim), since

    def _ingest(self, ownership: _Ownership, since: int | None) -> None:
        topics, committer = self._context.topics, MirrorCommitter(ownership.mirror, self._context.mapping)
        wanted = Selection(topics.inputs, self.number, since)
        with closing(
            Ingester(topics.names.public, wanted, ownership.mirror, self.stop, committer=committer)
        ) as ingester:
            self._wait_log.all_clear()
            self._ownership = ownership
            try:
                while not self.stop.is_set() and self._still_owns(ownership):
                    self.stepped_at = time.monotonic()
                    ingester.step()
                    self.lag = ingester.lag
                    if committer.is_caught_up:
                        self.stop.wait(committer.began_at + _COMMIT_SECONDS - time.monotonic())
            finally:
                self._ownership, self.state = None, "is changing hands"


def _earliest_since(transaction: Transaction, since: int | None) -> int | None:
    """Nodes that were told `--since now` at different times must leave no hole between them."""
    record = transaction.get(schema.SINCE)
    earliest: int = since or 0
    if record is not None:
        earliest = min(earliest, schema.SINCE_VALUE.unpack(record)[0])
    transaction.put(schema.SINCE, schema.SINCE_VALUE.pack(earliest))
    return earliest or None

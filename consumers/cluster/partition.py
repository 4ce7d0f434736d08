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
from ..ingest.formats import MessageMapping
from ..ingest.ingester import Ingester
from ..ingest.reader import Selection
from ..runtime.notices import WaitLog
from .cluster_topics import ClusterTopics, Record
from .directory import Claim, Directory, entry
from .replication.mirror import Enclosures, Mirror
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
class Duty:
    """What all of a node's partitions are given."""

    layout: ClusterTopics
    directory: Directory
    membership: Callable[[], Any]
    mapping: MessageMapping
    since: int | None


class _Tenure(NamedTuple):
    mirror: Mirror
    claim: Claim


class Partition:
    """Recovers from every failure in one way: by taking the partition again, as a new owner would."""

    def __init__(self, number: int, folder: Path, duty: Duty, predecessor: "Partition | None") -> None:
        self.number, self._folder, self._duty = number, folder, duty
        self.given_at = self.stepped_at = time.monotonic()
        self.was_expelled = False
        self.failure: BaseException | None = None
        self.state = "is being taken over"
        self.lag: dict[str, int] = {}
        self.stop = Event()
        self._tenure: _Tenure | None = None
        self._damage: CorruptStoreError | None = None  # that a query has met
        self._was_repaired = False
        self._wait_log = WaitLog()
        self.thread = Thread(target=self._run, args=(predecessor,), name=f"zoomsvd-partition-{number}")
        self.thread.start()

    @property
    def is_ready(self) -> bool:
        return self._tenure is not None

    @contextmanager
    def answering(self) -> Iterator[Mirror]:
        """Whatever comes of the block is replaced by NotReadyError, unless the store is still the latest after it.

        That rests on no clock: a later owner's claim is in the directory before it changes anything.
        """
        if (tenure := self._tenure) is None:
            raise NotReadyError(f"partition {self.number} {self.state}; ask again")
        try:
            yield tenure.mirror
        except CorruptStoreError as error:
            if not self._was_repaired:
                self._damage = error
            raise
        finally:
            self._duty.directory.refresh()
            if self._tenure is not tenure or not self._holds(tenure):
                raise NotReadyError(f"partition {self.number} is changing hands; ask again")

    def _holds(self, tenure: _Tenure) -> bool:
        is_sound = tenure.mirror.is_current and self._damage is None
        return is_sound and self._duty.directory.claim(self.number) == tenure.claim

    def _run(self, predecessor: "Partition | None") -> None:
        if predecessor is not None:
            predecessor.thread.join()
        while not self.stop.is_set():
            pause = _RETRY_SECONDS
            try:
                self._own()
            except (NotReadyError, StoreFullError, CorruptStoreError) as error:
                self.was_expelled |= isinstance(error, ExpelledError)
                self.state = f"is held up: {error}"
                is_teething = isinstance(error, NotReadyError) and time.monotonic() < self.given_at + _QUIET_SECONDS
                if not (self.stop.is_set() or is_teething):
                    self._wait_log.warn(f"partition {self.number} {self.state}")
                pause = _DAMAGE_RETRY_SECONDS if isinstance(error, CorruptStoreError) else pause
            except BaseException as error:
                self.failure = error
                return
            self.stop.wait(pause)

    def _own(self) -> None:
        duty, began = self._duty, time.monotonic()
        outlet = TransactionalProducer(duty.layout, self.number, self.stop, duty.membership)
        restore(duty.layout, outlet, self._folder, self.stop, self._note_progress)
        try:
            with closing(Mirror(self._folder, outlet)) as mirror:
                tenure, since = self._claim(mirror)
                log.info("took partition %d in %.1f s", self.number, time.monotonic() - began)
                self._ingest(tenure, since)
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

    def _claim(self, mirror: Mirror) -> tuple[_Tenure, int | None]:
        topics, directory, claim = self._duty.layout.topics, self._duty.directory, Claim.new()
        directory.refresh()

        def work(transaction: Transaction) -> tuple[list[Record], int | None]:
            if transaction.get(schema.ADOPTING) is not None:
                raise NotReadyError("`zoomsvd cluster adopt` did not finish; stop the nodes, and run it again")
            # Entered again each time, so that the directory can always be made anew from the changelog.
            names: dict[bytes, str | None] = dict.fromkeys(directory.digests(self.number))
            names |= {schema.digest(each.name): each.name for each in catalog.definitions(transaction)}
            entries = [entry(topics, self.number, digest, name) for digest, name in names.items()]
            return [*entries, claim.record(topics, self.number)], _earliest_since(transaction, self._duty.since)

        if self.stop.is_set():
            raise NotReadyError("stopped")
        _, since = mirror.write(work, lambda result: Enclosures(result[0]))
        directory.refresh()
        return _Tenure(mirror, claim), since

    def _ingest(self, tenure: _Tenure, since: int | None) -> None:
        layout, committer = self._duty.layout, MirrorCommitter(tenure.mirror, self._duty.mapping)
        wanted = Selection(layout.inputs, self.number, since)
        with closing(Ingester(layout.topics.public, wanted, tenure.mirror, self.stop, committer=committer)) as ingester:
            self._wait_log.all_clear()
            self._tenure = tenure
            try:
                while not self.stop.is_set() and self._holds(tenure):
                    self.stepped_at = time.monotonic()
                    ingester.step()
                    self.lag = ingester.lag
                    if committer.is_caught_up:
                        self.stop.wait(committer.began_at + _COMMIT_SECONDS - time.monotonic())
            finally:
                self._tenure, self.state = None, "is changing hands"


def _earliest_since(transaction: Transaction, since: int | None) -> int | None:
    """Nodes that were told `--since now` at different times must leave no hole between them."""
    record = transaction.get(schema.SINCE)
    known = [since or 0] + ([] if record is None else [schema.SINCE_VALUE.unpack(record)[0]])
    transaction.put(schema.SINCE, schema.SINCE_VALUE.pack(min(known)))
    return min(known) or None

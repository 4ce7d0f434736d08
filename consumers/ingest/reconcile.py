"""Before a partition is read: its bounds are asked of Kafka, and the store's record is checked against its log."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

from ...kafka.metadata import KafkaMetadata, Replicas
from ...storage import offsets
from ...storage.database import Database
from ...storage.offsets import NO_EPOCH, InputPartition, LogEnd, PartitionProgress
from ...storage.transaction import Transaction

log = logging.getLogger("zoomsvd")


class Opening(NamedTuple):
    known: PartitionProgress
    low: int  # Kafka has [low, high)
    high: int
    start: int  # [start, stop) of what is there, or ever was, is between the timestamps asked for
    stop: int


class Opened(NamedTuple):
    partitions: dict[InputPartition, Opening]
    n_lost: int  # unread offsets that went with a replaced topic or a log's tail
    obstacles: list[str]  # why the other partitions have to wait


def open_partitions(
    database: Database,
    catalog: KafkaMetadata,
    replicas: Mapping[InputPartition, Replicas],
    epochs_seen: Mapping[InputPartition, int],
    since: int | None,
    until: int | None,
) -> Opened:
    """Opens the partitions in `replicas`, but for those whose leader is missing or cannot be believed.

    `epochs_seen` has the latest leader epoch in the messages that the caller has fetched.
    """
    sources = sorted(source for source in replicas if replicas[source].leader is not None)
    obstacles = [f"{source} has no leader" for source in sorted(replicas.keys() - sources)]
    with database.read() as snapshot:
        before = {source: offsets.load(snapshot, source) for source in sources}
    lows, ends, rewritten = catalog.starts(sources), {}, {}
    for source, said in catalog.ends(sources).items():
        # Not every broker says who leads, but its messages do.
        end = LogEnd(said.offset, max(said.epoch, epochs_seen.get(source, NO_EPOCH)))
        if replicas[source].how_many > 1 and _is_out_of_date(said, end.epoch, before[source]):
            catalog.reconnect_soon()
            obstacles.append(_why_not_believed(source, said, before[source]))
        else:
            ends[source] = end
            rewritten[source] = _first_rewritten(catalog, source, before[source], lows[source], end)
    highs = {source: end.offset for source, end in ends.items()}
    firsts = None if since is None else catalog.first_from(since, highs)
    stops = highs if until is None else catalog.first_from(until, highs)
    if not ends:
        return Opened({}, 0, obstacles)
    # A topic may have been deleted meanwhile, and these be the answers of its successor.
    current = sorted(catalog.partitions(sorted({source.topic for source in ends})).keys() & ends.keys())

    def reconcile(transaction: Transaction) -> tuple[list[tuple[PartitionProgress, str | None]], int]:
        lost_before = _n_lost(transaction)
        found = [offsets.reconcile(transaction, before[each], each, ends[each], rewritten[each]) for each in current]
        return found, max(_n_lost(transaction) - lost_before, 0)

    opened = {}
    reconciled, n_lost = database.write(reconcile)
    for source, (known, news) in zip(current, reconciled, strict=True):
        if news:
            log.error("%s", news)
        start = 0 if firsts is None else firsts[source]
        if firsts is not None and start <= lows[source]:  # deleted messages may have been later than `since` too
            start = min([lows[source], *known.scanned.edges[:1]])
        opened[source] = Opening(known, lows[source], highs[source], start, max(stops[source], start))
    return Opened(opened, n_lost, obstacles)


def _is_out_of_date(said: LogEnd, epoch_seen: int, known: PartitionProgress) -> bool:
    """Whether an answer may come from a broker that no longer leads, and does not know it.

    Offsets that we forget are read again, so a log that seems shorter needs proof: a leader later than any whose
    messages we have stored. A partition with one replica needs none, since no other broker can have taken it over.
    """
    if NO_EPOCH < said.epoch < max(epoch_seen, known.epoch):
        return True
    is_later_leader = NO_EPOCH < known.epoch < said.epoch
    return said.offset < known.reached and not is_later_leader


def _why_not_believed(source: InputPartition, said: LogEnd, known: PartitionProgress) -> str:
    return (
        f"the broker that answers for {source} seems out of date: it says that the log ends at {said.offset:,} under "
        f"leader epoch {said.epoch}, but the store has read to {known.reached:,} under epoch {known.epoch}. "
        "This passes once the current leader answers. If Kafka was restored from a backup, see docs/ingesting.md"
    )


def _n_lost(transaction: Transaction) -> int:
    return sum(each.lost for each in offsets.partitions(transaction))


def _first_rewritten(
    catalog: KafkaMetadata, source: InputPartition, known: PartitionProgress, low: int, end: LogEnd
) -> int | None:
    """A new leader may have lacked the tail that we read, and have used its offsets for other messages."""
    if NO_EPOCH < known.epoch < end.epoch and low < (passed := min(known.reached, end.offset)):
        return catalog.first_rewritten(source, known.epoch, low, passed)
    return None

"""Before a partition is read, its log's bounds are asked of Kafka, and the store's offsets are checked against them.

If the log has lost a tail that the store had read, the store forgets those offsets, since other messages will get them.
Forgetting by mistake stores rows twice. So it takes the word of a later leader, or of a partition's only replica.
"""

import logging
from collections.abc import Mapping
from typing import NamedTuple

from ...kafka.metadata import KafkaMetadata, Replicas
from ...storage import catalog, offsets
from ...storage.database import Transactional
from ...storage.offsets import NO_EPOCH, InputPartition, LogEnd, PartitionProgress
from ...storage.transaction import Transaction

log = logging.getLogger("zoomsvd")


class LogBounds(NamedTuple):
    progress: PartitionProgress  # the store's, after the check
    low: int  # Kafka holds the offsets [low, high)
    high: int
    start: int  # the offsets [start, stop) lie between `since` and `until`; Kafka may have deleted some of them
    stop: int


def reconcile_partitions(
    database: Transactional,
    metadata: KafkaMetadata,
    replicas: Mapping[InputPartition, Replicas],
    epochs_seen: Mapping[InputPartition, int],
    since: int | None,
    until: int | None,
) -> tuple[dict[InputPartition, LogBounds], int, list[str]]:
    """Check the partitions in `replicas` against the store, except those whose leader is missing or may be stale.

    `epochs_seen` has the latest leader epoch in the messages that the caller has fetched. Returns the
    bounds of the partitions that can be read now, how many unread offsets went with a replaced topic or a log's tail,
    and why the other partitions have to wait.
    """
    partitions = sorted(partition for partition in replicas if replicas[partition].leader is not None)
    delays = [f"{partition} has no leader" for partition in sorted(replicas.keys() - partitions)]
    with database.read() as snapshot:
        before = {partition: offsets.load(snapshot, partition) for partition in partitions}
    lows, ends, rewritten = metadata.starts(partitions), {}, {}
    for partition, answer in metadata.ends(partitions).items():
        # Not every broker gives the leader epoch with the log's end, but fetched messages carry one.
        end = LogEnd(answer.offset, max(answer.epoch, epochs_seen.get(partition, NO_EPOCH)))
        if replicas[partition].how_many > 1 and _may_be_stale(answer, end.epoch, before[partition]):
            metadata.reconnect_soon()
            delays.append(_stale_answer_message(partition, answer, before[partition]))
        else:
            ends[partition] = end
            rewritten[partition] = _first_rewritten(metadata, partition, before[partition], lows[partition], end)
    highs = {partition: end.offset for partition, end in ends.items()}
    firsts = None if since is None else metadata.first_from(since, highs)
    stops = highs if until is None else metadata.first_from(until, highs)
    if not ends:
        return {}, 0, delays
    # If a topic was recreated meanwhile, the answers may be about the new topic. Its new id leaves them out.
    current = sorted(metadata.partitions(sorted({partition.topic for partition in ends})).keys() & ends.keys())

    def reconcile(transaction: Transaction) -> tuple[list[tuple[PartitionProgress, str | None]], int]:
        lost_before = _n_lost(transaction)
        found = [offsets.reconcile(transaction, before[each], each, ends[each], rewritten[each]) for each in current]
        if any(warning for _, warning in found):  # the offsets that a rebuild has read now stand for other messages
            for hidden in catalog.hidden_definitions(transaction):
                catalog.drop_hidden(transaction, hidden.name)
        return found, max(_n_lost(transaction) - lost_before, 0)

    bounds = {}
    reconciled, n_lost = database.write(reconcile)
    for partition, (progress, warning) in zip(current, reconciled, strict=True):
        if warning:
            log.error("%s", warning)
        start = 0 if firsts is None else firsts[partition]
        if firsts is not None and start <= lows[partition]:  # deleted messages may have been later than `since` too
            start = min([lows[partition], *progress.scanned.edges[:1]])
        bounds[partition] = LogBounds(progress, lows[partition], highs[partition], start, max(stops[partition], start))
    return bounds, n_lost, delays


def _may_be_stale(answer: LogEnd, epoch_seen: int, progress: PartitionProgress) -> bool:
    """Whether an answer may come from a broker that no longer leads, and does not know it.

    Offsets that we forget are read again, so a log that seems shorter needs proof: a leader later than any whose
    messages we have stored. A partition with one replica needs none, since no other broker can have taken it over.
    """
    if NO_EPOCH < answer.epoch < max(epoch_seen, progress.epoch):
        return True
    is_later_leader = NO_EPOCH < progress.epoch < answer.epoch
    return answer.offset < progress.reached and not is_later_leader


def _stale_answer_message(partition: InputPartition, answer: LogEnd, progress: PartitionProgress) -> str:
    return (
        f"the broker that answers for {partition} seems out of date: it says that the log ends at {answer.offset:,} "
        f"under leader epoch {answer.epoch}, but the store has read to {progress.reached:,} under epoch "
        f"{progress.epoch}. This passes once the current leader answers. "
        "If Kafka was restored from a backup, see docs/ingesting.md"
    )


def _n_lost(transaction: Transaction) -> int:
    return sum(each.lost for each in offsets.partitions(transaction))


def _first_rewritten(
    metadata: KafkaMetadata, partition: InputPartition, progress: PartitionProgress, low: int, end: LogEnd
) -> int | None:
    """The first offset that the store has passed and a later leader has used again, if any.

    That happens when the new leader lacked the old one's tail, and its log has since grown past the cut.
    """
    if NO_EPOCH < progress.epoch < end.epoch and low < (passed := min(progress.reached, end.offset)):
        return metadata.first_rewritten(partition, progress.epoch, low, passed)
    return None

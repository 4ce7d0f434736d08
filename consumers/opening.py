"""Before a partition is read: its bounds are asked of Kafka, and the store's record is checked against its log."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

from ..storage import offsets
from ..storage.database import Database
from ..storage.offsets import NO_EPOCH, LogEnd, Progress, Source
from ..storage.records import Transaction
from .catalog import Catalog

log = logging.getLogger("zoomsvd")


class Opening(NamedTuple):
    known: Progress
    low: int  # Kafka has [low, high)
    high: int
    start: int  # [start, stop) of what is there, or ever was, is between the timestamps asked for
    stop: int


def open_partitions(
    database: Database, catalog: Catalog, epochs_seen: Mapping[Source, int], since: int | None, until: int | None
) -> tuple[dict[Source, Opening], int]:
    """Opens the partitions in `epochs_seen`, but for those of a topic that is deleted meanwhile.

    Also gives how many unread offsets were found to have gone with a replaced topic or a log's tail.
    """
    sources = sorted(epochs_seen)
    with database.read() as snapshot:
        before = {source: offsets.load(snapshot, source) for source in sources}
    lows = catalog.starts(sources)
    # Not every broker says who leads, but its messages do.
    ends = {each: LogEnd(high, max(epoch, epochs_seen[each])) for each, (high, epoch) in catalog.ends(sources).items()}
    highs = {source: end.offset for source, end in ends.items()}
    firsts = None if since is None else catalog.first_from(since, highs)
    stops = highs if until is None else catalog.first_from(until, highs)
    rewritten = {each: _first_rewritten(catalog, each, before[each], lows[each], ends[each]) for each in sources}
    current = sorted(catalog.sources(sorted({source.topic for source in sources})).intersection(sources))

    def reconcile(transaction: Transaction) -> tuple[list[tuple[Progress, str | None]], int]:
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
    return opened, n_lost


def _n_lost(transaction: Transaction) -> int:
    return sum(each.lost for each in offsets.partitions(transaction))


def _first_rewritten(catalog: Catalog, source: Source, known: Progress, low: int, end: LogEnd) -> int | None:
    """A new leader may have lacked the tail that we read, and have used its offsets for other messages."""
    if NO_EPOCH < known.epoch < end.epoch and low < (passed := min(known.reached, end.offset)):
        return catalog.first_rewritten(source, known.epoch, low, passed)
    return None

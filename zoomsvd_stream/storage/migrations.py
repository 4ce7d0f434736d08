"""Bringing the records of an older format version up to today's.

A migration runs inside the first write to an older store, so a kill leaves the store wholly old or wholly new. Reading
changes nothing: readers must understand the older records too.

In a cluster it runs in the owner's first write to a partition, and its changes go to the changelog with that write,
under a head that has the new version. A restore copies records as they are, and never migrates.
"""

from collections.abc import Callable

from . import catalog, schema, usage
from .lane import Lane
from .transaction import Snapshot, Transaction


def _to_format_2(transaction: Transaction) -> None:
    """Write the counters and every definition again, in their new forms.

    Readers do not need that. But a process of format 1 checks the version only as it opens a store, and may still be
    running. It cannot parse these records, so it fails before it reads, writes or creates any stream.

    Format 1 also did not count the bytes that pruning had freed in the segments that it kept.
    """
    transaction.put(schema.COUNTERS, schema.COUNTERS_VALUE.pack(*catalog.counters(transaction)))
    for definition in list(catalog.definitions(transaction)):
        definition.save(transaction)
        for which, state in enumerate(catalog.State.load(transaction, definition).lanes):
            lane = Lane(transaction, definition, which, state)
            if not all(root.factor_size for root in lane.roots()):
                for key, count in usage.freed_counts(lane).items():
                    transaction.put(key, count)


# For each older version, what turns its records into those of the next. A step must fit in one transaction, and in a
# cluster it sees only one partition's streams. So leave blocks alone: an old block keeps its codec.
MIGRATIONS: dict[int, Callable[[Transaction], None]] = {1: _to_format_2}


def stored_version(snapshot: Snapshot) -> int:
    """The format version of the records. A copy of a partition has its changelog's, whichever release made the copy."""
    return schema.version_in(snapshot.get(schema.CHANGELOG_HEAD) or snapshot.require(schema.FORMAT))


def migrate(transaction: Transaction, version: int) -> None:
    """Run every step from `version` to today's. The caller stores the new version in the same transaction."""
    for older in range(version, schema.FORMAT_VERSION):
        MIGRATIONS[older](transaction)

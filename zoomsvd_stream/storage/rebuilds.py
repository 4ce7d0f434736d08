"""A stream that is being rebuilt. Its new rows go to a hidden stream, which takes its place in one transaction.

The hidden stream has a number and records like any other, but its definition is filed where no query looks.
"""

from dataclasses import dataclass, replace

from . import catalog, offsets, schema
from .catalog import Definition
from .erasures import keep_erasures
from .offsets import Intervals
from .transaction import Snapshot, Transaction

# The records that go from the old stream to the new.
_KEPT = (schema.BASELINE, schema.WATCH, schema.ALERT, schema.UNITS)


@dataclass
class RebuildProgress:
    """How far a hidden stream has come. It is committed with the rows."""

    recipe: str  # a digest of the settings, flags and topics. With others, a rebuild starts again
    done: dict[tuple[str, int], Intervals]  # the offsets that have been read, by topic and partition
    topics_fed: set[str]

    @classmethod
    def load(cls, snapshot: Snapshot, hidden: Definition) -> "RebuildProgress":
        stored = schema.REBUILD_VALUE.unpack(snapshot.require(hidden.prefix + schema.REBUILD))
        done = {(topic, partition): Intervals(edges) for topic, partition, edges in stored["done"]}
        return cls(stored["recipe"], done, set(stored["topics_fed"]))

    def save(self, transaction: Transaction, hidden: Definition) -> None:
        done = [(*place, intervals.edges) for place, intervals in self.done.items()]
        record = schema.REBUILD_VALUE.pack(self, done=done, topics_fed=sorted(self.topics_fed))
        transaction.put(hidden.prefix + schema.REBUILD, record)


def begin(transaction: Transaction, wanted: Definition, recipe: str) -> Definition:
    """The hidden stream that an earlier try with this recipe left, or else a new one that is defined as `wanted`."""
    hidden = catalog.find_hidden(transaction, wanted.name)
    if hidden is None or RebuildProgress.load(transaction, hidden).recipe != recipe:
        catalog.drop_hidden(transaction, wanted.name)
        hidden = catalog.create_hidden(transaction, wanted)
        RebuildProgress(recipe, {}, set()).save(transaction, hidden)
    return hidden


def swap(transaction: Transaction, hidden: Definition) -> Definition:
    """Put a hidden stream in the place of the stream of its name, and take over its baselines, watches and alerts."""
    for topic in RebuildProgress.load(transaction, hidden).topics_fed:
        offsets.add_streams_fed(transaction, topic, [hidden.number])
    transaction.delete(hidden.prefix + schema.REBUILD)
    if old := catalog.find(transaction, hidden.name):
        keep_erasures(transaction, old)
        for kind in _KEPT:
            for key, record in [(key, bytes(record)) for key, record in transaction.scan(old.prefix + kind)]:
                transaction.put(hidden.prefix + key.removeprefix(old.prefix), record)
    catalog.reveal(transaction, hidden)
    return replace(hidden, is_hidden=False)

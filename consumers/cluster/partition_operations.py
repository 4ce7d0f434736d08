"""What other nodes, and `zoomsvd cluster`, can ask of one partition's store."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ...analysis.listing import list_partitions, list_streams
from ...analysis.source import Source
from ...storage import catalog, keys, pruning
from ...storage.pruning import Pruned
from ...storage.records import Snapshot, Transaction
from . import baselines, excerpt
from .directory import entry
from .mirror import Enclosures, Mirror


def _read(read: Callable[..., Any], mirror: Mirror, **arguments: Any) -> Any:
    with mirror.read() as snapshot:
        return read(snapshot, **arguments)


def _install(mirror: Mirror, stream: str, **baseline: Any) -> None:
    mirror.write(partial(baselines.install, stream=stream, baseline=baselines.Saved(**baseline)))


def _prune(mirror: Mirror, stream: str, before: Any) -> Pruned:
    def work(transaction: Transaction) -> Pruned:
        source = Source(transaction, catalog.require(transaction, stream))
        return pruning.prune(transaction, stream, source.moment("before", before))

    return mirror.write(work)


def _number(snapshot: Snapshot, stream: str) -> int | None:
    definition = catalog.find(snapshot, stream)
    return None if definition is None else definition.number


def _drop(mirror: Mirror, stream: str, number: int | None) -> None:
    """A request can come twice. By its number, a later stream of the same name is safe from that."""

    def work(transaction: Transaction) -> None:
        if (definition := catalog.find(transaction, stream)) is not None and definition.number == number:
            catalog.drop(transaction, stream)

    mirror.write(work)
    gone = entry(mirror.outlet.topics, mirror.outlet.partition, keys.digest(stream), None)
    mirror.write(
        lambda transaction: catalog.find(transaction, stream), lambda found: Enclosures([] if found else [gone])
    )


OPERATIONS: dict[str, Callable[..., Any]] = {
    "streams": partial(_read, list_streams),
    "partitions": partial(_read, list_partitions),
    "excerpt": partial(_read, excerpt.take),
    "baselines": partial(_read, baselines.all_saved),
    "install": _install,
    "prune": _prune,
    "number": partial(_read, _number),
    "drop": _drop,
}

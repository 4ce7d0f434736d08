"""What other nodes, and `zoomsvd cluster`, can ask of one partition's store."""

from collections.abc import Callable
from functools import partial
from typing import Any

from ....maintenance import removing
from ....queries.listing import list_partitions, list_streams
from ....storage import catalog, schema
from ....storage.transaction import Transaction
from ..directory import entry
from ..replication.mirror import Enclosures, Mirror
from . import baseline_copies, excerpt


def _read(read: Callable[..., Any], mirror: Mirror, **arguments: Any) -> Any:
    with mirror.read() as snapshot:
        return read(snapshot, **arguments)


def _install(mirror: Mirror, stream: str, **baseline: Any) -> None:
    mirror.write(partial(baseline_copies.install, stream=stream, baseline=baseline_copies.Saved(**baseline)))


def _drop_streams(mirror: Mirror, numbers: dict[str, int]) -> None:
    """The directory is read uncommitted, so the streams leave it in a second transaction, once they are gone."""

    def tombstones(transaction: Transaction) -> Enclosures:
        gone = [schema.digest(name) for name in numbers if catalog.find(transaction, name) is None]
        return Enclosures([entry(mirror.outlet.topics, mirror.outlet.partition, digest, None) for digest in gone])

    removing.drop_streams(mirror, numbers)
    mirror.write(tombstones, lambda enclosures: enclosures)


OPERATIONS: dict[str, Callable[..., Any]] = {
    "streams": partial(_read, list_streams),
    "partitions": partial(_read, list_partitions),
    "excerpt": partial(_read, excerpt.take),
    "baselines": partial(_read, baseline_copies.all_saved),
    "install": _install,
    "find_streams": removing.find_streams,
    "prune_streams": removing.prune_streams,
    "drop_streams": _drop_streams,
}

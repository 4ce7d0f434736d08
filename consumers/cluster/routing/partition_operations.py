"""What other nodes, and `zoomsvd cluster`, can ask of one partition's store. Such a request has the entry `partition`.

Only the dispatcher of the topic between nodes is given this table, so the public request topic cannot reach it.
"""

from collections.abc import Callable
from functools import partial

from ....maintenance import amending, removing
from ....monitoring.history import ALERTS_OF_PART
from ....monitoring.roster import ALL_BASELINES
from ....queries.listing import PARTITIONS, STREAM_INFO, STREAMS
from ....queries.operation import Scope, declare
from ...ingest.rebuild import lost_rows, planning, rebuilding
from ...ingest.rereading import Rereader
from ..replication.mirror import Mirror
from .baseline_copies import BASELINES, DEFINITION, FOLLOW, INSTALL
from .excerpt import EXCERPT
from .row_times import GRID_EXTENTS
from .spread_trend import BUCKETS_OF_PART, REACH_OF_PART


def advance_rebuild(
    mirror: Mirror,
    definition: str,
    topics: list[str],
    flags: dict[str, object],
    starts: dict[str, int],
    erased: list[object],
    number: int | None,
    swap: bool,
) -> rebuilding.RebuildStep:
    """A step of a rebuild, which the partition's owner reads from Kafka with its own connection."""
    open_reader = partial(Rereader, mirror.producer.names.public)
    return rebuilding.advance_rebuild(mirror, open_reader, definition, topics, flags, starts, erased, number, swap)


_UPKEEP: list[Callable[..., object]] = [
    removing.find_streams,
    removing.prune_streams,
    removing.drop_streams,
    amending.count_older_in_store,
    amending.erase_in_store,
    amending.rename_in_store,
    amending.configure_in_store,
    lost_rows.stored_times,
    planning.store_history,
    advance_rebuild,
]
_OPERATIONS = [
    *(STREAMS, STREAM_INFO, PARTITIONS, ALL_BASELINES),  # listings
    *(EXCERPT, GRID_EXTENTS, ALERTS_OF_PART, REACH_OF_PART, BUCKETS_OF_PART),  # parts of a spread stream's answers
    *(BASELINES, INSTALL, DEFINITION, FOLLOW),  # keeping its partitions alike
]

PEER_OPERATIONS = {each.name: each for each in [*_OPERATIONS, *(declare(Scope.PARTITION, each) for each in _UPKEEP)]}

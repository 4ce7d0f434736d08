"""What other nodes, and `zoomsvd cluster`, can ask of one partition's store. Such a request has the entry `partition`.

Only the dispatcher of the topic between nodes is given this table, so the public request topic cannot reach it.
"""

from ....maintenance import removing
from ....queries.listing import PARTITIONS, STREAMS
from ....queries.operation import Scope, declare
from ....storage import catalog, schema
from ....storage.transaction import Transaction
from ..directory import entry
from ..replication.mirror import Enclosures, Mirror
from .baseline_copies import BASELINES, INSTALL
from .excerpt import EXCERPT


def drop_streams(mirror: Mirror, numbers: dict[str, int]) -> None:
    """The directory is read uncommitted, so the streams leave it in a second transaction, once they are gone."""

    def tombstones(transaction: Transaction) -> Enclosures:
        gone = [schema.digest(name) for name in numbers if catalog.find(transaction, name) is None]
        return Enclosures([entry(mirror.outlet.topics, mirror.outlet.partition, digest, None) for digest in gone])

    removing.drop_streams(mirror, numbers)
    mirror.write(tombstones, lambda enclosures: enclosures)


_REMOVING = [declare(Scope.PARTITION, each) for each in (removing.find_streams, removing.prune_streams, drop_streams)]

PEER_OPERATIONS = {each.name: each for each in [STREAMS, PARTITIONS, EXCERPT, BASELINES, INSTALL, *_REMOVING]}

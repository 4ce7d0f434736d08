"""What other nodes, and `zoomsvd cluster`, can ask of one partition's store. Such a request has the entry `partition`.

Only the dispatcher of the topic between nodes is given this table, so the public request topic cannot reach it.
"""

from ....maintenance import removing
from ....queries.listing import PARTITIONS, STREAMS
from ....queries.operation import Scope, declare
from .baseline_copies import BASELINES, INSTALL
from .excerpt import EXCERPT

_REMOVING = [
    declare(Scope.PARTITION, each) for each in (removing.find_streams, removing.prune_streams, removing.drop_streams)
]

PEER_OPERATIONS = {each.name: each for each in [STREAMS, PARTITIONS, EXCERPT, BASELINES, INSTALL, *_REMOVING]}

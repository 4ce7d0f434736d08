"""Which of a lane's stored records its tree still uses. Each function walks the whole index."""

from collections.abc import Iterator

from . import schema, tape
from .lane import Lane, TreeNode


def unused_keys(lane: Lane) -> list[bytes]:
    """The keys in the lane's index, on its tapes and of its loose summaries that nothing refers to."""
    nodes = list(_walk(lane, lane.roots()))
    groups = {lane.group_key(node.level, node.number // lane.definition.fan_out) for node in nodes}
    unused = [key for key, _ in lane.snapshot.scan_unchecked(lane.key(schema.INDEX)) if key not in groups]
    for prefix, length, extents in _tapes(lane, nodes):
        unused += tape.unused_keys(lane.snapshot, prefix, length, extents)
    summarised = {node.number for node in nodes if node.level == 1 and node.summary_size}
    loose = {
        lane.loose_key(node.number)
        for node in nodes
        if not node.level and (node.indivisible or node.number // lane.definition.fan_out not in summarised)
    }
    return unused + [key for key, _ in lane.snapshot.scan_unchecked(lane.key(schema.LOOSE_SUMMARY)) if key not in loose]


def freed_counts(lane: Lane) -> dict[bytes, bytes]:
    """The records that should say how much of each segment has been freed."""
    tapes = _tapes(lane, list(_walk(lane, lane.roots())))
    return {key: count for each in tapes for key, count in tape.freed_counts(*each).items()}


def _tapes(lane: Lane, nodes: list[TreeNode]) -> list[tuple[bytes, int, list[tape.Extent]]]:
    """Each tape's prefix, its length, and the extents that these nodes have on it."""
    summaries = [tape.Extent(node.summary_offset, node.summary_size) for node in nodes if node.summary_size]
    factors = [tape.Extent(node.factor_offset, node.factor_size) for node in nodes if node.factor_size]
    return [
        (lane.key(schema.SUMMARY_TAPE), lane.state.summary_bytes, summaries),
        (lane.key(schema.FACTOR_TAPE), lane.state.factor_bytes, factors),
    ]


def _walk(lane: Lane, nodes: list[TreeNode]) -> Iterator[TreeNode]:
    for node in nodes:
        yield node
        if node.level and node.n_rows:
            yield from _walk(lane, lane.children(node))

"""Retention: the settings `keep` and `keep_summaries`, which writers apply as they commit."""

from collections.abc import Iterator
from itertools import islice

from . import monitors, schema
from .catalog import Definition, State
from .lane import TreeNode
from .lane_writer import LaneWriter
from .rewriting import LaneRewriter, recount, rewriters
from .transaction import Transaction

_NODES_PER_PASS = 1024  # and a few more for each block just sealed. A backlog is left to the next commits


def retain(transaction: Transaction, definition: Definition, state: State, now: int, n_sealed: int) -> None:
    """Prune and delete what has grown old, after a commit's rows are flushed. The caller saves the state."""
    settings, latest = definition.settings, min(state.last_time, now)
    age = settings.keep or settings.keep_summaries
    if not age or not state.n_rows:
        return
    is_due = state.is_retention_due(age, now)
    if not (is_due or n_sealed):
        return
    if is_due:
        state.retained_to = max(latest - age, -(2**63))
        for limit in filter(None, (settings.keep_summaries, settings.keep)):
            _seal_older(transaction, definition, state, latest - limit)
    lanes = rewriters(transaction, definition, state)
    most = _NODES_PER_PASS + 4 * n_sealed
    for lane in lanes:
        removed = pruned = []
        if settings.keep_summaries:
            removed = list(islice(old_nodes(lane, lane.roots(), latest - settings.keep_summaries), most))
            for node in removed:
                lane.remove(node)
            lane.finish(summarise=False)
        if settings.keep:
            pruned = list(islice(old_nodes(lane, lane.roots(), latest - settings.keep, to_prune=True), most))
            for node in pruned:
                lane.prune(node)
            lane.finish()
        if most in (len(removed), len(pruned)):
            state.retained_to = schema.NEVER_RETAINED
    if settings.keep_summaries:
        recount(state, lanes)
        monitors.forget_alerts(transaction, definition, latest - settings.keep_summaries)


def old_nodes(lane: LaneRewriter, nodes: list[TreeNode], before: int, to_prune: bool = False) -> Iterator[TreeNode]:
    """The blocks under these nodes that end before a time. A node that stands in comes instead of its blocks.

    With `to_prune`, higher nodes come too, each after its children. Pruning marks them, and from then on they are
    skipped, so the walk does not lengthen with the pruned history.
    """
    for node in nodes:
        if not node.n_rows or node.first_time >= before or (to_prune and node.is_all_pruned):
            continue
        is_unit = not node.level or lane.stands_in(node)
        if not is_unit:
            yield from old_nodes(lane, lane.children(node), before, to_prune)
        if node.last_time < before and (is_unit or to_prune):
            yield node


def _seal_older(transaction: Transaction, definition: Definition, state: State, before: int) -> None:
    """Seal the open rows before a time as a short block. In a slow stream they would otherwise stay for years."""
    for which, lane_state in enumerate(state.lanes):
        if lane_state.n_open and lane_state.open_first < before:
            lane = LaneWriter(transaction, definition, which, lane_state)
            sealed_at = lane.seal_before(before)
            lane.flush()
            if which == schema.LIVE:
                state.live_from = sealed_at

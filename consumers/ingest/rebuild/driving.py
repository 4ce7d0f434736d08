"""Carrying out a rebuild's plan: each store is asked for one step after another, until all have swapped."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ....errors import NotReadyError
from ....maintenance import amending
from ....maintenance.removing import Stores, share_rows
from ...runtime.clock import SystemClock
from ..dead_letters.resending import note_rebuilt
from ..rereading import PATIENCE_SECONDS, Rereader
from .planning import OnProgress, RebuildPlan
from .rebuilding import RebuildStep

_RETRY_SECONDS = 60.0  # a lost node's partitions have new owners sooner


def carry_out(
    stores: Stores, plan: RebuildPlan, advance: Callable[..., RebuildStep], reader: Rereader, on_progress: OnProgress
) -> int:
    """Rebuild, and return the new stream's number of rows. `advance` is `advance_rebuild`, as `stores` can run it.

    Every store catches up before any swaps, so that a stream on several partitions changes nearly at once.
    """
    flags = plan.mapping.as_flags()
    shared = {"topics": plan.topics, "flags": flags, "starts": plan.starts, "erased": plan.erased}
    steps: dict[int, RebuildStep] = {}
    for swap in (False, True):
        for store, definition in plan.new.items():
            arguments: dict[str, Any] = {**shared, "definition": amending.as_text(definition), "swap": swap}
            while True:
                arguments["number"] = steps[store].number if store in steps else None
                steps[store] = _patiently(reader.clock, stores.run, store, advance, **arguments)
                on_progress(min(sum(step.n_read for step in steps.values()), plan.n_offsets), plan.n_offsets)
                if steps[store].is_done:
                    break
    if plan.letters:
        note_rebuilt(reader.connection, plan.letters, PATIENCE_SECONDS)
    with_rows = [plan.new[store] for store, step in steps.items() if step.n_rows]
    if share_rows(with_rows):
        return sum(info.n_rows for info in stores.streams([plan.stream]))
    return sum(step.n_rows for step in steps.values())


def _patiently(clock: SystemClock, call: Callable[..., RebuildStep], *arguments: Any, **keywords: Any) -> RebuildStep:
    """Repeat the call for a while, if Kafka or a partition's owner is not ready."""
    deadline = clock.monotonic() + _RETRY_SECONDS
    while clock.monotonic() < deadline:
        with suppress(NotReadyError):
            return call(*arguments, **keywords)
        clock.sleep(1)
    return call(*arguments, **keywords)

"""The `all_baselines` operation: every stream's baselines in one answer, which says what is in alarm now."""

from dataclasses import dataclass
from itertools import chain

from ..budget import Budget
from ..queries.caveats import WarnedList
from ..queries.context import QueryContext
from ..queries.listing import catalog_cost
from ..queries.operation import Scope, declare
from ..storage import catalog, monitors
from ..storage.transaction import Snapshot
from ..times import Time
from .baseline_queries import baselines


@dataclass(frozen=True)
class BaselineState:
    """One baseline of one stream."""

    stream: str
    name: str
    watching: bool
    alarm_since: Time | None  # the start of the alert that has not ended yet


def all_baselines(snapshot: Snapshot, budget: Budget) -> WarnedList[BaselineState]:
    """Every baseline of every stream: whether it is watching, and since when it is in alarm."""
    found = [
        BaselineState(definition.name, info.name, info.watching, info.alarm_since)
        for definition in catalog.definitions(snapshot)
        if any(monitors.baselines(snapshot, definition))
        for info in baselines.operation.compute(QueryContext(snapshot, definition, budget))
    ]
    return _combine([found])


def _combine(lists: list[list[BaselineState]]) -> WarnedList[BaselineState]:
    """Each partition of a stream has its own watch. The stream is in alarm if any of them is."""
    calm_first = sorted(chain(*lists), key=lambda state: state.alarm_since is not None)
    by_name = {(state.stream, state.name): state for state in calm_first}
    return WarnedList(by_name[key] for key in sorted(by_name))


ALL_BASELINES = declare(Scope.STORE, all_baselines, catalog_cost, combine=_combine)

"""The `all_baselines` operation: every stream's baselines in one answer, which says what is in alarm now."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from ..budget import Budget
from ..queries.caveats import WarnedList
from ..queries.listing import catalog_cost, listed
from ..queries.operation import Scope, declare
from ..storage.transaction import Snapshot
from ..times import Time
from . import watching
from .baseline import load_all


@dataclass(frozen=True)
class BaselineState:
    """One baseline of one stream."""

    stream: str
    name: str
    watching: bool
    alarm_since: Time | None  # the start of the alert that has not ended yet


def all_baselines(snapshot: Snapshot, budget: Budget, name: str | None = None) -> WarnedList[BaselineState]:
    """The baselines of every stream, or of the one called `name`: which are watching, and since when in alarm."""
    found = []
    for definition in listed(snapshot, name):
        # Not by the query `baselines`, which would fit each rolling one.
        for saved in load_all(snapshot, definition):
            budget.check()
            watch = watching.find(snapshot, definition, saved.name)
            since = np.datetime64(watch.episodes.start, "ns") if watch and watch.episodes.alerting else None
            found.append(BaselineState(definition.name, saved.name, saved.watching, since))
    return _combine([found])


def _combine(lists: list[list[BaselineState]]) -> WarnedList[BaselineState]:
    """Each partition of a stream has its own watch. The stream is in alarm if any of them is."""
    calm_first = sorted(chain(*lists), key=lambda state: state.alarm_since is not None)
    by_name = {(state.stream, state.name): state for state in calm_first}
    return WarnedList(by_name[key] for key in sorted(by_name))


ALL_BASELINES = declare(Scope.STORE, all_baselines, catalog_cost, combine=_combine)

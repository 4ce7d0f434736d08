"""The `alerts` query: what a stream's watches have sent, from the store, whatever the topic has deleted since."""

import json
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..budget import Budget, Cost
from ..queries.caveats import WarnedList
from ..queries.context import QueryContext
from ..queries.operation import Scope, declare, listing_query
from ..queries.results import Drawable, frame
from ..storage import catalog, monitors
from ..storage.transaction import Snapshot
from ..times import TimeLike

if TYPE_CHECKING:
    from pandas import DataFrame

AlertMessage: TypeAlias = dict[str, Any]

_COLUMNS = ("id", "event", "kind", "stream", "baseline", "first_time", "last_time", "n_rows", "blame", "z2", "reason")
_VALUES_PER_ALERT = 40  # an alert takes about as many bytes as so many float64


class Alert(dict[str, Any]):
    """A message of the alerts topic. Its entries are attributes too, as those of other results are."""

    @property
    def kind(self) -> str:
        """One of "alarm", "silent" and "stuck". The message of an alarm has no such entry."""
        return str(self.get("kind", "alarm"))

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"an alert has no {name!r}")
        return self[name]


class Alerts(WarnedList[Alert], Drawable):
    """A list of starts and ends, oldest first."""

    def __init__(self, messages: WarnedList[AlertMessage], *_: object) -> None:
        super().__init__(map(Alert, messages), messages.warnings)

    def to_frame(self) -> "DataFrame":
        """A row for each message."""
        columns = {name: [getattr(alert, name) for alert in self] for name in _COLUMNS}
        return frame(columns | {name: times_of(self, name) for name in ("first_time", "last_time")})


def _alerts(
    context: QueryContext, start: TimeLike | None = None, end: TimeLike | None = None
) -> WarnedList[AlertMessage]:
    """The start and the end of each alert that was on at some time from `start` up to `end`, as on the topic.

    >>> pump.alerts()
    []
    """
    span, messages = context.span(start, end), []
    for past in monitors.past_alerts(context.snapshot, context.definition, span.end, span.start):
        context.budget.check()
        messages += [json.loads(bytes(record)) for record in past.records.values()]
    context.reserve(_VALUES_PER_ALERT * len(messages))
    for message in messages:
        message["blame"] = list(context.definition.current_names(message["blame"]))
    return in_order(messages)


alerts = listing_query(_alerts, lambda context, start, end: Cost(), Alerts)


def in_order(messages: Iterable[AlertMessage]) -> WarnedList[AlertMessage]:
    """The messages in the order of their last rows, each once. Two partitions of a stream may raise the same alert."""
    distinct = list({(message["id"], message["event"]): message for message in messages}.values())
    order = np.lexsort(([message["event"] == "end" for message in distinct], times_of(distinct, "last_time")))
    return WarnedList(distinct[place] for place in order.tolist())


def last_messages(alerts: Iterable[Alert]) -> list[Alert]:
    """One message for each alert: its end, or its start if it has not ended."""
    return list({alert["id"]: alert for alert in alerts}.values())


def times_of(messages: Iterable[AlertMessage], entry: str) -> NDArray[np.datetime64]:
    """Each message's `first_time` or `last_time`."""
    return np.array([message[entry].removesuffix("Z") for message in messages], "datetime64[ns]")


def _alerts_of_part(
    snapshot: Snapshot, budget: Budget, stream: str, start: TimeLike | None = None, end: TimeLike | None = None
) -> list[AlertMessage]:
    """The alerts that one partition of a cluster has raised. It may not have committed the stream yet."""
    definition = catalog.find(snapshot, stream)
    return [] if definition is None else list(_alerts(QueryContext(snapshot, definition, budget), start, end))


ALERTS_OF_PART = declare(Scope.STORE, _alerts_of_part)

"""The queries that save, open, watch and drop a stream's baselines."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from ..budget import Cost
from ..errors import BadRequestError, NotReadyError
from ..lengths import format_duration
from ..limits import check_new_name
from ..queries.caveats import Caveat, Warned, WarnedList, merged
from ..queries.condition import Where
from ..queries.context import QueryContext, flag
from ..queries.costs import size_of
from ..queries.operation import Change, query, writing_query
from ..queries.windows import Length, length_of
from ..settings import is_number
from ..storage import catalog, monitors
from ..storage.transaction import Transaction
from ..times import Time, TimeLike
from . import watching
from .baseline import Baseline, encode, load, load_all
from .episodes import Rules
from .fitting import fit, fitting_cost
from .rolling import Schedule, current


@dataclass(frozen=True)
class BaselineInfo:
    """One entry in the list of a stream's baselines."""

    name: str
    n_rows: int
    first_time: Time
    last_time: Time
    watching: bool
    alarm_since: Time | None  # the start of the alert that has not ended yet
    warnings: list[Caveat] = field(default_factory=list, hash=False)  # the baseline's
    rolling: bool = False
    where: dict[str, Any] | None = field(default=None, hash=False)
    # The watch's rules, as lengths such as "5m"
    delay: str | None = None
    recovery: str | None = None
    silent: str | None = None
    stuck: str | None = None

    __setstate__ = Warned.__setstate__


def _fitting_cost(context: QueryContext, start: Any, end: Any, sensors: Any, where: Any, **_: Any) -> Cost:
    return fitting_cost(size_of(context, start, end, sensors), where)


def _loading_cost(context: QueryContext, **_: Any) -> Cost:
    """A baseline has a weight for each pair of sensors."""
    n_bytes = 8 * len(context.definition.sensors) ** 2
    return Cost(2e-9 * n_bytes, 4 * n_bytes)


def _current_cost(context: QueryContext, name: Any = None) -> Cost:
    """Loading, and the fit of each rolling baseline that is asked for."""
    cost, size = _loading_cost(context), size_of(context, None, None)
    for saved in load_all(context.snapshot, context.definition):
        if saved.rolling and name in (None, saved.name):
            cost += fitting_cost(size.window(saved.n_rows), saved.where)
    return cost


def _fit_baseline(
    context: QueryContext,
    name: str,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    *,
    confidence: float = 0.999,
    sensors: Iterable[str] | None = None,
    where: Where | None = None,
    rolling: bool = False,
) -> Change[Baseline]:
    """Model the rows from `start` up to `end` as normal, and save the model as the baseline `name`.

    It replaces any baseline of that name. `confidence` is the share of normal rows that should raise no alarm.
    With `where`, as in `{"running": 1}`, it learns and later judges only the rows that meet that condition. A `rolling`
    baseline keeps its length and follows the stream, a seventh of that length at a time.

    >>> import numpy as np
    >>> pump.append(np.random.default_rng(0).normal(size=(500, 2)))
    >>> pump.fit_baseline("normal", start=3)
    <Baseline 'normal' of 500 rows x 2 sensors: 2 components>
    """
    if monitors.find_baseline(context.snapshot, context.definition, name) is None:
        check_new_name("baseline", name)
    if not (is_number(confidence) and 0.5 <= confidence <= 1 - 1e-12):
        raise BadRequestError(f"confidence must be at least 0.5 and below 1, not {confidence!r:.60}")
    span, stream, rolling = context.span(start, end), context.definition, flag("rolling", rolling)
    fitted = fit(context, name, span, context.columns(sensors), float(confidence), where)
    if rolling:
        fitted = replace(fitted, rolling=True, schedule=list(Schedule.starting(context, span, fitted.n_rows)))
    record = encode(fitted)

    def save(transaction: Transaction) -> Baseline:
        definition = catalog.require(transaction, stream.name)
        if definition.aliases != stream.aliases and definition.revision > stream.revision:
            raise NotReadyError("a sensor was renamed while the baseline was being fitted; ask again")
        monitors.save_baseline(transaction, definition, name, record)
        return replace(fitted, watching=watching.refitted(transaction, definition, name))

    return save


fit_baseline = writing_query(_fit_baseline, _fitting_cost)


def _baseline(context: QueryContext, name: str) -> Baseline:
    """The baseline that was saved under `name`; if it rolls, its current fit."""
    found = current(context, load(context.snapshot, context.definition, name))
    context.reserve(found.model.weights.size)
    return found


baseline = query(_baseline, _current_cost)


def _baselines(context: QueryContext) -> WarnedList[BaselineInfo]:
    """The stream's baselines, sorted by name."""
    found = [_info(context, current(context, each)) for each in load_all(context.snapshot, context.definition)]
    found.sort(key=lambda info: info.name)
    return WarnedList(found, merged(*(info.warnings for info in found)))


baselines = query(_baselines, _current_cost)


def _watch(
    context: QueryContext,
    name: str,
    on: bool = True,
    *,
    delay: Length | None = None,
    recovery: Length | None = None,
    silent: Length | None = None,
    stuck: Length | None = None,
) -> Change[BaselineInfo]:
    """Start watching with a baseline: the ingester scores new rows and publishes alerts. `on=False` stops it.

    The rest are lengths of time, such as "5m". An alert starts once alarms have lasted for `delay`, and ends after a
    calm of `recovery`, which is by default the delay. With `silent`, so long without a row raises an alert too; with
    `stuck`, so does a sensor that repeats one value for so long. Each call replaces all four.
    """
    on, since = flag("on", on), time.time_ns()
    if on and context.row_clock:
        raise BadRequestError(
            f"the stream {context.definition.name!r:.200} counts rows, so no ingester feeds it and nothing would be "
            "watched; use check, or score"
        )
    given = {"delay": delay, "recovery": delay if recovery is None else recovery, "silent": silent, "stuck": stuck}
    lengths = {key: length_of(context, key, value, (None, None)) for key, value in given.items() if value is not None}
    if lengths and not on:
        raise BadRequestError(f"{next(iter(lengths))} is for starting a watch, not for stopping one")

    def switch(transaction: Transaction) -> BaselineInfo:
        stream = QueryContext(transaction, catalog.require(transaction, context.definition.name))
        found = load(transaction, stream.definition, name)
        if on:
            watching.start(transaction, stream.definition, name, since, stream.state.last_time, Rules(**lengths))
        else:
            watching.stop(transaction, stream.definition, name)
        return _info(stream, replace(found, watching=on))

    return switch


watch = writing_query(_watch, _loading_cost)


def _drop_baseline(context: QueryContext, name: str) -> Change[bool]:
    """Delete a baseline, and say whether there was one."""

    def drop(transaction: Transaction) -> bool:
        definition = catalog.require(transaction, context.definition.name)
        found = monitors.find_baseline(transaction, definition, name) is not None
        watching.stop(transaction, definition, name)
        monitors.delete_baseline(transaction, definition, name)
        return found

    return drop


drop_baseline = writing_query(_drop_baseline, lambda context, name: Cost())


def _info(context: QueryContext, found: Baseline) -> BaselineInfo:
    context.budget.check()
    watch = watching.find(context.snapshot, context.definition, found.name)
    since = context.time_out(watch.episodes.start) if watch and watch.episodes.alerting else None
    rules = {key: format_duration(length) for key, length in watch.rules._asdict().items() if length} if watch else {}
    return BaselineInfo(
        name=found.name,
        n_rows=found.n_rows,
        first_time=found.first_time,
        last_time=found.last_time,
        watching=found.watching,
        alarm_since=since,
        warnings=found.warnings,
        rolling=found.rolling,
        where=found.where,
        **rules,
    )

"""The queries that save, open, watch and drop a stream's baselines."""

import time
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from ..budget import Cost
from ..errors import BadRequestError, NotReadyError
from ..limits import check_new_name
from ..queries.caveats import Caveat, Warned, WarnedList, merged
from ..queries.context import QueryContext, flag
from ..queries.costs import decomposing, size_of
from ..queries.operation import Change, query, writing_query
from ..queries.overview import overview
from ..settings import is_number
from ..storage import catalog, monitors
from ..storage.transaction import Transaction
from ..times import Time, TimeLike
from . import watching
from .baseline import Baseline, encode, load, load_all
from .fitting import fit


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

    __setstate__ = Warned.__setstate__


def _fitting_cost(context: QueryContext, start: Any = None, end: Any = None, sensors: Any = None, **_: Any) -> Cost:
    """A fit models the range and its first half, in four eigendecompositions each, and scores a sample of rows."""
    size = size_of(context, start, end, sensors)
    sample = size.window(min(size.n_rows, 2e6 / max(size.n_columns, 1)))
    models = decomposing(size.n_columns, size.n_columns) * 8 + Cost(answer=8 * size.n_columns**2)
    return Cost(0.02) + size.merging() * 4 + sample.reading_rows() * 20 + models


def _loading_cost(context: QueryContext, **_: Any) -> Cost:
    """A baseline has a weight for each pair of sensors."""
    n_bytes = 8 * len(context.definition.sensors) ** 2
    return Cost(2e-9 * n_bytes, 4 * n_bytes)


def _fit_baseline(
    context: QueryContext,
    name: str,
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    *,
    confidence: float = 0.999,
    sensors: Iterable[str] | None = None,
) -> Change[Baseline]:
    """Model the rows from `start` up to `end` as normal, and save the model as the baseline `name`.

    It replaces any baseline of that name. `confidence` is the share of normal rows that should raise no alarm.

    >>> import numpy as np
    >>> pump.append(np.random.default_rng(0).normal(size=(500, 2)))
    >>> pump.fit_baseline("normal", start=3)
    <Baseline 'normal' of 500 rows x 2 sensors: 2 components>
    """
    if monitors.find_baseline(context.snapshot, context.definition, name) is None:
        check_new_name("baseline", name)
    if not (is_number(confidence) and 0.5 <= confidence <= 1 - 1e-12):
        raise BadRequestError(f"confidence must be at least 0.5 and below 1, not {confidence!r:.60}")
    span, columns = context.span(start, end), context.columns(sensors)
    range_overview = overview(context, span, columns)
    model, raised, new_state = fit(context, span, range_overview, float(confidence))
    stream = context.definition
    fitted = Baseline(
        name=name,
        watching=False,
        n_components=model.rank,
        limits=model.limits,
        raised=raised,
        new_state=new_state,
        confidence=float(confidence),
        error_bound=range_overview.error_bound(range_overview.scale(True)),
        stream_sensors=list(stream.sensors),
        missing=stream.settings.missing,
        time_unit=stream.settings.time_unit,
        model=model,
        warnings=range_overview.warnings(),
        **range_overview.range_fields(),
    )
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
    """The baseline that was saved under `name`."""
    found = load(context.snapshot, context.definition, name)
    context.reserve(found.model.weights.size)
    return found


baseline = query(_baseline, _loading_cost)


def _baselines(context: QueryContext) -> WarnedList[BaselineInfo]:
    """The stream's baselines, sorted by name."""
    found = [_info(context, each) for each in load_all(context.snapshot, context.definition)]
    found.sort(key=lambda info: info.name)
    return WarnedList(found, merged(*(info.warnings for info in found)))


baselines = query(_baselines, _loading_cost)


def _watch(context: QueryContext, name: str, on: bool = True) -> Change[BaselineInfo]:
    """Start watching with a baseline: the ingester scores new rows and publishes alerts. `on=False` stops it."""
    on, since = flag("on", on), time.time_ns()
    if on and context.row_clock:
        raise BadRequestError(
            f"the stream {context.definition.name!r:.200} counts rows, so no ingester feeds it and nothing would be "
            "watched; use check, or score"
        )

    def switch(transaction: Transaction) -> BaselineInfo:
        current = QueryContext(transaction, catalog.require(transaction, context.definition.name))
        found = load(transaction, current.definition, name)
        if on:
            watching.start(transaction, current.definition, name, since, current.state.last_time)
        else:
            watching.stop(transaction, current.definition, name)
        return _info(current, replace(found, watching=on))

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
    since = watching.alarm_since(context.snapshot, context.definition, found.name)
    alarm_since = None if since is None else context.time_out(since)
    return BaselineInfo(
        found.name, found.n_rows, found.first_time, found.last_time, found.watching, alarm_since, found.warnings
    )

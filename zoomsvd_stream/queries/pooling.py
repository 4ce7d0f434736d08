"""The PCA of several streams as one set of rows. Each is summarised separately, so they may be on different nodes."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from ..budget import Budget, Cost
from ..errors import BadRequestError, EmptyRangeError, TooLargeError
from ..factors.summary import HIGH, LOW, MEAN, Summary, merge
from ..limits import MAX_SENSORS
from ..settings import share, whole_number
from ..storage.catalog import hint
from ..times import Time, TimeLike
from ..types import Floats, Ints
from .caveats import NOTICES, Caveat, merged
from .context import QueryContext, distinct_names, flag
from .costs import decomposing, size_of, triangularising
from .operation import Arguments, Operation, Scope, declare
from .overview import Overview, overview
from .pca import principal_components
from .results import PCAResult

_MOST_UNMERGED = 32


@dataclass(frozen=True)
class Share:
    """One stream's range. The summary is of `sensors`; without any, the stream has nothing in that range."""

    known: list[str]  # all of the stream's sensors
    energy: float
    sensors: list[str]
    n_rows: int = 0
    table: Floats | None = None
    factor: Floats | None = None
    first_time: Time = 0
    last_time: Time = 0
    widened: bool = False
    wild: list[str] = field(default_factory=list)  # as `Overview.wild` gives them
    likely_loss: Floats | None = None
    misfits: list[Caveat] = field(default_factory=list)


# Runs an operation on each of the named streams, wherever they live, and gives the results in that order.
ForEach: TypeAlias = Callable[[Operation, list[str], Arguments, Budget], Iterable[Any]]


class Pool:
    """Streams taken together. Get one from `Store.pool` or `Client.pool`."""

    def __init__(self, streams: Iterable[str], ask: Callable[[dict[str, Any]], PCAResult]) -> None:
        self.streams = distinct_names("streams", streams)
        self._ask = ask

    def pca(
        self,
        start: TimeLike | None = None,
        end: TimeLike | None = None,
        k: int | None = None,
        scale: bool = False,
        *,
        energy: float | None = None,
        sensors: Iterable[str] | None = None,
    ) -> PCAResult:
        """As a stream's `pca`, of all the streams' rows. Where a stream lacks a sensor, it takes the others' mean."""
        arguments = {"start": start, "end": end, "k": k, "scale": scale, "energy": energy, "sensors": sensors}
        return self._ask({"streams": self.streams, **arguments})

    def __repr__(self) -> str:
        return f"<Pool of {len(self.streams):,} streams>"


def _share_cost(context: QueryContext, start: Any, end: Any) -> Cost:
    size = size_of(context, start, end)
    return size.merging() + Cost(answer=8 * size.width * min(size.n_rows, size.width))


def pool_share(context: QueryContext, start: TimeLike | None = None, end: TimeLike | None = None) -> Share:
    """What one stream contributes to a pool."""
    known, energy = list(context.definition.sensors), context.definition.settings.energy
    if context.state.n_rows:  # a stream without rows has no clock to read the range by
        with suppress(EmptyRangeError):
            seen = overview(context, context.span(start, end), context.columns(None))
            return Share(
                known,
                energy,
                seen.sensors,
                *seen.summary,
                **seen.covers,
                wild=seen.wild(),
                likely_loss=seen.likely_loss(),
                misfits=seen.misfits(),
            )
    return Share(known, energy, [])


def _pool_cost(for_each: ForEach, streams: Any, **_: Any) -> Cost:
    """Only that of asking. The rest shows as the shares come, so each later step is admitted by itself."""
    return Cost(200e-6) * len(distinct_names("streams", streams))


def pool(
    for_each: ForEach,
    budget: Budget,
    streams: Iterable[str],
    start: TimeLike | None = None,
    end: TimeLike | None = None,
    k: int | None = None,
    scale: bool = False,
    *,
    energy: float | None = None,
    sensors: Iterable[str] | None = None,
) -> PCAResult:
    """The PCA of the streams' rows together; see `Pool.pca`."""
    names, scale = distinct_names("streams", streams), flag("scale", scale)
    wanted = None if sensors is None else distinct_names("sensors", sensors)
    k = None if k is None else whole_number("k", k, 1)
    energy = None if energy is None else share("energy", energy)
    fleet = _Fleet(budget)
    for name, given in zip(names, for_each(SHARE, names, {"start": start, "end": end}, budget), strict=True):
        fleet.add(name, given)
    return principal_components(fleet.overview(wanted), k, energy or fleet.energy, scale)


SHARE = declare(Scope.STREAM, pool_share, _share_cost)
POOL = declare(Scope.STREAMS, pool, _pool_cost)


@dataclass
class _PoolOverview(Overview):
    """It has no parts to look at, so it goes by what each stream found in its own."""

    wild_in_a_stream: set[str]
    loss: Floats

    def wild(self) -> list[str]:
        return [name for name in self.names(self.suspects()) if name in self.wild_in_a_stream]

    def likely_loss(self) -> Floats:
        return self.loss


class _Fleet:
    """Collects the streams' shares. It merges them as they come, so memory does not grow with their number."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._n_factor_rows = 0  # in all the summaries that are held
        self.energy = 0.0  # the highest of the streams' settings
        self._columns: dict[str, int] = {}
        # Only summaries of the same sensors are merged early: a sensor that is lacking takes the mean of all.
        self._alike: dict[tuple[str, ...], list[Summary]] = {}
        self._covers: dict[str, Any] = {}
        self._wild: set[str] = set()
        self._misfits: list[Caveat] = []
        self._likely_loss = np.zeros(MAX_SENSORS)

    def add(self, name: str, given: Share) -> None:
        self.energy = max(self.energy, given.energy)
        for sensor in given.known:
            self._columns.setdefault(sensor, len(self._columns))
        if len(self._columns) > MAX_SENSORS:
            raise TooLargeError(f"the streams have over {MAX_SENSORS:,} different sensors; pool streams of one kind")
        if given.table is None or given.factor is None:
            return
        first, last = self._covers.get("first_time", given.first_time), self._covers.get("last_time", given.last_time)
        if type(first) is not type(given.first_time):
            raise BadRequestError(f"streams with times and streams that count rows cannot be pooled; see {name!r:.200}")
        self._covers = {
            "first_time": min(first, given.first_time),
            "last_time": max(last, given.last_time),
            "widened": given.widened or self._covers.get("widened", False),
        }
        alike = self._alike.setdefault(tuple(given.sensors), [])
        alike.append(Summary(given.n_rows, np.asfortranarray(given.table), np.asfortranarray(given.factor)))
        self._wild.update(given.wild)
        self._misfits = merged(self._misfits, given.misfits)
        places, loss = self._places(given.sensors), alike[-1].loss if given.likely_loss is None else given.likely_loss
        self._likely_loss[places] = np.hypot(self._likely_loss[places], loss)
        self._n_factor_rows += len(given.factor)
        self._budget.admit(triangularising(self._n_factor_rows, len(self._columns)))
        if len(alike) == _MOST_UNMERGED:
            self._n_factor_rows -= sum(len(summary.factor) for summary in alike)
            alike[:] = [merge(alike, len(given.sensors))]
            self._n_factor_rows += len(alike[0].factor)

    def overview(self, wanted: list[str] | None) -> Overview:
        """The merged shares, for the `wanted` sensors or else for all."""
        names = wanted or list(self._columns)
        for name in names:
            if name not in self._columns:
                raise BadRequestError(
                    f"no stream has a sensor {name!r:.200}; {hint(name, [*self._columns], 'sensors')}"
                )
        seen = set().union(*self._alike)
        used = [name for name in names if name in seen]
        if not used:
            raise EmptyRangeError("none of the streams has a value in that range")
        rows = self._n_factor_rows
        self._budget.admit(triangularising(rows, len(self._columns)) + decomposing(rows, len(used)))
        parts = [
            spread_out(merge(alike, len(sensors)), self._places(sensors), len(self._columns))
            for sensors, alike in self._alike.items()
        ]
        summary = merge(parts, len(self._columns)).select(self._places(used))
        left_out, loss = [name for name in names if name not in seen], self._likely_loss[self._places(used)]
        misfits = [each for each in self._misfits if each.code in NOTICES or not set(used).isdisjoint(each.sensors)]
        return _PoolOverview(
            summary, self._places(used), used, left_out, self._covers, list, self._wild, loss, misfits=misfits.copy
        )

    def _places(self, sensors: Iterable[str]) -> Ints:
        return np.array([self._columns[sensor] for sensor in sensors])


def spread_out(summary: Summary, columns: Ints, width: int) -> Summary:
    """The summary with its sensors at `columns`, and the others absent."""
    table = np.zeros((width, summary.table.shape[1]), order="F")
    table[:, [MEAN, LOW, HIGH]] = np.nan
    factor = np.zeros((len(summary.factor), width), order="F")
    table[columns], factor[:, columns] = summary.table, summary.factor
    return Summary(summary.n_rows, table, factor)

"""The only path by which rows enter a store: they are checked against their stream, and go to its lanes or its grid."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import groupby
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from .._ext.kernels.raw_rows import as_block, extent
from .._ext.updater.updater import Slot, StreamUpdater, Updater, as_readings, columns_of
from ..errors import BadRequestError, BadRowError, TooLargeError
from ..factors.filling import blank
from ..limits import MAX_MESSAGE_CELLS, MAX_SENSORS, MAX_VALUE, check_new_name
from ..settings import Settings
from ..types import Floats, Ints
from . import catalog
from .catalog import Definition, Template
from .grid_writer import USUALLY_OPEN, GridWriter, RowTaker
from .lane import Lane, RawRows
from .lane_writer import LaneWriter
from .open_factor import save_factor
from .rates import Rates
from .readings import as_rows
from .retention import retain
from .schema import LATE, LIVE
from .stream_notices import noted
from .transaction import Transaction

if TYPE_CHECKING:
    from .._ext.decode.decoder import RowRun

_DEFAULT_SENSORS = tuple(f"s{column}" for column in range(MAX_SENSORS))  # shared by all streams without names

_PRUNED_NOTICE = (
    "Readings came for times whose rows had been pruned, and were not stored. To take them in, rebuild the stream "
    "with 'backfill --rebuild'; to leave more time for late readings, set a longer 'keep'."
)

# Given a stream, says what is to take its complete rows, or None if nothing wants them.
Observer: TypeAlias = Callable[[Definition], RowTaker | None]


class StreamWriter(StreamUpdater):
    """What the compiled updater leaves to Python for one stream: late rows, sealing, retention and counters."""

    transaction: Transaction
    definition: Definition
    grid: GridWriter | None

    _new_grid = GridWriter

    @cached_property
    def live(self) -> LaneWriter:
        return LaneWriter(self.transaction, self.definition, LIVE, self.state.lanes[LIVE], self.new_rows)

    @cached_property
    def late(self) -> LaneWriter:
        return LaneWriter(self.transaction, self.definition, LATE, self.state.lanes[LATE])

    @cached_property
    def _rates(self) -> Rates:
        return Rates(self.transaction, self.definition)

    @cached_property
    def _with_rates(self) -> list[RawRows]:
        """The rows of a stream that has counters and no grid."""
        return []

    def redefine(self, definition: Definition) -> None:
        """Save a definition that has gained sensors or a clock, and use it from here on."""
        self.definition = definition
        if self.has_split:
            self.live.definition = self.late.definition = definition
        if self.grid:
            self.grid.definition = definition
        definition.save(self.transaction)

    def _add_with_rates(self, times: Ints, values: Floats, columns: slice | Ints) -> None:
        """For a stream that has counters and no grid."""
        moments, sensors, readings = as_readings(times, values, columns)
        rows = RawRows(times, self._converted(moments, sensors, readings).reshape(values.shape), columns)
        self._with_rates.append(rows)
        self.add_rows(*rows)

    def _append_as_rows(self, times: Ints, columns: Ints, values: Floats) -> None:
        self.append(*as_rows(times, columns, values))

    def _flush_lanes(self) -> int:
        """Returns how many blocks they have sealed."""
        lanes = [lane for name in ("live", "late") if (lane := vars(self).get(name))]
        for lane in lanes:
            lane.flush()
        return sum(lane.n_sealed for lane in lanes)

    def _flush_rates(self, take: RowTaker | None) -> None:
        self._rates.save()
        if take and self._with_rates:
            times, values = as_block(self._with_rates, len(self.definition.sensors))
            order = times.argsort(kind="stable")
            take(times[order], values[order])

    def _note_refused(self, columns: set[int]) -> None:
        sensors = [self.definition.sensors[column] for column in sorted(columns)]
        self.redefine(noted(self.definition, "skipped", sensors, _PRUNED_NOTICE))

    def _fold(self) -> None:
        save_factor(self.transaction, Lane(self.transaction, self.definition, LIVE, self.state.lanes[LIVE]))

    def _retain(self, now: int, n_sealed: int) -> None:
        retain(self.transaction, self.definition, self.state, now, n_sealed)

    def _converted(self, times: Ints, columns: Ints, values: Floats) -> Floats:
        """A copy of the readings, in which a value that marks a gap is no reading, and a counter's total is a rate."""
        values = values.copy()
        blank(values, self.definition.settings.missing)
        if self.definition.settings.counters:
            self._rates.convert(self.definition, times, columns, values)
        return values

    def _add_older(self, first: int, last: int, times: Ints, columns: Ints, values: Floats) -> None:
        """The grid makes no rows among those that the stream had before it, so readings there keep their own times."""
        if (older := (first <= times) & (times <= last) & ~np.isnan(values)).any():
            self.add_rows(*as_rows(times[older], columns[older], values[older]))

    def _blanked(self, values: Floats) -> Floats:
        if self.derives_rows:  # `_converted` has done it, and a rate is no mark of a gap
            return values
        values = values.copy()
        blank(values, self.definition.settings.missing)
        return values

    def _split(self, times: Ints, values: Floats, columns: slice | Ints) -> None:
        """Rows earlier than the end of the last sealed live block go to the late lane. Batching changes nothing."""
        state = self.state
        # Sealing a block changes which rows count as late, so each step stops at the row that fills a lane's block.
        done = 0
        while done < len(times):
            window = slice(done, done + self.definition.settings.block_size)
            if extent(times[window])[0] >= state.live_from:
                window = slice(done, done + self.live.room)
                self._add_live(RawRows(times[window], values[window], columns))
                done = window.stop
                continue
            late = times[window] < state.live_from
            count = min(
                int(np.cumsum(late).searchsorted(self.late.room)),
                int(np.cumsum(~late).searchsorted(self.live.room)),
            )
            window, late = slice(done, done + len(late[: count + 1])), late[: count + 1]
            self.late.add(RawRows(times[window][late], values[window][late], columns))
            self._add_live(RawRows(times[window][~late], values[window][~late], columns))
            done = window.stop

    def _add_live(self, rows: RawRows) -> None:
        if (sealed_at := self.live.add(rows)) is not None:
            self.state.live_from = sealed_at


class Writer(Updater):
    """The compiled updater, and what it leaves to Python: making streams and sensors, and notices.

    It keeps nothing from one transaction to the next, so other processes may write in between. Rows for the name of
    a `hidden` stream go to that one.
    """

    transaction: Transaction
    streams: dict[str, StreamWriter]
    deriving: list[StreamWriter]

    def __init__(self, transaction: Transaction, hidden: Definition | None = None) -> None:
        super().__init__(transaction, catalog.find, StreamWriter)
        if hidden:
            self.found[hidden.name] = hidden
        self.started: list[StreamWriter] = []  # the streams that got their first sensors here

    def note(self, name: str, code: Literal["skipped", "unmapped"], fields: Iterable[str], advice: str) -> None:
        """Have every answer about a stream warn that its messages had a problem. Call it after `admit`.

        `advice` gives the cause and the flags that cure it, in whole sentences, and should not vary between messages.
        `fields` are the entries or sensors concerned, and may be none. Noting the same again writes nothing.
        """
        if (before := self.find(name)) and (after := noted(before, code, fields, advice)) is not before:
            self._redefine(after)

    def withdraw(self, name: str, code: Literal["skipped", "unmapped"], advice: str) -> None:
        """Take back what `note` said with this advice, if it did."""
        if before := self.find(name):
            kept = tuple(notice for notice in before.notices if (notice.code, notice.advice) != (code, advice))
            if kept != before.notices:
                self._redefine(replace(before, notices=kept))

    def unused_patterns(self) -> Iterator[tuple[tuple[str, ...], str]]:
        """For each stream that has just got its first sensors, any patterns that match none of them, and its name."""
        for definition in (stream.definition for stream in self.started):
            if patterns := definition.settings.unused_patterns(definition.sensors):
                yield patterns, definition.name

    def flush(self, now: int | None = None, observer: Observer | None = None) -> None:
        """Store the rest, and apply each stream's retention. `now` is in nanoseconds since 1970.

        `observer` is asked about each stream whose settings `derives_rows`, and gets each of its rows once, when that
        is complete enough for alerts.
        """
        self.flush_streams(time.time_ns() if now is None else now, observer)

    def unsettled(self) -> list[str]:
        """After `flush`: the streams with windows that wait for more readings, and need sealing if none come."""
        return [
            stream.definition.name for stream in self.deriving if stream.grid and len(stream.grid.open) > USUALLY_OPEN
        ]

    def _create_streams(self, runs: Iterable["RowRun"], settings_of: Callable[[str], Settings]) -> None:
        """Create the streams that these are the first runs of. Those that are alike are made together."""
        for shape, alike in groupby(runs, lambda run: (settings_of(run.stream), run.sensors, run.width)):
            names = [run.stream for run in alike]
            for name in names:
                _check_name("stream", name)
            self.started += map(self.stream_of, template_for(*shape).create(self.transaction, names))

    def _make_room(
        self, name: str, sensors: tuple[str, ...] | None, width: int, defaults: Settings, timed: bool | None
    ) -> Slot:
        """`admit`, for rows that need a new stream, clock or sensor, or that use a sensor's former name."""
        if (before := self.find(name)) is None:
            _check_name("stream", name)
            admitting(Definition(name, 0, defaults), sensors, width, timed)  # a refusal must come before any change
            before = catalog.create(self.transaction, name, defaults)
        needed = admitting(before, sensors, width, timed)
        stream = self.stream_of(before)
        if needed is not before:
            if not before.sensors:
                self.started.append(stream)
            stream.redefine(needed)
        names = sensors and tuple(dict.fromkeys(before.current_names(sensors)))
        n_names = len(names) if names else width
        return Slot(stream, columns_of(needed, names, n_names), sensors if n_names < width else None)

    def _merged(self, slot: Slot, values: Floats) -> Floats:
        return merge_renamed(slot.stream.definition, slot.to_merge or (), values)[1]

    def _merged_columns(self, slot: Slot) -> Ints:
        definition = slot.stream.definition
        return np.array([definition.columns[name] for name in definition.current_names(slot.to_merge or ())])

    def _redefine(self, definition: Definition) -> None:
        if stream := self.streams.get(definition.name):
            stream.redefine(definition)
        else:
            self.found[definition.name] = definition
            definition.save(self.transaction)


def admitting(before: Definition, sensors: tuple[str, ...] | None, width: int, timed: bool | None = True) -> Definition:
    """The definition that such rows need, or a refusal. It is `before` itself if they need no change."""
    clock = before.clock if timed is None else _clock(before, timed)
    added = _added_sensors(before, sensors, width)
    if not added and clock == before.clock:
        return before
    check_hold(before.settings, len(before.sensors) + len(added))
    return replace(before, sensors=before.sensors + added, unnamed_width=before.unnamed_width or width, clock=clock)


@lru_cache(8)
def template_for(settings: Settings, sensors: tuple[str, ...] | None, width: int) -> Template:
    """For the streams that such rows create, if they have times; or a refusal."""
    return Template(admitting(Definition("", 0, settings), sensors, width))


def check_hold(settings: Settings, n_sensors: int) -> None:
    """One reading after a silence makes all the rows that the others are held for, so those must fit in a message."""
    if settings.held_intervals * n_sensors > MAX_MESSAGE_CELLS:
        raise TooLargeError(
            f"a hold of {settings.held_intervals:,} intervals times {n_sensors:,} sensors is over the limit of "
            f"{MAX_MESSAGE_CELLS:,} values; give a shorter hold or a longer interval"
        )


def merge_renamed(definition: Definition, sensors: tuple[str, ...], values: Floats) -> tuple[tuple[str, ...], Floats]:
    """The sensors' current names, and the values with one column for each.

    A renamed sensor may come under several names. Raises BadRowError if they give it different readings in one row.
    """
    names = definition.current_names(sensors)
    if not definition.aliases or len(set(names)) == len(names):
        return names, values
    values = values.copy()
    blank(values, definition.settings.missing)
    values[np.abs(values) > MAX_VALUE] = np.nan
    firsts: dict[str, int] = {}
    for column, name in enumerate(names):
        if (first := firsts.setdefault(name, column)) != column:
            if (np.abs(values[:, first] - values[:, column]) > 0).any():
                raise BadRowError(
                    f"the sensor {name!r:.200} was renamed, and a row has different readings for it under two names"
                )
            values[:, first] = np.fmax(values[:, first], values[:, column])
    return tuple(firsts), values[:, list(firsts.values())]


def _clock(definition: Definition, timed: bool) -> Literal["time", "row"]:
    if definition.clock == ("row" if timed else "time"):
        cause = "counts rows and has no times, but these rows do" if timed else "has times, but these rows do not"
        raise BadRowError(f"the stream {definition.name!r:.200} {cause}; use another stream")
    if not timed and definition.clock is None:
        try:
            definition.settings.check_row_clock(definition.name)
        except BadRequestError as error:
            raise BadRowError(str(error)) from None
    return "time" if timed else "row"


def _added_sensors(definition: Definition, sensors: tuple[str, ...] | None, width: int) -> tuple[str, ...]:
    if not width:
        raise BadRowError("a row needs at least one value")
    _check_count(width)
    if sensors is None:
        if not definition.sensors:
            return _DEFAULT_SENSORS[:width]
        if width != definition.unnamed_width:
            raise BadRowError(
                f"the stream {definition.name!r:.200} takes rows of {definition.unnamed_width} values without names, "
                f"found {width}"
            )
        return ()
    if len(sensors) != width:
        raise BadRowError(f"{len(sensors)} sensors are named, but the rows have {width} values")
    if sensors == definition.sensors:
        return ()
    if len(set(sensors)) < width:
        raise BadRowError(f"the sensor {Counter(sensors).most_common(1)[0][0]!r:.200} is named twice")
    added = tuple(name for name in dict.fromkeys(definition.current_names(sensors)) if name not in definition.columns)
    for sensor in added:
        _check_name("sensor", sensor)
    _check_count(len(definition.sensors) + len(added))
    return added


def _check_name(kind: str, name: str) -> None:
    if not catalog.is_name(name):
        raise BadRowError(f"a {kind}'s name must be text, and not empty; found {name!r:.60}")
    check_new_name(kind, name)


def _check_count(n_sensors: int) -> None:
    if n_sensors > MAX_SENSORS:
        raise TooLargeError(f"a stream may have {MAX_SENSORS:,} sensors, and this would make {n_sensors:,}")

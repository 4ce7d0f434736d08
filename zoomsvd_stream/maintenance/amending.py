"""Renaming a sensor, changing settings and erasing, in the same way in one store and in a cluster's stores.

Each change is first tried on the definitions of all of the stream's parts, and is safe to repeat.
"""

import base64
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..errors import BadRequestError, TooLargeError, UnknownStreamError
from ..factors.filling import blank
from ..limits import MAX_FORMER_NAMES, check_new_name
from ..monitoring import watching
from ..monitoring.baseline import encode, load_all
from ..queries.caveats import caveats
from ..queries.context import flag
from ..settings import CHANGEABLE
from ..storage import catalog, monitors
from ..storage.catalog import Definition, State
from ..storage.database import Transactional
from ..storage.lane_writer import LaneWriter
from ..storage.ranges import Span, StreamReader
from ..storage.regridding import regrid
from ..storage.transaction import Transaction
from ..storage.writer import check_hold
from ..times import EARLIEST, TimeLike
from . import erasing
from .erasing import Erased
from .removing import Stores, share_rows


def as_text(definition: Definition) -> str:
    """A definition as it travels between nodes, whose requests carry only text."""
    return base64.b64encode(definition.record()).decode()


def from_text(text: str) -> Definition:
    try:
        return catalog.parse(base64.b64decode(text, validate=True))
    except (ValueError, TypeError):
        raise BadRequestError(f"{text!r:.60} is not a stream's definition") from None


def definitions(stores: Stores, stream: str) -> dict[int, Definition]:
    """The stream's definition in each store that has it. The one that was changed last comes first."""
    texts = {store: stores.run(store, read_definition, stream=stream) for store in stores.locate([stream])}
    found = {store: from_text(text) for store, text in texts.items() if text}
    if not found:
        raise UnknownStreamError(f"there is no stream {stream!r:.200}")
    return dict(sorted(found.items(), key=lambda item: -item[1].revision))


def all_sensors(parts: Mapping[int, Definition]) -> list[str]:
    return list(dict.fromkeys(sensor for part in parts.values() for sensor in part.sensors))


def next_revision(parts: Mapping[int, Definition]) -> int:
    return 1 + max((part.revision for part in parts.values()), default=0)


def rename_sensor(stores: Stores, stream: str, old: str, new: str) -> None:
    for name in (old, new):
        if not catalog.is_name(name):
            raise BadRequestError(f"a sensor's name must be text, and not empty; found {name!r:.60}")
    parts = definitions(stores, stream)
    for part in parts.values():
        _renamed(part, old, new)
    sensors = all_sensors(parts)
    if old not in sensors and not any(old in part.aliases for part in parts.values()):
        raise catalog.unknown_sensor(old, sensors, {})
    for store in parts:
        stores.run(store, rename_in_store, stream=stream, old=old, new=new, revision=next_revision(parts))


def configure(stores: Stores, stream: str, changes: Mapping[str, Any]) -> dict[int, Definition]:
    """Change the settings, and return the definitions as they now are."""
    parts = definitions(stores, stream)
    changed = {store: configured(part, changes) for store, part in parts.items()}
    for store in parts if changes else ():
        stores.run(store, configure_in_store, stream=stream, changes=dict(changes), revision=next_revision(parts))
    return changed


def erase(
    stores: Stores, stream: str, start: TimeLike | None, end: TimeLike | None, sensors: list[str] | None, dry_run: bool
) -> Erased:
    """A dry run comes first, so that what one part of the stream refuses is refused before any is changed."""
    parts = definitions(stores, stream)
    for name in sensors or ():
        if name not in (known := all_sensors(parts)):
            raise catalog.unknown_sensor(name, known, next(iter(parts.values())).aliases)
    own = {store: sensors and [name for name in sensors if name in part.columns] for store, part in parts.items()}
    is_share = share_rows(parts.values())

    def erase_parts(dry_run: bool) -> Erased:
        shared = {"stream": stream, "start": start, "end": end, "dry_run": dry_run, "is_share": is_share}
        chosen = {store: names for store, names in own.items() if names or sensors is None}
        counts = [stores.run(at, erase_in_store, sensors=chosen[at], **shared).n_rows for at in chosen]
        return Erased(max(counts, default=0) if is_share else sum(counts))

    planned = erase_parts(dry_run=True)
    return planned if dry_run else erase_parts(dry_run=False)


def count_older(stores: Stores, stream: str, age: int) -> int:
    """About how many of the stream's rows are older than `age`, in nanoseconds, as `keep` counts it."""
    parts = definitions(stores, stream)
    counts = [stores.run(store, count_older_in_store, stream=stream, age=age) for store in parts]
    return max(counts) if share_rows(parts.values()) else sum(counts)


def configured(definition: Definition, changes: Mapping[str, Any]) -> Definition:
    """The definition with a user's changes to its settings, or a refusal. None gives a setting its default.

    Among the changes, `clear_warnings` is no setting: it takes the notices about its messages off the stream.
    """
    changes = dict(changes)
    if flag("clear_warnings", changes.pop("clear_warnings", False)):
        definition = replace(definition, notices=())
    for name in changes:
        if name not in CHANGEABLE:
            is_fixed = name in definition.settings.as_given()
            cause = (
                f"{name} is fixed, unless the stream is rebuilt" if is_fixed else f"there is no setting {name!r:.60}"
            )
            raise BadRequestError(f"{cause}; the settings that can be changed are {', '.join(CHANGEABLE)}")
    settings = definition.settings.changed(**changes)
    if definition.clock == "row":
        settings.check_row_clock(definition.name)
    check_hold(settings, len(definition.sensors))
    return replace(definition, settings=settings)


def _renamed(definition: Definition, old: str, new: str) -> Definition:
    """A part of a stream that lacks the sensor so far only notes where readings under `old` are to go."""
    aliases = definition.aliases
    if new == aliases.get(old, old):
        return definition
    if old in aliases:
        raise BadRequestError(f"{old!r:.200} was renamed to {aliases[old]!r:.200}; rename that")
    if new in definition.columns:
        raise BadRequestError(f"there is a sensor {new!r:.200} already, and two sensors cannot be merged")
    if aliases.get(new, old) != old:
        raise BadRequestError(
            f"{new!r:.200} is a former name of {aliases[new]!r:.200}, and its readings still go there"
        )
    check_new_name("sensor", new)
    aliases = {former: new if now == old else now for former, now in aliases.items() if former != new} | {old: new}
    if len(aliases) > MAX_FORMER_NAMES:
        raise TooLargeError(f"a stream's sensors may have {MAX_FORMER_NAMES:,} former names in all")
    sensors = tuple(new if sensor == old else sensor for sensor in definition.sensors)
    return replace(definition, sensors=sensors, aliases=aliases, settings=definition.settings.renamed(old, new))


# ---- What is run where a store is


def read_definition(database: Transactional, stream: str) -> str | None:
    with database.read() as snapshot:
        definition = catalog.find(snapshot, stream)
    return None if definition is None else as_text(definition)


def erase_in_store(
    database: Transactional,
    stream: str,
    start: TimeLike | None,
    end: TimeLike | None,
    sensors: list[str] | None,
    dry_run: bool,
    is_share: bool = False,
) -> Erased:
    return erasing.erase(database, stream, start, end, sensors, dry_run, is_share=is_share)


def count_older_in_store(database: Transactional, stream: str, age: int) -> int:
    with database.read() as snapshot:
        reader = StreamReader(snapshot, catalog.require(snapshot, stream))
        return reader.count(Span(EARLIEST, max(min(reader.state.last_time, time.time_ns()) - age, EARLIEST)))


def rename_in_store(database: Transactional, stream: str, old: str, new: str, revision: int) -> None:
    def rename(transaction: Transaction) -> None:
        before = catalog.require(transaction, stream)
        _redefine(transaction, before, _renamed(before, old, new), revision)

    database.write(rename)


def configure_in_store(database: Transactional, stream: str, changes: dict[str, object], revision: int) -> None:
    def change(transaction: Transaction) -> None:
        before = catalog.require(transaction, stream)
        _redefine(transaction, before, configured(before, changes), revision)

    database.write(change)


def follow_definition(database: Transactional, latest: str) -> None:
    """Give a partition that a stream has spread to the renames and the settings that it has on another."""
    model = from_text(latest)

    def follow(transaction: Transaction) -> None:
        before = catalog.require(transaction, model.name)
        if before.revision >= model.revision:
            return
        sensors = model.current_names(before.sensors)
        if twice := [name for name, count in Counter(sensors).items() if count > 1]:
            raise BadRequestError(f"{twice[0]!r:.200} has come there under two names; rebuild the stream")
        # Its blocks have been cut to its own size.
        settings = replace(model.settings, block_size=before.settings.block_size)
        after = replace(before, sensors=sensors, aliases=model.aliases, settings=settings)
        _redefine(transaction, before, after, model.revision)

    database.write(follow)


def _redefine(transaction: Transaction, before: Definition, after: Definition, revision: int) -> None:
    changes_gaps = after.settings.missing != before.settings.missing or after.open_sentinels != before.open_sentinels
    if changes_gaps and not before.blanks_on_arrival:
        _blank_open_rows(transaction, before)
        after = replace(after, blanks_on_arrival=True)
    if after != before:
        catalog.drop_hidden(transaction, after.name)  # a rebuild that is under way would undo the change
        update_baselines(transaction, after)
        regrid(transaction, before, after)
    replace(after, revision=max(before.revision, revision)).save(transaction)


def _blank_open_rows(transaction: Transaction, definition: Definition) -> None:
    """Store the open rows again, with NaN for the values that mark a gap, so that `missing` can change."""
    state = State.load(transaction, definition)
    for which, lane_state in enumerate(state.lanes):
        if not lane_state.n_open:
            continue
        lane = LaneWriter(transaction, definition, which, lane_state)
        rows = lane.take_open_rows()
        blank(rows.values, definition.open_sentinels)
        lane.add(rows)
        lane.flush()
    state.save(transaction, definition)


def update_baselines(transaction: Transaction, definition: Definition) -> None:
    """Give the stream's baselines its sensors' current names, and its settings. Watches and their alerts go on."""
    settings = definition.settings
    for baseline in list(load_all(transaction, definition)):
        names: dict[str, Any] = {
            field: list(definition.current_names(getattr(baseline, field)))
            for field in ("sensors", "stream_sensors", "left_out", "unresolved")
        }
        renamed = {each.code: list(definition.current_names(each.sensors)) for each in baseline.warnings}
        names["warnings"] = caveats(**renamed)
        updated = replace(baseline, missing=settings.missing, time_unit=settings.time_unit, **names)
        monitors.save_baseline(transaction, definition, baseline.name, encode(updated))
    for watch in watching.watches(transaction, definition):
        watch.sensors = list(definition.current_names(watch.sensors))
        watch.version = monitors.baseline_digest(transaction, definition, watch.name)
        watch.save(transaction, definition)

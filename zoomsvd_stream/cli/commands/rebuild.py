"""What `backfill --rebuild` and `cluster rebuild` share: saying what a rebuild will do, asking, and doing it."""

from collections.abc import Callable, Iterator
from contextlib import closing, nullcontext, suppress
from functools import partial
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Any, NamedTuple

from ...consumers.ingest.mapping import SINGLE_READINGS_INTERVAL, MessageMapping
from ...errors import UnknownStreamError
from ...escaping import listed
from ..mapping_options import topics_to_read
from ..output.terminal import counted, progress, say, show_json
from .amendments import changed_settings, say_unused_patterns, shortened_ages
from .safeguards import confirm, existing_store, on_terminal

if TYPE_CHECKING:
    from ...consumers.ingest.rebuild.planning import RebuildPlan
    from ...consumers.ingest.rebuild.rebuilding import RebuildStep
    from ...kafka.connection import Connection
    from ...maintenance.removing import Stores

_CONNECT_SECONDS = 15.0


class RebuildJob(NamedTuple):
    """What the command line asks to rebuild."""

    stream: str
    connection: "Connection"
    topics: tuple[str, ...]
    mapping: MessageMapping
    changes: dict[str, Any]  # the settings that were given
    dry_run: bool
    yes: bool
    as_json: bool

    def run_on_store(self, store_path: Path) -> None:
        from ...consumers.ingest.rebuild.rebuilding import advance_rebuild, marking
        from ...consumers.ingest.rereading import Rereader

        with (
            existing_store(store_path, readonly=self.dry_run) as stores,
            nullcontext() if self.dry_run else marking(stores.database, self.stream),
        ):
            self.run(stores, partial(advance_rebuild, open_reader=partial(Rereader, self.connection), is_marked=True))

    def run(self, stores: "Stores", advance: Callable[..., "RebuildStep"]) -> None:
        """Say what will happen, ask, and rebuild. If nothing would be lost, only someone at a terminal is asked."""
        from ...consumers.ingest.rebuild.driving import carry_out
        from ...consumers.ingest.rebuild.planning import plan_rebuild
        from ...consumers.ingest.rereading import Rereader
        from ...kafka.topics import wait_for_broker

        topics = self.topics or topics_to_read((), self.mapping)
        wait_for_broker(self.connection, Event(), timeout=_CONNECT_SECONDS)
        with closing(Rereader(self.connection)) as reader:
            with progress("Looking in Kafka", unit="offsets") as bar:
                changes = self._all_changes(stores, topics)
                plan = plan_rebuild(stores, reader, self.stream, topics, self.mapping, changes, bar)
            say(*_explain(plan), err=self.as_json)
            say_unused_patterns(self.stream, plan.mapping.defaults, plan.sensors)
            n_rows = None
            if not self.dry_run:
                if not self.yes and (on_terminal() or _loses_data(plan)):
                    loss = f", and lose {counted(plan.n_lost, 'row')} for good" if plan.n_lost else ""
                    confirm(f"Rebuild {self.stream}{loss}?", "changed")
                with progress("Rebuilding", plan.n_offsets, "offsets") as bar:
                    n_rows = carry_out(stores, plan, advance, reader, bar)
        if self.as_json:
            show_json({"rows": n_rows, "rows_before": plan.n_stored, "in_kafka": plan.n_found, "lost": plan.n_lost})
        elif n_rows is None:
            say("A dry run: nothing was changed.")
        else:
            say(f"Rebuilt {self.stream}, which now has {counted(n_rows, 'row')}.")
            say("New messages are read with the ingester's own flags; if those were wrong, restart it.")

    def _all_changes(self, stores: "Stores", topics: tuple[str, ...]) -> dict[str, Any]:
        """The settings that were given, also by the config file. Single readings get their usual interval."""
        from ...maintenance.amending import definitions

        changes = self.mapping.given_for(self.stream) | self.changes
        if "interval" in changes or not any(self.mapping.for_topic(topic).has_single_readings for topic in topics):
            return changes
        with suppress(UnknownStreamError):
            if any(old.settings.interval for old in definitions(stores, self.stream).values()):
                return changes
        return changes | {"interval": SINGLE_READINGS_INTERVAL}


def _loses_data(plan: "RebuildPlan") -> bool:
    is_shortened = any(shortened_ages(old.settings, plan.mapping.defaults) for old in plan.old.values())
    return bool(plan.n_lost or plan.lost_sensors or is_shortened)


def _explain(plan: "RebuildPlan") -> Iterator[str]:
    """What cannot come back, and then the rest."""
    from ...times import format_time

    old = next(iter(plan.old.values()), None)
    if old is None:
        yield f"The store has no stream {plan.stream}, so nothing can be lost."
    elif plan.n_lost and plan.lost_extent:
        first, last = (f"row {end:,}" if old.clock == "row" else format_time(end) for end in plan.lost_extent)
        lost = f"{plan.n_lost:,} of the {counted(plan.n_stored, 'row')} of {plan.stream}"
        yield f"Cannot come back: {lost}, from {first} to {last}."
        if plan.n_corrected:
            yield f"Of these, {plan.n_corrected:,} were put into an erased range, and a rebuild erases that again."
        if plan.n_lost > plan.n_corrected:
            yield "Kafka has deleted them, they were appended or imported, or these flags read them in another way."
    else:
        yield f"Every stored row of {plan.stream} can come back: Kafka has all {plan.n_stored:,}."
    if plan.lost_sensors:
        yield f"These sensors have no readings in Kafka, and lose all their values: {listed(plan.lost_sensors)}."
    for topic in plan.other_topics:
        yield f"It also has rows from the topic {topic}; add -t {topic} to read those again too."
    unit = "reading" if plan.mapping.defaults.interval else "row"
    yield f"With these flags, Kafka gives it {counted(plan.n_found, unit)}."
    if plan.n_erased:
        yield f"Left out, because their times were erased: {counted(plan.n_erased, unit)}."
    if plan.n_unreadable:
        yield f"Left out, of this stream or others: {counted(plan.n_unreadable, 'message')} that cannot be stored."
        yield f"The first: {plan.first_error}"
    if plan.n_unread:
        yield f"Left to the ingester, or to a backfill: {counted(plan.n_unread, 'offset')} that the store has not read."
    if old is not None:
        yield from changed_settings(old.settings, plan.mapping.defaults)
        yield "Erased ranges stay erased, and renames and baselines stay."

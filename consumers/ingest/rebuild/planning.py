"""Working out what a rebuild will do, and what it would lose. This reads Kafka once, and changes nothing."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ...._ext.decode.decoder import DecodedMessages
from ....errors import BadRequestError, UnknownStreamError
from ....limits import MAX_FUTURE_NANOSECONDS, check_new_name
from ....maintenance import amending
from ....maintenance.removing import Stores
from ....settings import Settings
from ....storage import catalog, offsets
from ....storage.catalog import Definition
from ....storage.database import Transactional
from ....storage.offsets import NO_END, InputPartition, Intervals
from ..admission import Admission
from ..apply import OffsetSpan
from ..dead_letters.resending import open_letters
from ..formats import Converter
from ..formats.births import Births
from ..ingester import check_topics
from ..mapping import SINGLE_READINGS_INTERVAL, MessageMapping
from ..rereading import PATIENCE_SECONDS, Rereader
from .erased_rows import erasures_of, kept_rows, parse_erasures
from .lost_rows import UnmatchedRows
from .rebuilding import admission_for, progress_in, runs_of

_MOST_OTHER_STREAMS = 5000  # whose names are kept, for a hint if the wanted stream is not found

OnProgress = Callable[[int, int], None]  # gets the offsets read, and those to read in all


class StoreHistory(NamedTuple):
    """What a store has read from Kafka, and what it has erased of a stream."""

    scanned: dict[str, list[int]]  # by partition
    topics_fed: list[str]  # those that have given rows to the stream
    erased: list[Any]  # as `erasures_of` gives it
    births: list[Any]  # the stream's Sparkplug births, which Kafka may no longer have, as `Births.history` gives them


def store_history(database: Transactional, stream: str, topic_ids: dict[str, str]) -> StoreHistory:
    with database.read() as snapshot:
        scanned = {str(partition): each.scanned.edges for partition, each in progress_in(snapshot, topic_ids).items()}
        definition = catalog.find(snapshot, stream)
        topics = {each.topic for each in offsets.partitions(snapshot)}
        fed = [topic for topic in topics if definition and definition.number in offsets.streams_fed(snapshot, topic)]
        births = [birth for topic in topic_ids for birth in Births(snapshot).history(topic, stream)]
        return StoreHistory(scanned, fed, erasures_of(snapshot, stream), births)


@dataclass
class RebuildPlan:
    """What a rebuild will do."""

    stream: str
    topics: list[str]
    mapping: MessageMapping
    old: dict[int, Definition]  # by store
    new: dict[int, Definition] = field(default_factory=dict)  # what the stream starts as, in each store that takes part
    starts: dict[str, int] = field(default_factory=dict)  # by partition: the first offset that Kafka has
    erased: list[Any] = field(default_factory=list)  # in any store
    births: list[Any] = field(default_factory=list)  # likewise
    n_offsets: int = 0
    n_unread: int = 0  # offsets that the store has not read, which are left to an ingester or a backfill
    n_stored: int = 0
    n_found: int = 0  # the stream's rows in Kafka
    n_lost: int = 0  # stored rows that cannot come back
    lost_extent: tuple[int, int] | None = None  # their first and last time
    n_corrected: int = 0  # those of them that were put into an erased range
    n_erased: int = 0  # rows in Kafka that stay erased
    sensors: list[str] = field(default_factory=list)  # those that have readings in Kafka
    lost_sensors: list[str] = field(default_factory=list)
    other_topics: list[str] = field(default_factory=list)  # that have fed the stream, and are not read
    n_unreadable: int = 0  # messages that are left out; they may be any stream's
    first_error: str | None = None
    letters: list[bytes] = field(default_factory=list)  # the origins of the dead letters whose rows will be stored


def plan_rebuild(
    stores: Stores,
    reader: Rereader,
    stream: str,
    topics: Sequence[str],
    mapping: MessageMapping,
    changes: Mapping[str, Any],
    on_progress: OnProgress,
) -> RebuildPlan:
    """`changes` are the settings that were given; the stream keeps its others. Refuses a stream that Kafka lacks."""
    check_topics(reader.connection, topics)
    try:
        old = amending.definitions(stores, stream)
    except UnknownStreamError:
        check_new_name("stream", stream)
        old = {}
    latest = next(iter(old.values()), Definition(stream, 0, Settings()))
    model = replace(
        latest,
        number=0,
        settings=latest.settings.changed(**changes),
        clock=None,
        revision=amending.next_revision(old),
        notices=(),
    )
    plan = RebuildPlan(stream, sorted(set(topics)), replace(mapping, defaults=model.settings), old)
    # The times come before the offsets, so that a row which arrives in between does not seem to be lost.
    unmatched = UnmatchedRows(stores, stream, old)
    plan.n_stored = unmatched.count()
    wanted, owners = _find_offsets(stores, reader, plan)
    if not old and "interval" not in changes and _gets_interval(reader, plan, wanted):
        model = replace(model, settings=model.settings.changed(interval=SINGLE_READINGS_INTERVAL))
        plan.mapping = replace(mapping, defaults=model.settings)
    rehearsal = _Rehearsal(reader, plan, model, unmatched)
    n_read = 0
    with closing(reader.read(wanted)) as batches:
        for spans in batches:
            for span in spans:
                rehearsal.add(span)
                n_read += span.end - span.start
            on_progress(n_read, plan.n_offsets)
    if not rehearsal.partitions:
        raise BadRequestError(rehearsal.why_nothing())
    plan.n_lost, plan.lost_extent, plan.n_corrected = unmatched.count(), unmatched.extent(), len(unmatched.corrected)
    for store in sorted({*old, *(owners[partition] for partition in rehearsal.partitions)}):
        plan.new[store] = rehearsal.starting_from(old.get(store, latest))
    plan.sensors = sorted(rehearsal.sensors)
    plan.lost_sensors = [sensor for sensor in amending.all_sensors(old) if sensor not in rehearsal.sensors]
    return plan


def _find_offsets(
    stores: Stores, reader: Rereader, plan: RebuildPlan
) -> tuple[dict[InputPartition, Intervals], dict[InputPartition, int]]:
    """For each partition, the offsets that a store has read and Kafka still has, and which store that is."""
    partitions = {str(each): each for each in reader.metadata.partitions(plan.topics)}
    topic_ids = {each.topic: each.topic_id for each in partitions.values()}
    if missing := set(plan.topics) - topic_ids.keys():
        raise BadRequestError(f"the topic {min(missing)} does not exist, or this user may not see it")
    wanted, owners, fed = {each: Intervals() for each in partitions.values()}, {}, set()
    for store in stores.locate([]):
        found = stores.run(store, store_history, stream=plan.stream, topic_ids=topic_ids)
        fed.update(found.topics_fed)
        plan.births += found.births
        plan.erased += [each for each in found.erased if each not in plan.erased]
        for name in found.scanned.keys() & partitions.keys():
            wanted[partitions[name]], owners[partitions[name]] = Intervals(found.scanned[name]), store
    starts, ends = reader.metadata.starts(wanted), reader.metadata.ends(wanted)
    for partition, scanned in wanted.items():
        scanned.remove(0, starts[partition])
        scanned.remove(ends[partition].offset, NO_END)
        plan.starts[str(partition)] = starts[partition]
        plan.n_offsets += scanned.size
        plan.n_unread += scanned.count_outside(starts[partition], ends[partition].offset)
    plan.other_topics = sorted(fed - topic_ids.keys())
    return wanted, owners


def _gets_interval(reader: Rereader, plan: RebuildPlan, wanted: dict[InputPartition, Intervals]) -> bool:
    """Whether an ingester would give the stream an interval on creating it. Only its first message can say."""
    converter, horizon = Converter(plan.mapping), reader.clock.time_ns() + MAX_FUTURE_NANOSECONDS
    converter.births.learn(plan.births)
    admission = Admission(lambda name: None, 0, plan.mapping, horizon, only=plan.stream, converter=converter)
    with closing(reader.read(wanted)) as batches:
        for spans in batches:
            if any(runs_of(plan.stream, admission.decode(span.messages)) for span in spans):
                return admission.settings_of(plan.stream).interval is not None
    return False


class _Rehearsal:
    """Reads messages as the rebuild will, and notes in the plan what they hold."""

    def __init__(self, reader: Rereader, plan: RebuildPlan, model: Definition, unmatched: UnmatchedRows) -> None:
        self._plan, self._model, self._unmatched = plan, model, unmatched
        converter = Converter(plan.mapping)
        converter.births.learn(plan.births)
        self._admission = admission_for(model, plan.mapping, reader.clock.time_ns(), converter)
        self.sensors: set[str] = set()
        self._erasures = parse_erasures(plan.erased, model)
        self._others: Counter[str] = Counter()
        self.partitions: set[InputPartition] = set()  # those that have rows of the stream
        self._letters: dict[tuple[str, int, int], tuple[int, bytes]] = {}  # each one's timestamp and origin
        if reader.has_records(reader.connection.dead_topic):
            for letter in open_letters(reader.connection, PATIENCE_SECONDS, lambda record, why: None):
                self._letters[letter.topic, letter.partition, letter.offset] = letter.timestamp, letter.origin

    def add(self, span: OffsetSpan) -> None:
        plan, decoded = self._plan, self._admission.decode(span.messages)
        plan.n_unreadable += len(decoded.errors)
        if decoded.errors and plan.first_error is None:
            plan.first_error = str(decoded.errors[min(decoded.errors)])
        if not self.partitions and len(self._others) < _MOST_OTHER_STREAMS:
            self._others.update(run.stream for run in decoded.runs)
        if not (runs := runs_of(plan.stream, decoded)):
            return
        self.partitions.add(span.partition)
        for sensors in {run.sensors for run in runs}:
            unnamed = self._model.sensors[: self._model.unnamed_width]
            self.sensors.update(unnamed if sensors is None else self._model.current_names(sensors))
        times = np.concatenate([kept_rows(run, self._model, self._erasures)[0] for run in runs])
        plan.n_found += len(times)
        plan.n_erased += sum(len(run.times) for run in runs) - len(times)
        old = next(iter(plan.old.values()), None)
        if old and old.settings.interval:
            self._unmatched.match_held(times, old.settings.interval, old.settings.held_intervals)
        else:
            self._unmatched.match(times)
        if self._letters:
            self._find_letters(span, decoded)

    def _find_letters(self, span: OffsetSpan, decoded: DecodedMessages) -> None:
        """Note the rejected messages that have rows for this stream and no other."""
        ours, others = set[int](), set[int]()
        for position, stream, *_ in decoded.claims():
            (ours if stream == self._plan.stream else others).add(position)
        for position in ours - others:
            place = span.partition.topic, span.partition.partition, span.messages.offset(position)
            if place in self._letters:
                timestamp, origin = self._letters[place]
                if timestamp == span.messages.message(position).timestamp()[1]:
                    self._plan.letters.append(origin)

    def starting_from(self, old: Definition) -> Definition:
        """The new stream's first definition. It has the old one's sensors that are in Kafka, in their order."""
        sensors = tuple(sensor for sensor in old.sensors if sensor in self.sensors)
        width = len(self.sensors.intersection(old.sensors[: old.unnamed_width]))
        return replace(self._model, sensors=sensors, unnamed_width=width)

    def why_nothing(self) -> str:
        plan = self._plan
        cause = f"with these flags, the messages that the store has read give no row of {plan.stream!r:.200}"
        if self._others:
            cause += f"; {catalog.hint(plan.stream, list(self._others), 'streams in them')}"
        elif plan.first_error:
            cause += f"; the first cannot be read: {plan.first_error}"
        elif plan.n_unread:
            cause += f"; a backfill without --rebuild stores the {plan.n_unread:,} that it has not read"
        return f"nothing was changed: {cause}"

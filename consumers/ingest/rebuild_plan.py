"""Planning a rebuild and seeing it through, in the same way for one store and for the stores of a cluster.

The plan changes nothing. It reads Kafka once, and looks there for the time of every stored row: a row whose time is
not found cannot come back. Nor can one that was put into an erased range, as the rebuild erases that again.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..._ext.decode.decoder import DecodedMessages
from ...errors import BadRequestError, NotReadyError, UnknownStreamError
from ...factors.block import Block
from ...limits import MAX_FUTURE_NANOSECONDS, check_new_name
from ...maintenance import amending
from ...maintenance.removing import Stores, share_rows
from ...settings import Settings
from ...storage import catalog, offsets
from ...storage.catalog import Definition, State
from ...storage.database import Transactional
from ...storage.erasures import Erasure
from ...storage.lane import Lane, TreeNode
from ...storage.offsets import NO_END, InputPartition, Intervals
from ...storage.open_windows import window_lanes
from ...storage.schema import LATE, LIVE
from ...times import LATEST
from ...types import Ints, Mask
from ..runtime.clock import SystemClock
from .admission import Admission
from .apply import OffsetSpan
from .formats import Converter
from .formats.births import Births
from .ingester import check_topics
from .mapping import SINGLE_READINGS_INTERVAL, MessageMapping
from .rebuilding import RebuildStep, admission_for, erasures_of, kept_rows, parse_erasures, passed, runs_of
from .rereading import PATIENCE_SECONDS, Rereader
from .resending import note_rebuilt, open_letters

_PAGE_ROWS = 2**18
_RETRY_SECONDS = 60.0  # a lost node's partitions have new owners sooner

OnProgress = Callable[[int, int], None]  # gets the offsets read, and those to read in all


class TimesPage(NamedTuple):
    """The times of some of a lane's rows."""

    times: Ints
    is_corrected: Mask  # for each time, whether its row has a reading where one was erased
    pruned: list[list[int]]  # for each block that has no times left: its first time, last time and number of rows
    next_block: int | None


class Passed(NamedTuple):
    """What a store has read from Kafka, and what it has erased of a stream."""

    scanned: dict[str, list[int]]  # by partition
    topics_fed: list[str]  # those that have given rows to the stream
    erased: list[Any]  # as `erasures_of` gives it
    births: list[Any]  # the stream's Sparkplug births, which Kafka may no longer have, as `Births.history` gives them


def stored_times(database: Transactional, stream: str, which: int, first_block: int) -> TimesPage:
    """The times in a lane's blocks from `first_block` on, as many as suit a reply. The last page has the open rows."""
    with database.read() as snapshot:
        definition = catalog.require(snapshot, stream)
        state = State.load(snapshot, definition)
        lane = Lane(snapshot, definition, which, state.lanes[which])
        erasures = parse_erasures(erasures_of(snapshot, stream), definition)
        times, corrected, n_rows = [np.zeros(0, np.int64)], [np.zeros(0, bool)], 0
        pruned: list[list[int]] = []
        for node in _blocks_from(lane, lane.roots(), first_block):
            if n_rows >= _PAGE_ROWS:
                return TimesPage(np.concatenate(times), np.concatenate(corrected), pruned, node.number)
            n_rows += node.n_rows
            if node.factor_size:
                times.append((block := lane.block(node)).times())
                corrected.append(_corrected(block, erasures, definition))
            elif node.n_rows:
                pruned.append([node.first_time, node.last_time, node.n_rows])
        for each in [lane, *(window_lanes(snapshot, definition, state) if which == LIVE else ())]:
            if each.state.n_open:
                times.append((block := each.open_block()).times())
                corrected.append(_corrected(block, erasures, definition))
        return TimesPage(np.concatenate(times), np.concatenate(corrected), pruned, None)


def _corrected(block: Block, erasures: list[Erasure], definition: Definition) -> Mask:
    """Which of the block's rows have a reading that one of these erasures would take."""
    times, found = block.times(), np.zeros(block.n_rows, bool)
    for erasure in erasures:
        if (hit := erasure.covers(times)).any():
            is_read = ~np.isnan(block.rows(0, block.n_rows))
            if (gaps := block.gaps()) is not None:
                is_read &= ~gaps.T
            sensors = definition.sensors[: block.width]
            found |= hit & is_read[:, np.isin(sensors, erasure.sensors or sensors)].any(axis=1)
    return found


def _blocks_from(lane: Lane, nodes: list[TreeNode], first: int) -> Iterator[TreeNode]:
    for node in nodes:
        if node.n_rows and (node.number + 1) * lane.definition.fan_out**node.level > first:
            yield from _blocks_from(lane, lane.children(node), first) if node.level else [node]


def passed_offsets(database: Transactional, stream: str, topic_ids: dict[str, str]) -> Passed:
    with database.read() as snapshot:
        scanned = {str(partition): each.scanned.edges for partition, each in passed(snapshot, topic_ids).items()}
        definition, topics = catalog.find(snapshot, stream), {each.topic for each in offsets.partitions(snapshot)}
        fed = [topic for topic in topics if definition and definition.number in offsets.streams_fed(snapshot, topic)]
        births = [birth for topic in topic_ids for birth in Births(snapshot).history(topic, stream)]
        return Passed(scanned, fed, erasures_of(snapshot, stream), births)


def _pages(stores: Stores, store: int, stream: str) -> Iterator[TimesPage]:
    for which in (LIVE, LATE):
        block: int | None = 0
        while block is not None:
            page = stores.run(store, stored_times, stream=stream, which=which, first_block=block)
            yield page
            block = page.next_block


class _Unmatched:
    """The stored rows whose times have not been found in Kafka so far."""

    def __init__(self, stores: Stores, stream: str, parts: Mapping[int, Definition]) -> None:
        times, corrected = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        pruned: list[list[int]] = []
        is_shared = share_rows(parts.values())
        for store in parts:
            for page in _pages(stores, store, stream):
                times.append(page.times[~page.is_corrected])
                corrected.append(page.times[page.is_corrected])
                pruned += [[*block, store if is_shared else 0] for block in page.pruned]
        self.corrected, plain = np.concatenate(corrected), np.concatenate(times)  # corrected rows never match
        if is_shared:
            self.corrected = np.unique(self.corrected)
            plain = np.setdiff1d(plain, self.corrected)
        self._times, self._counts = np.unique(plain, return_counts=True)
        # Pruned rows have no times left, so they are counted by block. A time counts for the last that starts by then.
        self._firsts, self._lasts, self._pruned, self._stores = np.array(sorted(pruned), np.int64).reshape(-1, 4).T
        self._lasts = np.maximum.accumulate(self._lasts)

    def count(self) -> int:
        """Pruned rows that several stores share count by the store that has most."""
        n_pruned = np.bincount(self._stores, self._pruned).max(initial=0)
        return int(self._counts.sum() + n_pruned) + len(self.corrected)

    def extent(self) -> tuple[int, int] | None:
        pruned = (self._pruned > 0) & (self._pruned.sum() > 0)
        ends = np.concatenate(
            [self._times[self._counts > 0], self.corrected, self._firsts[pruned], self._lasts[pruned]]
        )
        return (int(ends.min()), int(ends.max())) if len(ends) else None

    def match(self, found: Ints) -> None:
        times, counts = np.unique(found, return_counts=True)
        if len(self._times):
            places = self._times.searchsorted(times).clip(max=len(self._times) - 1)
            matched = np.minimum(counts, self._counts[places]) * (self._times[places] == times)
            np.subtract.at(self._counts, places, matched)
            counts = counts - matched
        if len(self._firsts):
            blocks = self._firsts.searchsorted(times, "right") - 1
            np.subtract.at(self._pruned, blocks, counts * ((blocks >= 0) & (times <= self._lasts[blocks])))

    def match_held(self, found: Ints, interval: int, held_intervals: int) -> None:
        """For a stream with an interval, whose rows lie in the intervals of its readings and in those that follow."""
        if not len(starts := np.unique(found // interval) * interval):
            return
        first = self._times.searchsorted(starts[0])
        end = self._times.searchsorted(min(int(starts[-1]) + (held_intervals + 1) * interval, LATEST))
        times = self._times[first:end]
        is_held = (times - starts[starts.searchsorted(times, "right") - 1]) // interval <= held_intervals
        self._counts[first:end][is_held] = 0
        # Of pruned rows only the count is known, so a block counts as found if it has a reading.
        self._pruned[starts.searchsorted(self._lasts, "right") > starts.searchsorted(self._firsts)] = 0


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
    n_unread: int = 0  # offsets that the store has not passed, which are left to an ingester or a backfill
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
    unmatched = _Unmatched(stores, stream, old)
    plan.n_stored = unmatched.count()
    wanted, owners = _find_offsets(stores, reader, plan)
    if not old and "interval" not in changes and _gets_interval(reader, plan, wanted):
        model = replace(model, settings=model.settings.changed(interval=SINGLE_READINGS_INTERVAL))
        plan.mapping = replace(mapping, defaults=model.settings)
    survey = _Survey(reader, plan, model, unmatched)
    n_read = 0
    with closing(reader.read(wanted)) as batches:
        for spans in batches:
            for span in spans:
                survey.add(span)
                n_read += span.end - span.start
            on_progress(n_read, plan.n_offsets)
    if not survey.partitions:
        raise BadRequestError(survey.why_nothing())
    plan.n_lost, plan.lost_extent, plan.n_corrected = unmatched.count(), unmatched.extent(), len(unmatched.corrected)
    for store in sorted({*old, *(owners[partition] for partition in survey.partitions)}):
        plan.new[store] = survey.starting_from(old.get(store, latest))
    plan.sensors = sorted(survey.sensors)
    plan.lost_sensors = [sensor for sensor in amending.all_sensors(old) if sensor not in survey.sensors]
    return plan


def _find_offsets(
    stores: Stores, reader: Rereader, plan: RebuildPlan
) -> tuple[dict[InputPartition, Intervals], dict[InputPartition, int]]:
    """For each partition, the offsets that a store has passed and Kafka still has, and which store that is."""
    partitions = {str(each): each for each in reader.metadata.partitions(plan.topics)}
    topic_ids = {each.topic: each.topic_id for each in partitions.values()}
    if missing := set(plan.topics) - topic_ids.keys():
        raise BadRequestError(f"the topic {min(missing)} does not exist, or this user may not see it")
    wanted, owners, fed = {each: Intervals() for each in partitions.values()}, {}, set()
    for store in stores.locate([]):
        found = stores.run(store, passed_offsets, stream=plan.stream, topic_ids=topic_ids)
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


class _Survey:
    """Reads messages as the rebuild will, and notes in the plan what they hold."""

    def __init__(self, reader: Rereader, plan: RebuildPlan, model: Definition, unmatched: _Unmatched) -> None:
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
        if not self.partitions and len(self._others) < 5000:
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
        claims = [(position, name == self._plan.stream) for position, name, *_ in decoded.claims()]
        for position in {at for at, is_ours in claims if is_ours} - {at for at, is_ours in claims if not is_ours}:
            letter = self._letters.get((*span.partition[:2], span.messages.offset(position)))
            if letter and letter[0] == span.messages.message(position).timestamp()[1]:
                self._plan.letters.append(letter[1])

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


def carry_out(
    stores: Stores, plan: RebuildPlan, advance: Callable[..., RebuildStep], reader: Rereader, on_progress: OnProgress
) -> int:
    """Rebuild, and return the new stream's number of rows. `advance` is `advance_rebuild`, as `stores` can run it.

    Every store catches up before any swaps, so that a stream on several partitions changes nearly at once.
    """
    flags = plan.mapping.as_flags()
    shared = {"topics": plan.topics, "flags": flags, "starts": plan.starts, "erased": plan.erased}
    steps: dict[int, RebuildStep] = {}
    for swap in (False, True):
        for store, definition in plan.new.items():
            arguments: dict[str, Any] = {**shared, "definition": amending.as_text(definition), "swap": swap}
            while True:
                arguments["number"] = steps[store].number if store in steps else None
                steps[store] = _patiently(reader.clock, stores.run, store, advance, **arguments)
                on_progress(min(sum(step.n_read for step in steps.values()), plan.n_offsets), plan.n_offsets)
                if steps[store].is_done:
                    break
    if plan.letters:
        note_rebuilt(reader.connection, plan.letters, PATIENCE_SECONDS)
    with_rows = [plan.new[store] for store, step in steps.items() if step.n_rows]
    if share_rows(with_rows):
        return sum(info.n_rows for info in stores.streams([plan.stream]))
    return sum(step.n_rows for step in steps.values())


def _patiently(clock: SystemClock, call: Callable[..., RebuildStep], *arguments: Any, **keywords: Any) -> RebuildStep:
    """Repeat the call for a while, if Kafka or a partition's owner is not ready."""
    deadline = clock.monotonic() + _RETRY_SECONDS
    while clock.monotonic() < deadline:
        with suppress(NotReadyError):
            return call(*arguments, **keywords)
        clock.sleep(1)
    return call(*arguments, **keywords)

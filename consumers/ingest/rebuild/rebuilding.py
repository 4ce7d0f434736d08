"""The work of a rebuild, done where the store is, in steps of a few seconds. `driving` asks for them.

The hidden stream gets the rows of exactly those offsets that the store has read, and takes the old stream's place in
a transaction in which it has them all. Later offsets are the ingester's, so no message is stored twice or missed. The
store's offsets stay as they are, and no dead letter or alert is sent.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ...._ext.decode.decoder import DecodedMessages, RowRun
from ...._ext.kafka.batch import RecordBatch
from ....errors import BadRequestError, NotReadyError
from ....limits import MAX_FUTURE_NANOSECONDS
from ....maintenance.amending import from_text, update_baselines
from ....monitoring.baseline import load_all
from ....settings import Settings
from ....storage import catalog, offsets, rebuilds, schema
from ....storage.catalog import Definition, State
from ....storage.database import Transactional
from ....storage.erasures import Erasure
from ....storage.offsets import InputPartition, Intervals, PartitionProgress
from ....storage.rebuilds import RebuildProgress
from ....storage.regridding import settle
from ....storage.transaction import Snapshot, Transaction
from ....storage.writer import Writer, admitting
from ..admission import Admission
from ..apply import COMMIT_CELLS, OffsetSpan
from ..formats import Converter, Schemas, fetch_schemas, has_all_schemas
from ..mapping import MessageMapping
from ..misreadings import RANDOM_KEY
from ..reconcile import reconcile_partitions
from ..rereading import Rereader
from .erased_rows import erasures_of, kept_readings, kept_rows, parse_erasures

STEP_SECONDS = 3.0
_NO_RECIPE = ""  # of the empty hidden stream that `marking` keeps
_LOCKED_SECONDS = 2.0  # the longest that other writers wait while the last few messages are fetched


class RebuildStep(NamedTuple):
    """Where a rebuild stands in one store."""

    number: int  # of the new stream
    n_rows: int
    n_read: int  # offsets
    is_done: bool  # it has caught up with the store, and if it was asked to swap, it has


def progress_in(snapshot: Snapshot, topic_ids: Mapping[str, str]) -> dict[InputPartition, PartitionProgress]:
    """The store's progress in each partition that it has read of these topics."""
    read = [each for each in offsets.partitions(snapshot) if each.topic in topic_ids]
    partitions = [InputPartition(each.topic, each.partition, topic_ids[each.topic]) for each in read]
    return {partition: offsets.load(snapshot, partition) for partition in partitions}


def admission_for(definition: Definition, mapping: MessageMapping, now: int, converter: Converter) -> Admission:
    """Tries messages by the rules of this stream alone."""
    find = {definition.name: definition}.get
    return Admission(find, 0, mapping, now + MAX_FUTURE_NANOSECONDS, only=definition.name, converter=converter)


@contextmanager
def marking(database: Transactional, stream: str) -> Iterator[None]:
    """Keep a hidden stream while a rebuild is planned and the user is asked, if only an empty one.

    An append deletes it, so that the rebuild knows of rows which its plan has not counted. A cluster takes no appends.
    """

    def mark(transaction: Transaction) -> None:
        if catalog.find_hidden(transaction, stream) is None:
            rebuilds.begin(transaction, Definition(stream, 0, Settings()), _NO_RECIPE)

    def unmark(transaction: Transaction) -> None:
        hidden = catalog.find_hidden(transaction, stream)
        if hidden and RebuildProgress.load(transaction, hidden).recipe == _NO_RECIPE:
            catalog.drop_hidden(transaction, stream)

    database.write(mark)
    try:
        yield
    finally:
        database.write(unmark)


def advance_rebuild(
    database: Transactional,
    open_reader: Callable[[], Rereader],
    definition: str,
    topics: list[str],
    flags: dict[str, Any],
    starts: dict[str, int],
    erased: list[Any],
    number: int | None,
    swap: bool,
    is_marked: bool = False,
) -> RebuildStep:
    """Begin or go on with a rebuild for a few seconds. With `swap`, end it if it catches up. It is safe to repeat.

    `definition` is what the new stream starts as, and `flags` are the fields of a MessageMapping. `starts` has the
    first offset that Kafka had of each partition when the user agreed. `erased` has the erasures of all the
    stream's parts, as `erasures_of` gives them. `number` is that of the last step, if any. `is_marked` says that
    the plan was made within `marking`.
    """
    wanted = from_text(definition)
    mapping = MessageMapping.from_flags(wanted.settings, flags)
    if number is None:
        recipe = schema.digest(repr((definition, sorted(topics), mapping.as_flags(), erased))).hex()
        number = database.write(lambda transaction: _begin(transaction, wanted, recipe, is_marked))
    with database.read() as snapshot:
        if (shown := catalog.find(snapshot, wanted.name)) and shown.number == number:
            return RebuildStep(number, State.load(snapshot, shown).n_rows, 0, True)
        erasures = parse_erasures([*erased, *erasures_of(snapshot, wanted.name)], wanted)
    with closing(open_reader()) as reader:
        return _Rebuild(database, reader, wanted.name, number, topics, mapping, starts, erasures).step(swap)


def _begin(transaction: Transaction, wanted: Definition, recipe: str, is_marked: bool) -> int:
    if is_marked and catalog.find_hidden(transaction, wanted.name) is None:
        raise _overtaken(wanted.name)
    if (old := catalog.find(transaction, wanted.name)) and old.revision >= wanted.revision:
        raise _overtaken(wanted.name)
    return rebuilds.begin(transaction, wanted, recipe).number


def _overtaken(name: str) -> BadRequestError:
    return BadRequestError(
        f"the rebuild of {name!r:.200} was given up: meanwhile the stream was changed, appended to or rebuilt, or its "
        "topic lost messages. Run the command again"
    )


class _Rebuild:
    """One step's work on the hidden stream that has this name and number."""

    def __init__(
        self,
        database: Transactional,
        reader: Rereader,
        name: str,
        number: int,
        topics: list[str],
        mapping: MessageMapping,
        starts: dict[str, int],
        erasures: list[Erasure],
    ) -> None:
        self._database, self._reader, self._clock, self._erasures = database, reader, reader.clock, erasures
        self._name, self._number, self._topics, self._mapping, self._starts = name, number, topics, mapping, starts
        self._topic_ids: dict[str, str] = {}
        self._checked: dict[InputPartition, int] = {}  # the leader epochs at which the logs were checked
        self._schemas: Schemas = {}  # all that this step has fetched

    def step(self, swap: bool) -> RebuildStep:
        deadline = self._clock.monotonic() + STEP_SECONDS
        self._check_logs()
        with self._database.read() as snapshot:
            remaining = self._remaining(snapshot)
        with closing(self._reader.read(remaining, self._checked)) as batches:
            for spans in filter(None, batches):
                self._schemas = {**self._schemas, **fetch_schemas(self._mapping, [span.messages for span in spans])}
                self._database.write(partial(self._store, spans=spans))
                if self._clock.monotonic() > deadline:
                    return self._stored_status(is_done=False)
        if any(epoch > self._checked[partition] for partition, epoch in self._reader.epochs.items()):
            self._check_logs()
            return self._stored_status(is_done=False)
        if swap and (finished := self._database.write(self._finish)):
            settle(self._database, self._name)
            return finished
        return self._stored_status(is_done=not swap)

    def _check_logs(self) -> None:
        """Check the logs against the store's offsets, as an ingester does, and that Kafka still has what is needed."""
        self._topic_ids = self._reader.topic_ids(self._topics)
        if missing := set(self._topics) - self._topic_ids.keys():
            raise NotReadyError(f"the topic {min(missing)} does not exist, or this user may not see it")
        with self._database.read() as snapshot:
            read = progress_in(snapshot, self._topic_ids)
        metadata = self._reader.metadata
        replicas = {each: held for each, held in metadata.partitions(self._topics).items() if each in read}
        bounds, _, delays = reconcile_partitions(self._database, metadata, replicas, self._reader.epochs, None, None)
        if delays:
            raise NotReadyError(delays[0])
        self._checked = {partition: each.progress.epoch for partition, each in bounds.items()}
        with self._database.read() as snapshot:
            for partition, remaining in self._remaining(snapshot).items():
                if remaining.edges[0] < bounds[partition].low:
                    raise BadRequestError(
                        f"Kafka has just deleted more of {partition}, so nothing was replaced. Run the command again "
                        "to see what can come back now"
                    )

    def _hidden(self, snapshot: Snapshot) -> Definition:
        hidden = catalog.find_hidden(snapshot, self._name)
        if hidden is None or hidden.number != self._number:
            raise _overtaken(self._name)
        return hidden

    def _remaining(self, snapshot: Snapshot) -> dict[InputPartition, Intervals]:
        """The offsets that the store has read, and the hidden stream has not."""
        done, remaining = RebuildProgress.load(snapshot, self._hidden(snapshot)).done, {}
        for partition, progress in progress_in(snapshot, self._topic_ids).items():
            for start, end in [(0, self._starts.get(str(partition), 0)), *done.get(partition[:2], ())]:
                progress.scanned.remove(start, end)
            if progress.scanned.edges:
                if partition not in self._checked:
                    raise NotReadyError(f"{partition} is new, and has not been checked yet")
                remaining[partition] = progress.scanned
        return remaining

    def _store(self, transaction: Transaction, spans: list[OffsetSpan]) -> int:
        """Write the spans' rows and offsets to the hidden stream. Returns how many cells that took."""
        hidden = self._hidden(transaction)
        progress, writer = RebuildProgress.load(transaction, hidden), Writer(transaction, hidden)
        converter = Converter(self._mapping, transaction, self._schemas)
        admission = admission_for(hidden, self._mapping, self._clock.time_ns(), converter)
        for span in spans:
            done = progress.done.setdefault(span.partition[:2], Intervals())
            # The same rebuild may be running twice, as when a request was repeated.
            parts = [span.messages.between(start, end) for start, end in done.gaps(span.start, span.end)]
            done.add(span.start, span.end)
            decoded = admission.decode(RecordBatch.joined(span.partition.topic, parts))
            for run in runs_of(self._name, decoded):
                slot = writer.admit(self._name, run.sensors, run.width, hidden.settings)
                if run.columns is None:
                    writer.append(slot, *kept_rows(run, slot.stream.definition, self._erasures))
                else:
                    kept = kept_readings(run, slot.stream.definition, self._erasures)
                    writer.append_readings(slot, run.times[kept], run.columns[kept], run.values[kept])
                progress.topics_fed.add(span.partition.topic)
        for stream, code, advice, fields in admission.misreadings:
            if stream == self._name and advice != RANDOM_KEY:
                writer.note(stream, code, fields, advice)
        writer.flush(self._clock.time_ns())
        converter.births.save(transaction)
        progress.save(transaction, hidden)
        return admission.n_cells

    def _finish(self, transaction: Transaction) -> RebuildStep | None:
        """Store what the ingester has read since, and swap. None if that has to wait for the next step.

        This waits for Kafka inside the transaction, or else a busy ingester could stay just ahead for ever. It never
        waits for the registry: a message with a new schema is left to the next step, as is too large a backlog.
        """
        deadline, n_cells = self._clock.monotonic() + _LOCKED_SECONDS, 0
        with closing(self._reader.read(self._remaining(transaction), self._checked)) as batches:
            for spans in batches:
                if not has_all_schemas(self._schemas, self._mapping, [span.messages for span in spans]):
                    break
                n_cells += self._store(transaction, spans)
                if n_cells > COMMIT_CELLS or self._clock.monotonic() > deadline:
                    break
        if self._remaining(transaction):
            return None
        step = self._status(transaction, is_done=True)
        if not step.n_rows and catalog.find(transaction, self._name) is None:
            catalog.drop_hidden(transaction, self._name)
            return step
        shown = rebuilds.swap(transaction, self._hidden(transaction))
        # A sensor that only a baseline knows stays, without values, so that the baseline can still be used.
        used = tuple(dict.fromkeys(name for baseline in load_all(transaction, shown) for name in baseline.sensors))
        if used:
            shown = replace(shown, sensors=admitting(shown, used, len(used), None).sensors)
            shown.save(transaction)
        update_baselines(transaction, shown)
        for edges, sensors in self._erasures:
            still_there = sensors and tuple(name for name in sensors if name in shown.columns)
            if sensors is None or still_there:
                Erasure(edges, still_there).save(transaction, shown)
        return step

    def _stored_status(self, is_done: bool) -> RebuildStep:
        with self._database.read() as snapshot:
            return self._status(snapshot, is_done)

    def _status(self, snapshot: Snapshot, is_done: bool) -> RebuildStep:
        hidden = self._hidden(snapshot)
        n_read = sum(each.size for each in RebuildProgress.load(snapshot, hidden).done.values())
        return RebuildStep(self._number, State.load(snapshot, hidden).n_rows, n_read, is_done)


def runs_of(stream: str, decoded: DecodedMessages) -> list[RowRun]:
    return [run for run in decoded.runs if run.stream == stream and len(run.times)]

"""Applies what was read from Kafka to one transaction of the store: rows and offsets together, and each only once."""

import logging
from bisect import bisect_right
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

from confluent_kafka import Message

from ..._ext.decode.decoder import DecodedMessages
from ..._ext.kafka.batch import RecordBatch
from ...errors import ZoomSVDError
from ...limits import MAX_FUTURE_NANOSECONDS
from ...settings import unused_notice
from ...storage import catalog, offsets
from ...storage.catalog import Definition
from ...storage.monitors import any_watched
from ...storage.offsets import NO_EPOCH, InputPartition, PartitionProgress
from ...storage.transaction import Transaction
from ...storage.writer import Writer
from .admission import Admission
from .alerts import LiveScoring
from .formats import Converter, Schemas
from .label_samples import LabelSamples
from .lookahead import Lookahead
from .mapping import SINGLE_READINGS_INTERVAL, MessageMapping
from .misreadings import RANDOM_KEY, warn_once

# Rows times their streams' sensors. A commit's time and memory follow this, however few bytes the messages have.
COMMIT_CELLS = 2**24
# Patterns that match no sensor are logged for the first such stream only, as thousands may share the settings.
_REPORTED: set[tuple[str, ...]] = set()
_MOST_REPORTS = 100
_INTERVAL_CHOSEN = (
    f"the stream %.200r is made of single readings, so it gets an interval of {SINGLE_READINGS_INTERVAL}, as will "
    "others like it; for new streams, --interval LENGTH gives another, and --interval none gives none"
)

log = logging.getLogger("zoomsvd")


class TooManyCellsError(Exception):
    """A batch costs too much for one commit. Nothing of it was written."""

    def __init__(self, n_fitting: int) -> None:
        self.n_fitting = n_fitting  # about how many of its messages fit in one commit


class OffsetSpan(NamedTuple):
    """The offsets [start, end) of a partition, and every message among them. An offset may have no message."""

    partition: InputPartition
    start: int
    end: int
    messages: RecordBatch
    high: int  # Kafka's high watermark: the end of the log, as last seen
    lost: bool = False  # Kafka deleted these offsets before they were read
    epoch: int = NO_EPOCH  # the store's leader epoch when the log was last checked; a change voids the span
    refusal: ZoomSVDError | None = None  # why its messages are to be rejected unread


class Rejection(NamedTuple):
    """A message that cannot be stored, and why. It becomes a dead letter."""

    partition: InputPartition
    message: Message
    error: ZoomSVDError


class Totals(NamedTuple):
    """`skipped` counts offsets that the store already had, and `lost` those that Kafka no longer had."""

    messages: int = 0
    rows: int = 0
    rejected: int = 0
    skipped: int = 0
    lost: int = 0
    skipped_fields: int = 0
    readings: int = 0  # the named values that went to grids
    records_of_readings: int = 0  # how many of `rows` held those

    def plus(self, other: "Totals") -> "Totals":
        return Totals(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


@dataclass
class CommitResult:
    """What one commit did. `losses` are ranges [start, end) of lost offsets, and `progress` is as it was stored."""

    totals: Totals = field(default_factory=Totals)
    rejections: list[Rejection] = field(default_factory=list)
    losses: list[tuple[InputPartition, int, int]] = field(default_factory=list)
    progress: dict[InputPartition, PartitionProgress] = field(default_factory=dict)
    n_streams: int = 0  # how many streams got rows
    n_grids: int = 0  # how many of those have an interval or counters
    unsettled: list[str] = field(default_factory=list)  # as `Writer.unsettled` gives them


class DecodedBatch:
    """The messages of some spans that are new to the store, decoded for one transaction.

    Making one writes nothing, and `result.rejections` is then complete; `store` does the writing. Neither changes
    anything outside the transaction, so both can be repeated in another. `now` is in nanoseconds since 1970.

    Raises TooManyCellsError if several messages together cost too much for one commit.
    """

    def __init__(
        self,
        transaction: Transaction,
        spans: list[OffsetSpan],
        mapping: MessageMapping,
        now: int,
        schemas: Schemas | None = None,
        samples: LabelSamples | None = None,
        lookahead: Lookahead | None = None,
    ) -> None:
        self._transaction, self._writer, self._mapping = transaction, Writer(transaction), mapping
        self._now, self._first_new_number = now, catalog.next_number(transaction)
        self.result = result = CommitResult()
        by_topic: dict[str, list[tuple[InputPartition, RecordBatch]]] = {}
        for span in spans:
            for start, end in self._mark_as_read(span):
                messages = span.messages.between(start, end)
                self._count(messages=len(messages))
                if span.refusal is None:
                    by_topic.setdefault(span.partition.topic, []).append((span.partition, messages))
                else:
                    for position in range(len(messages)):
                        self._reject(span.partition, messages.message(position), span.refusal)
        self._converter, horizon = Converter(mapping, transaction, schemas), now + MAX_FUTURE_NANOSECONDS
        find, n_streams = self._writer.find, catalog.count(transaction)
        admission = Admission(
            find, n_streams, mapping, horizon, converter=self._converter, samples=samples, lookahead=lookahead
        )
        self._admission = admission
        self._decoded = {topic: self._decode(admission, topic, parts) for topic, parts in by_topic.items()}
        if admission.n_cells > COMMIT_CELLS and result.totals.messages > 1:
            raise TooManyCellsError(result.totals.messages * COMMIT_CELLS // admission.n_cells)
        result.totals = result.totals._replace(rejected=len(result.rejections))

    def store(self, *, live: bool = True) -> CommitResult:
        """Write the rows and the offsets. Only `live` rows are scored for alerts."""
        transaction, writer = self._transaction, self._writer
        for topic, decoded in self._decoded.items():
            fed = writer.append_runs(decoded.runs, self._admission.settings_of)
            offsets.add_streams_fed(transaction, topic, fed)
            self.result.n_streams += len(fed)
        for started in writer.started:
            self._say_if_interval_was_chosen(started.definition)
        for stream, code, advice, fields in self._admission.misreadings:
            writer.note(stream, code, fields, advice)
        for stream in self._admission.keyed_again:
            writer.withdraw(stream, "unmapped", RANDOM_KEY)
        for patterns, stream in writer.unused_patterns():
            if patterns not in _REPORTED and len(_REPORTED) < _MOST_REPORTS:
                _REPORTED.add(patterns)
                log.warning("%s", unused_notice(patterns, stream))
        scoring = LiveScoring(transaction)
        writer.flush(self._now, scoring.observer if live and any_watched(transaction) else None)
        self.result.n_grids, self.result.unsettled = len(writer.deriving), writer.unsettled()
        if live:
            scoring.score(self._decoded.values(), self._now)
        self._converter.births.save(transaction)
        for progress in self.result.progress.values():
            offsets.save(transaction, progress)
        return self.result

    def _say_if_interval_was_chosen(self, definition: Definition) -> None:
        is_new = definition.number >= self._first_new_number
        if is_new and definition.settings.interval and not self._mapping.settings_for(definition.name).interval:
            warn_once(_INTERVAL_CHOSEN, definition.name)

    def _mark_as_read(self, span: OffsetSpan) -> list[tuple[int, int]]:
        """Add the span to its partition's progress, in memory. Returns the ranges of it that are new."""
        if span.partition not in self.result.progress:
            self.result.progress[span.partition] = offsets.load(self._transaction, span.partition)
        progress = self.result.progress[span.partition]
        if span.epoch != progress.epoch:  # another reader has met a new leader, whose log may have other messages here
            return []
        gaps = progress.scanned.gaps(span.start, span.end)
        n_new = sum(end - start for start, end in gaps)
        if span.lost:
            self.result.losses += [(span.partition, start, end) for start, end in gaps]
            progress.lost += n_new
            self._count(lost=n_new)
        else:
            self._count(skipped=span.end - span.start - n_new)
        progress.scanned.add(span.start, span.end)
        progress.reached, progress.high = max(progress.reached, span.end), max(progress.high, span.high, span.end)
        return gaps

    def _decode(
        self, admission: Admission, topic: str, parts: list[tuple[InputPartition, RecordBatch]]
    ) -> DecodedMessages:
        """Decode one topic's messages together, and record a rejection for each bad one."""
        messages = RecordBatch.joined(topic, [part for _, part in parts])
        ends = list(accumulate(len(part) for _, part in parts))
        decoded = admission.decode(messages)
        for position, error in sorted(decoded.errors.items()):
            self._reject(parts[bisect_right(ends, position)][0], messages.message(position), error)
        self._count(rows=sum([run.n_rows for run in decoded.runs]), skipped_fields=decoded.n_skipped_fields)
        if gridded := [run for run in decoded.runs if run.columns is not None]:
            n_records = sum([run.n_rows for run in gridded])
            self._count(readings=sum([len(run.times) for run in gridded]), records_of_readings=n_records)
        return decoded

    def _reject(self, partition: InputPartition, message: Message, error: ZoomSVDError) -> None:
        self.result.rejections.append(Rejection(partition, message, error))
        self.result.progress[partition].rejected += 1

    def _count(self, **added: int) -> None:
        self.result.totals = self.result.totals.plus(Totals(**added))

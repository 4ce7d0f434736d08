"""Applies what was read from Kafka to one transaction of the store: rows and offsets together, and each only once."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, cast

from confluent_kafka import Message

from .._ext.decode import Decoded, Run
from ..errors import BadRowError, TooLargeError, ZoomSVDError
from ..storage import offsets
from ..storage.offsets import NO_EPOCH, Progress, Source
from ..storage.records import Transaction
from ..storage.writer import Writer
from .intake import Intake


class Span(NamedTuple):
    """The offsets [start, end) of a partition, and every message among them. Markers and holes have none."""

    source: Source
    start: int
    end: int
    messages: list[Message]
    high: int  # the end of the log, as last seen
    lost: bool = False  # Kafka had deleted these offsets before we came
    epoch: int = NO_EPOCH  # that the partition's record had when the reader last checked it against the log


class Rejection(NamedTuple):
    source: Source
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

    def plus(self, other: "Totals") -> "Totals":
        return Totals(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


@dataclass
class Outcome:
    totals: Totals = field(default_factory=Totals)
    rejections: list[Rejection] = field(default_factory=list)
    losses: list[tuple[Source, int, int]] = field(default_factory=list)
    progress: dict[Source, Progress] = field(default_factory=dict)


def apply_spans(
    transaction: Transaction,
    spans: Sequence[Span],
    *,
    intake: Intake,
    horizon: int,
    vet: Callable[[list[Rejection]], None],
) -> Outcome:
    """Stores the rows of the messages that the store has not passed, and adds the spans to what it has.

    `vet` sees the rejections so far, and may raise to give the transaction up. Nothing but the transaction is changed,
    so this can run any number of times.
    """
    outcome, writer = Outcome(), Writer(transaction)
    by_topic: dict[str, list[tuple[Source, list[Message]]]] = {}
    for span in spans:
        by_topic.setdefault(span.source.topic, []).append((span.source, _scan(transaction, span, outcome)))
    lots = {topic: _Lot(parts, writer, intake, horizon) for topic, parts in by_topic.items()}

    def rejections() -> list[Rejection]:
        return [rejection for lot in lots.values() for rejection in lot.rejections()]

    vet(rejections())  # most are known by now, and giving up is cheaper before blocks are sealed
    for topic, lot in lots.items():
        outcome.totals = outcome.totals.plus(lot.append(transaction, topic))
    outcome.rejections = rejections()
    vet(outcome.rejections)
    writer.flush()

    for rejection in outcome.rejections:
        outcome.progress[rejection.source].rejected += 1
    for progress in outcome.progress.values():
        offsets.save(transaction, progress)
    return outcome


def offset_of(message: Message) -> int:
    return cast(int, message.offset())


def epoch_of(message: Message) -> int:
    """Of the leader that wrote it."""
    return NO_EPOCH if (epoch := message.leader_epoch()) is None else epoch


def _scan(transaction: Transaction, span: Span, outcome: Outcome) -> list[Message]:
    """Adds the span to its partition's progress, and gives those of its messages that are new."""
    source, messages = span.source, span.messages
    if source not in outcome.progress:
        outcome.progress[source] = offsets.load(transaction, source)
    progress = outcome.progress[source]
    if span.epoch != progress.epoch:  # another reader has met a new leader, whose log may have other messages here
        return []
    gaps = progress.scanned.gaps(span.start, span.end)
    n_new = sum(end - start for start, end in gaps)
    if span.lost:
        outcome.losses += [(source, start, end) for start, end in gaps]
        progress.lost += n_new
        outcome.totals = outcome.totals.plus(Totals(lost=n_new))
    else:
        outcome.totals = outcome.totals.plus(Totals(skipped=span.end - span.start - n_new))
    progress.scanned.add(span.start, span.end)
    progress.reached, progress.high = max(progress.reached, span.end), max(progress.high, span.high, span.end)
    fresh: list[Message] = []
    for start, end in gaps:
        fresh += messages[bisect_left(messages, start, key=offset_of) : bisect_left(messages, end, key=offset_of)]
    return fresh


class _Lot:
    """The new messages of one topic, decoded."""

    def __init__(self, parts: list[tuple[Source, list[Message]]], writer: Writer, intake: Intake, horizon: int) -> None:
        self._writer, self._defaults = writer, intake.defaults
        self._sources = [source for source, _ in parts]
        self._messages: list[Message] = []
        self._ends: list[int] = []  # where in `_messages` each part ends
        for _, messages in parts:
            self._messages += messages
            self._ends.append(len(self._messages))
        self._decoded = Decoded(
            self._messages, self._time_unit, horizon, intake.stream, intake.stream_from, intake.time_field
        )

    def rejections(self) -> list[Rejection]:
        return [
            Rejection(self._sources[bisect_right(self._ends, index)], self._messages[index], error)
            for index, error in sorted(self._decoded.errors.items())
        ]

    def append(self, transaction: Transaction, topic: str) -> Totals:
        """Appends the runs that fit their streams, and rejects the others."""
        writer, decoded = self._writer, self._decoded
        refused: dict[Run, ZoomSVDError] = {}
        n_rows, fed = 0, []
        for run in decoded.runs:
            try:
                slot = writer.admit(run.stream, run.sensors, run.values.shape[1], self._defaults)
            except (BadRowError, TooLargeError) as error:
                refused[run] = error.with_traceback(None)
            else:
                writer.append(slot, run.times, run.values)
                n_rows += len(run.times)
                fed.append(slot.stream.definition.number)
        decoded.reject(refused)
        offsets.add_streams_fed(transaction, topic, fed)
        return Totals(len(self._messages), n_rows, len(decoded.errors), skipped_fields=decoded.n_skipped_fields)

    def _time_unit(self, name: str) -> str | None:
        definition = self._writer.find(name)
        return (self._defaults if definition is None else definition.settings).time_unit

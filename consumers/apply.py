"""Applies what was read from Kafka to one transaction of the store: rows and offsets together, and each only once."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, cast

from confluent_kafka import Message

from .._ext.decode import Decoded, Run
from ..errors import BadRowError, TooLargeError, ZoomSVDError
from ..settings import Settings
from ..storage import offsets
from ..storage.offsets import Progress, Source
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
    outcome = Outcome()
    fresh: list[Message] = []
    ends: list[int] = []  # where in `fresh` each span's messages end
    for span in spans:
        fresh += _scan(transaction, span, outcome)
        ends.append(len(fresh))

    writer = Writer(transaction)

    def time_unit(name: str) -> str | None:
        definition = writer.find(name)
        return (intake.defaults if definition is None else definition.settings).time_unit

    decoded = Decoded(fresh, time_unit, horizon, intake.stream, intake.stream_from, intake.time_field)

    def rejections() -> list[Rejection]:
        errors = sorted(decoded.errors.items())
        return [Rejection(spans[bisect_right(ends, index)].source, fresh[index], error) for index, error in errors]

    vet(rejections())  # most are known by now, and giving up is cheaper before blocks are sealed
    n_rows = _append(writer, decoded, intake.defaults)
    outcome.rejections = rejections()
    vet(outcome.rejections)
    writer.flush()

    for rejection in outcome.rejections:
        outcome.progress[rejection.source].rejected += 1
    for progress in outcome.progress.values():
        offsets.save(transaction, progress)
    lost = sum(end - start for _, start, end in outcome.losses)
    added = Totals(len(fresh), n_rows, len(outcome.rejections), lost=lost, skipped_fields=decoded.n_skipped_fields)
    outcome.totals = outcome.totals.plus(added)
    return outcome


def offset_of(message: Message) -> int:
    return cast(int, message.offset())


def _scan(transaction: Transaction, span: Span, outcome: Outcome) -> list[Message]:
    """Adds the span to its partition's progress, and gives those of its messages that are new."""
    source, messages = span.source, span.messages
    if source not in outcome.progress:
        outcome.progress[source] = offsets.load(transaction, source.topic, source.partition)
    progress = outcome.progress[source]
    if not progress.is_of(source):  # the topic was made anew, and another reader saw it first
        return []
    gaps = progress.scanned.gaps(span.start, span.end)
    n_new = sum(end - start for start, end in gaps)
    if span.lost:
        outcome.losses += [(source, start, end) for start, end in gaps]
        progress.lost += n_new
    else:
        outcome.totals = outcome.totals.plus(Totals(skipped=span.end - span.start - n_new))
    progress.scanned.add(span.start, span.end)
    progress.reached, progress.high = max(progress.reached, span.end), max(progress.high, span.high, span.end)
    fresh: list[Message] = []
    for start, end in gaps:
        fresh += messages[bisect_left(messages, start, key=offset_of) : bisect_left(messages, end, key=offset_of)]
    return fresh


def _append(writer: Writer, decoded: Decoded, defaults: Settings) -> int:
    """Appends the runs that fit their streams, and rejects the others. Gives the number of rows appended."""
    refused: dict[Run, ZoomSVDError] = {}
    n_rows = 0
    for run in decoded.runs:
        try:
            slot = writer.admit(run.stream, run.sensors, run.values.shape[1], defaults)
        except (BadRowError, TooLargeError) as error:
            refused[run] = error.with_traceback(None)
        else:
            writer.append(slot, run.times, run.values)
            n_rows += len(run.times)
    decoded.reject(refused)
    return n_rows

"""Applies what was read from Kafka to one transaction of the store: rows and offsets together, and each only once."""

from bisect import bisect_left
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
    stream: str | None,
    defaults: Settings,
    horizon: int,
    vet: Callable[[list[Rejection]], None],
) -> Outcome:
    """Stores the rows of the messages that the store has not passed, and adds the spans to what it has.

    `vet` sees the rejections before any block is sealed, and may raise to give the transaction up. Nothing but the
    transaction is changed, so this can run any number of times.
    """
    outcome = Outcome()
    fresh: list[Message] = []
    parts: list[tuple[int, Source]] = []  # where in `fresh` each span's messages end
    skipped = 0
    for span in spans:
        source = span.source
        if source not in outcome.progress:
            outcome.progress[source] = offsets.load(transaction, source.topic, source.partition)
        progress = outcome.progress[source]
        if not progress.is_of(source):  # the topic was made anew, and another reader saw it first
            continue
        for start, end in progress.scanned.gaps(span.start, span.end):
            fresh += _between(span.messages, start, end)
            if span.lost:
                outcome.losses.append((source, start, end))
                progress.lost += end - start
        parts.append((len(fresh), source))
        skipped += 0 if span.lost else span.end - span.start - progress.scanned.count_outside(span.start, span.end)
        progress.scanned.add(span.start, span.end)
        progress.reached, progress.high = max(progress.reached, span.end), max(progress.high, span.high, span.end)

    writer = Writer(transaction)
    n_rows, errors = _append(writer, fresh, stream, defaults, horizon)
    for position in sorted(errors):
        _, source = parts[bisect_left(parts, position + 1, key=lambda part: part[0])]
        outcome.rejections.append(Rejection(source, fresh[position], errors[position]))
        outcome.progress[source].rejected += 1
    vet(outcome.rejections)

    writer.flush()
    for progress in outcome.progress.values():
        offsets.save(transaction, progress)
    lost = sum(end - start for _, start, end in outcome.losses)
    outcome.totals = Totals(len(fresh), n_rows, len(errors), skipped, lost)
    return outcome


def offset_of(message: Message) -> int:
    return cast(int, message.offset())


def _between(messages: list[Message], start: int, end: int) -> list[Message]:
    return messages[bisect_left(messages, start, key=offset_of) : bisect_left(messages, end, key=offset_of)]


def _append(
    writer: Writer, messages: list[Message], stream: str | None, defaults: Settings, horizon: int
) -> tuple[int, dict[int, ZoomSVDError]]:
    """The number of rows appended, and why each of the rejected messages was."""

    def time_unit(name: str) -> str | None:
        definition = writer.find(name)
        return (defaults if definition is None else definition.settings).time_unit

    decoded = Decoded(messages, time_unit, horizon, stream)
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
    return n_rows, decoded.errors

"""Applies what was read from Kafka to one transaction of the store: rows and offsets together, and each only once."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import NamedTuple

from confluent_kafka import Message

from ..._ext.decode import Decoded
from ..._ext.records import Records
from ...errors import ZoomSVDError
from ...storage import offsets
from ...storage.offsets import NO_EPOCH, InputPartition, PartitionProgress
from ...storage.transaction import Transaction
from ...storage.writer import Writer
from .admission import Admission
from .alerts import score_batches
from .formats import MessageMapping

# Rows times their streams' sensors. A commit's time and memory follow this, however few bytes the messages have.
COMMIT_CELLS = 2**24


class TooManyCellsError(Exception):
    """Gives up a transaction whose messages should be shared out among several."""

    def __init__(self, n_fitting: int) -> None:
        self.n_fitting = n_fitting  # about how many of them one commit takes


class OffsetSpan(NamedTuple):
    """The offsets [start, end) of a partition, and every message among them. Markers and holes have none."""

    source: InputPartition
    start: int
    end: int
    messages: Records
    high: int  # the end of the log, as last seen
    lost: bool = False  # Kafka had deleted these offsets before we came
    epoch: int = NO_EPOCH  # that the partition's record had when the reader last checked it against the log
    refusal: ZoomSVDError | None = None  # why its messages are to be rejected unread


class Rejection(NamedTuple):
    source: InputPartition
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
class CommitResult:
    totals: Totals = field(default_factory=Totals)
    rejections: list[Rejection] = field(default_factory=list)
    losses: list[tuple[InputPartition, int, int]] = field(default_factory=list)
    progress: dict[InputPartition, PartitionProgress] = field(default_factory=dict)
    n_streams: int = 0  # that were written to


def apply_spans(
    transaction: Transaction,
    spans: Sequence[OffsetSpan],
    *,
    mapping: MessageMapping,
    horizon: int,
    vet: Callable[[list[Rejection]], None],
    live: bool = True,
) -> CommitResult:
    """Stores the rows of the messages that the store has not passed, and adds the spans to what it has.

    `vet` sees the rejections before any row is written, and may raise to give the transaction up. Nothing but the
    transaction is changed, so this can run any number of times. Only `live` rows are scored for alerts.
    """
    result, writer = CommitResult(), Writer(transaction)
    by_topic: dict[str, list[tuple[InputPartition, Records]]] = {}
    for span in spans:
        for start, end in _scan(transaction, span, result):
            messages = span.messages.between(start, end)
            if span.refusal is None:
                by_topic.setdefault(span.source.topic, []).append((span.source, messages))
            else:
                count = len(messages)
                result.rejections += [Rejection(span.source, messages.message(n), span.refusal) for n in range(count)]
                result.totals = result.totals.plus(Totals(messages=count, rejected=count))
    admission = Admission(writer, transaction, mapping, horizon)
    decoded = {topic: _decode(admission, topic, parts, result) for topic, parts in by_topic.items()}
    if admission.n_cells > COMMIT_CELLS and result.totals.messages > 1:
        raise TooManyCellsError(result.totals.messages * COMMIT_CELLS // admission.n_cells)
    vet(result.rejections)
    for topic, batch in decoded.items():
        fed = set()
        for run in batch.runs:
            slot = writer.admit(run.stream, run.sensors, run.values.shape[1], mapping.defaults)
            writer.append(slot, run.times, run.values)
            fed.add(slot.stream.definition.number)
        offsets.add_streams_fed(transaction, topic, fed)
        result.n_streams += len(fed)
    if live:
        score_batches(transaction, decoded.values())
    writer.flush()

    for rejection in result.rejections:
        result.progress[rejection.source].rejected += 1
    for progress in result.progress.values():
        offsets.save(transaction, progress)
    return result


def _scan(transaction: Transaction, span: OffsetSpan, result: CommitResult) -> list[tuple[int, int]]:
    """Adds the span to its partition's progress, and gives the parts of it that are new."""
    source = span.source
    if source not in result.progress:
        result.progress[source] = offsets.load(transaction, source)
    progress = result.progress[source]
    if span.epoch != progress.epoch:  # another reader has met a new leader, whose log may have other messages here
        return []
    gaps = progress.scanned.gaps(span.start, span.end)
    n_new = sum(end - start for start, end in gaps)
    if span.lost:
        result.losses += [(source, start, end) for start, end in gaps]
        progress.lost += n_new
        result.totals = result.totals.plus(Totals(lost=n_new))
    else:
        result.totals = result.totals.plus(Totals(skipped=span.end - span.start - n_new))
    progress.scanned.add(span.start, span.end)
    progress.reached, progress.high = max(progress.reached, span.end), max(progress.high, span.high, span.end)
    return gaps


def _decode(
    admission: Admission, topic: str, parts: list[tuple[InputPartition, Records]], result: CommitResult
) -> Decoded:
    """Gives the rows that the store will take, and adds the rejections and the counts to the result."""
    messages = Records.joined(topic, [part for _, part in parts])
    ends = list(accumulate(len(part) for _, part in parts))
    decoded = admission.decode(messages)
    for index, error in sorted(decoded.errors.items()):
        result.rejections.append(Rejection(parts[bisect_right(ends, index)][0], messages.message(index), error))
    n_rows = sum([len(run.times) for run in decoded.runs])
    added = Totals(len(messages), n_rows, len(decoded.errors), skipped_fields=decoded.n_skipped_fields)
    result.totals = result.totals.plus(added)
    return decoded

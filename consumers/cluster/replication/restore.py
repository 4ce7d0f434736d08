"""Bringing a partition's folder up to the end of its changelog."""

import logging
import shutil
import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from threading import Event

from confluent_kafka import KafkaError, TopicPartition

from ....errors import CorruptStoreError, NotReadyError
from ....kafka.connection import BULK, QUIET
from ....kafka.metadata import offset_of
from ....storage.database import Database
from ....storage.schema import BARRIER
from ....storage.transaction import Transaction
from ...runtime import metrics
from ...runtime.notices import StrayLog
from ..cluster_topics import ClusterTopics
from . import changelog, deletions
from .changelog import Assembler, Position, Recorder
from .producer import TransactionalProducer

_COMMIT_BYTES = 32 * 2**20
_COMMIT_RECORDS = 200_000
_FETCH_SECONDS = 70.0  # a fetch over a slow link may take all of BULK's timeout
_END_SECONDS = 5.0  # a broker whose log ends before our own write to it no longer leads
_TUNING = {
    "fetch.wait.max.ms": 10,
    "fetch.queue.backoff.ms": 5,
    "queued.max.messages.kbytes": 32 * 1024,
    "fetch.max.bytes": 16 * 2**20,
    "fetch.message.max.bytes": 8 * 2**20,
    **QUIET,
    **BULK,
}
_GUARANTEES = {
    "isolation.level": "read_committed",
    "enable.auto.commit": False,
    "enable.partition.eof": True,
    "auto.offset.reset": "earliest",  # the fingerprint tells whether anything was missed
}

log = logging.getLogger("zoomsvd")


def restore(
    topics: ClusterTopics,
    producer: TransactionalProducer,
    folder: Path,
    stop: Event,
    on_progress: Callable[[float], None],
) -> None:
    """Goes on from where the folder stops, or starts again if that does not lead to the changelog's fingerprint.

    `on_progress` is given the share that is done.
    """
    partition = producer.partition
    catch_up = partial(_catch_up, topics, partition, producer.changelog_end(), folder, stop, on_progress)
    try:
        catch_up()
    except CorruptStoreError as error:
        log.warning("restoring partition %d from the start: %s", partition, error)
        set_aside(folder)
        catch_up()
    shutil.rmtree(_aside(folder), ignore_errors=True)


def set_aside(folder: Path) -> None:
    """The first copy is kept until a restore has succeeded: should the changelog be damaged, it is all there is."""
    if _aside(folder).exists():
        shutil.rmtree(folder)
    else:
        folder.rename(_aside(folder))


def _aside(folder: Path) -> Path:
    return folder.with_name(f"{folder.name}.aside")


def _catch_up(
    topics: ClusterTopics, partition: int, end: int, folder: Path, stop: Event, on_progress: Callable[[float], None]
) -> None:
    low = topics.changelog_start(partition)
    with closing(Database(folder, is_partition=True)) as copy, copy.read() as snapshot:
        start = Position.load(snapshot).offset
    if start > end:
        kept = folder.rename(folder.with_name(f"{folder.name}.ahead-{time.time_ns()}"))
        log.error("the changelog of partition %d has lost its end, so its input is read again; see %s", partition, kept)
        start = 0
    with closing(Database(folder, is_partition=True)) as copy:
        if start < end:
            _read(topics, TopicPartition(topics.names.changelog, partition, start), end, copy, stop, on_progress)
        with copy.read() as snapshot:
            found, expected = Position.load(snapshot).fingerprint, changelog.expected_fingerprint(snapshot)
        if expected is not None and found != expected and not start:
            with suppress(CorruptStoreError):  # the sweep has met the place of a missing record
                found = copy.write(partial(_sweep, expected))
    if found != (expected or 0) or (expected is None and low):
        raise CorruptStoreError(f"records of {topics.names.changelog} partition {partition} are missing")


def _sweep(expected: int, transaction: Transaction) -> int:
    """Removes the records that had been deleted, and gives the fingerprint that this leads to."""
    recorder, position = Recorder(transaction), Position.load(transaction)
    deletions.sweep(recorder.transaction)
    changes, fingerprint = recorder.changes(position.fingerprint)
    if fingerprint == expected:
        log.warning("left out %d records that had been deleted, and that a broker served again", len(changes))
    position._replace(fingerprint=fingerprint).save(transaction)
    return fingerprint


def _read(
    topics: ClusterTopics,
    place: TopicPartition,
    end: int,
    copy: Database,
    stop: Event,
    on_progress: Callable[[float], None],
) -> None:
    assembler, strays = Assembler(), StrayLog(place.topic)
    values: dict[bytes, bytes | None] = {}  # only the last of each key reaches the disk
    whole_to = read_to = place.offset
    n_bytes = 0
    deadline = time.monotonic() + _FETCH_SECONDS
    options = {**_TUNING, "group.id": f"{topics.names.group}.reader"}
    with closing(topics.metadata.connection.consumer(options, **_GUARANTEES)) as consumer:
        consumer.assign([place])
        while read_to < end:
            if stop.is_set():
                raise NotReadyError("stopped while restoring")
            on_progress((read_to - place.offset) / (end - place.offset))
            records = consumer.consume(100, 0)
            if not records and (first := consumer.poll(0.2)) is not None:
                records = [first]
            if records:
                deadline = time.monotonic() + (_FETCH_SECONDS if records[-1].error() is None else _END_SECONDS)
            elif time.monotonic() > deadline:
                raise NotReadyError(f"Kafka gives no more of {place.topic} partition {place.partition}")
            for record in records:
                if (error := record.error()) is None:
                    read_to = offset_of(record) + 1
                    n_bytes += len(record)
                    key, value = record.key() or b"", record.value()
                    if read_to > end or key == BARRIER:
                        continue  # past the end is what a later owner has written, perhaps only part of a transaction
                    if changelog.is_stray(key, value):
                        strays.add(record)
                    elif (whole := assembler.add(key, value)) is not None:
                        values[whole[0]], whole_to = whole[1], read_to
                elif error.code() == KafkaError._PARTITION_EOF:
                    read_to = offset_of(record)
                else:
                    raise NotReadyError(f"cannot read {place.topic} partition {place.partition} ({error.str()})")
            if read_to >= end or n_bytes >= _COMMIT_BYTES or len(values) >= _COMMIT_RECORDS:
                copy.write(partial(_apply, values, whole_to))
                metrics.CHANGELOG_RESTORED.inc(n_bytes)
                values, n_bytes = {}, 0


def _apply(values: dict[bytes, bytes | None], offset: int, transaction: Transaction) -> None:
    recorder = Recorder(transaction)
    for key, value in sorted(values.items()):
        changelog.assign(recorder.transaction, key, value)
    Position(offset, recorder.changes(Position.load(transaction).fingerprint)[1]).save(transaction)

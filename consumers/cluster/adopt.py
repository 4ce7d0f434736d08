"""Bringing a store into a new cluster: its streams and offsets are shared out among the changelog's partitions."""

import tempfile
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import partial
from os import PathLike
from pathlib import Path
from threading import Event

from confluent_kafka import TopicPartition, murmur2

from ..._ext.kafka.batch import RecordBatch
from ...errors import BadRequestError
from ...kafka.connection import Connection
from ...kafka.topics import wait_for_topics
from ...limits import MAX_FUTURE_NANOSECONDS
from ...monitoring.watching import watches
from ...storage import catalog, migrations, offsets, schema
from ...storage.database import Database
from ...storage.transaction import Snapshot, Transaction
from ..ingest.admission import Admission
from ..ingest.formats import Converter
from ..ingest.mapping import DEFAULT_MAPPING, MessageMapping
from .cluster_topics import ClusterNames, ClusterTopics
from .replication.mirror import Mirror
from .replication.producer import TransactionalProducer
from .replication.restore import restore
from .routing.aligned import unwatchable

_CONNECT_SECONDS = 15.0
_COMMIT_BYTES = 16 * 2**20
_RECENT_OFFSETS = 100_000
_RECENT_SECONDS = 5.0
_SHARED_OUT = (
    schema.OUTBOX,
    schema.COUNTERS,
    schema.OFFSETS,
    schema.STREAM_DATA,
    schema.DEFINITIONS,
    schema.WATCHED,
    schema.OLD_ERASURES,
    schema.BIRTHS,
)
_LEFT_BEHIND = (schema.CLUSTER, schema.FORMAT, schema.HIDDEN_DEFINITIONS, schema.BIRTH_SEARCH)


def adopt(
    connection: Connection,
    inputs: Sequence[str],
    store_path: str | PathLike[str],
    mapping: MessageMapping = DEFAULT_MAPPING,
) -> dict[int, int]:
    """Leaves the store as it is. Gives the number of streams that each partition got. `mapping` is the nodes'."""
    with ExitStack() as stack:
        database = stack.enter_context(closing(Database(store_path, readonly=True)))
        wait_for_topics(connection, inputs, Event(), timeout=_CONNECT_SECONDS)
        topics = ClusterTopics(ClusterNames(connection), inputs, Event())
        _refuse_running_nodes(topics)
        snapshot = stack.enter_context(database.read())
        _refuse_unknown_records(snapshot)
        numbers = _partitions_read(topics, snapshot)
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="zoomsvd-adopt-")))
        mirrors = {number: stack.enter_context(closing(_open(topics, number, scratch))) for number in numbers}

        store_id = database.store_id.encode()
        finished = [_is_marked(mirror, schema.ADOPTED, store_id) for mirror in mirrors.values()]
        if all(finished):
            raise BadRequestError("the cluster has this store already; adopt into a new one, with another --prefix")
        if not any(finished):  # or else a try was cut short in its very last step
            _fill(topics, mirrors, snapshot, store_id, mapping)
        finish = partial(_finish, store_id, migrations.stored_version(snapshot))
        return {number: mirror.write(finish) for number, mirror in mirrors.items()}


def _fill(
    topics: ClusterTopics, mirrors: dict[int, Mirror], snapshot: Snapshot, store_id: bytes, mapping: MessageMapping
) -> None:
    """Every partition is marked before any is filled, and until all are: no node starts on half a store."""
    for number, mirror in mirrors.items():
        _refuse_rows(mirror, number, store_id)
    places = _partitions_for_streams(topics, snapshot, mapping, list(mirrors))
    for mirror in mirrors.values():
        mirror.write(partial(_begin, store_id))
    for number, mirror in mirrors.items():
        _copy(mirror, snapshot, {name for name, place in places.items() if place == number})
        watched = _copied(snapshot.scan(schema.WATCHED))  # marks, which do no harm where their stream is not
        erasures = _copied(snapshot.scan(schema.OLD_ERASURES))  # of streams that may come back on any partition
        births = _copied(snapshot.scan(schema.BIRTHS))  # a device's data may come on any partition
        unsent = _copied(snapshot.scan(schema.OUTBOX)) if number == min(mirrors) else ()
        mirror.write(partial(_put, [*offsets.records_of(snapshot, number), *watched, *erasures, *births, *unsent]))


def _refuse_unknown_records(snapshot: Snapshot) -> None:
    for key, _ in snapshot.scan_unchecked(b""):
        if not key.startswith(_SHARED_OUT + _LEFT_BEHIND):
            raise BadRequestError(
                f"the store has a kind of record that adopt would leave behind ({key.hex()}); upgrade zoomsvd-stream"
            )


def _refuse_running_nodes(topics: ClusterTopics) -> None:
    group, admin = topics.names.group, topics.metadata.admin
    answer = admin.describe_consumer_groups([group], request_timeout=_CONNECT_SECONDS)[group]
    if answer.exception() is None and answer.result().members:
        raise BadRequestError(f"the cluster {group} has nodes running; adopt a store before the first node starts")


def _partitions_read(topics: ClusterTopics, snapshot: Snapshot) -> list[int]:
    """The partitions that the store has read, or all if it has read none."""
    read = offsets.partitions(snapshot)
    for each in read:
        if each.partition >= topics.n_partitions and each.topic not in topics.inputs:
            raise BadRequestError(
                f"the store has also read {each.topic}; add -t {each.topic}, so that its offsets come too"
            )
    everything = range(topics.n_partitions)
    return sorted({each.partition for each in read}.intersection(everything) or everything)


def _open(topics: ClusterTopics, number: int, scratch: Path) -> Mirror:
    producer = TransactionalProducer(topics, number, Event(), None)
    restore(topics, producer, scratch / str(number), Event(), lambda share: None)
    return Mirror(scratch / str(number), producer)


def _is_marked(mirror: Mirror, mark: bytes, store_id: bytes) -> bool:
    with mirror.read() as snapshot:
        return bytes(snapshot.get(mark) or b"") == store_id


def _refuse_rows(mirror: Mirror, number: int, store_id: bytes) -> None:
    with mirror.read() as snapshot:
        n_streams = catalog.count(snapshot)
    if n_streams and not _is_marked(mirror, schema.ADOPTING, store_id):
        raise BadRequestError(
            f"partition {number} of the cluster has streams already; adopt into a new one, with another --prefix"
        )


def _begin(store_id: bytes, transaction: Transaction) -> None:
    for definition in list(catalog.definitions(transaction)):  # of a try that was cut short
        catalog.drop(transaction, definition.name)
    transaction.delete_all(schema.OFFSETS)
    transaction.put(schema.ADOPTING, store_id)


def _finish(store_id: bytes, version: int, transaction: Transaction) -> int:
    """Migrates the copied records, which have the store's format version. Gives the number of streams."""
    if transaction.get(schema.ADOPTING) is not None:  # otherwise an earlier try has done so
        migrations.migrate(transaction, version)
    transaction.delete(schema.ADOPTING)
    transaction.put(schema.ADOPTED, store_id)
    return catalog.count(transaction)


def _partitions_for_streams(
    topics: ClusterTopics, snapshot: Snapshot, mapping: MessageMapping, numbers: Sequence[int]
) -> dict[str, int]:
    """Where each stream's next rows are likely to come. A wrong guess only puts it on two partitions."""
    recent = _recent_counts(topics, snapshot, mapping) if len(numbers) > 1 else {}
    places = {}
    for definition in catalog.definitions(snapshot):
        name, counts = definition.name, recent.get(definition.name, Counter())
        if len(counts) > 1 and definition.settings.interval and any(watches(snapshot, definition)):
            raise BadRequestError(f"{unwatchable(name)}. Or stop the stream's watches, and adopt again")
        likely = max(counts, key=counts.__getitem__, default=None)
        if likely is None or likely not in numbers:
            likely = numbers[murmur2(name.encode(), len(numbers))]  # as Java's producer places such a key
        places[name] = likely
    return places


def _recent_counts(topics: ClusterTopics, snapshot: Snapshot, mapping: MessageMapping) -> dict[str, Counter[int]]:
    """For each stream in the topics' latest messages, how many of its rows or readings each partition had."""
    find, converter = partial(catalog.find, snapshot), Converter(mapping, snapshot)
    partitions = topics.metadata.partitions(topics.inputs)
    starts, ends = topics.metadata.starts(partitions), topics.metadata.ends(partitions)
    counts: defaultdict[str, Counter[int]] = defaultdict(Counter)
    required = {"enable.auto.commit": False, "enable.partition.eof": True, "auto.offset.reset": "earliest"}
    with closing(topics.names.public.consumer({"fetch.wait.max.ms": 10}, **required)) as consumer:
        for partition in partitions:
            start = max(starts[partition], ends[partition].offset - _RECENT_OFFSETS)
            consumer.assign([TopicPartition(partition.topic, partition.partition, start)])
            deadline, is_read = time.monotonic() + _RECENT_SECONDS, False
            while not is_read and time.monotonic() < deadline:
                batch = consumer.consume(100, 0.05)
                messages = [message for message in batch if message.error() is None]
                is_read = len(messages) < len(batch)
                horizon = time.time_ns() + MAX_FUTURE_NANOSECONDS
                admission = Admission(find, 0, mapping, horizon, converter=converter)
                for run in admission.decode(RecordBatch.of(messages)).runs if messages else ():
                    counts[run.stream][partition.partition] += len(run.times)
    return counts


def _copy(mirror: Mirror, snapshot: Snapshot, names: set[str]) -> None:
    """Copy the named streams into a partition, in commits of a bounded size."""

    def define(transaction: Transaction) -> None:
        """Streams keep their numbers: all are entered, and the others dropped. Kafka gets only what is left."""
        _put([*_copied(snapshot.scan(schema.COUNTERS)), *_copied(snapshot.scan(schema.DEFINITIONS))], transaction)
        for definition in catalog.definitions(snapshot):
            if definition.name not in names:
                catalog.drop(transaction, definition.name)

    mirror.write(define)
    waiting: list[tuple[bytes, bytes]] = []
    n_bytes = 0
    for name in names:
        for key, value in _copied(snapshot.scan(catalog.require(snapshot, name).prefix)):
            waiting.append((key, value))
            n_bytes += len(key) + len(value)
            if n_bytes >= _COMMIT_BYTES:
                mirror.write(partial(_put, waiting))
                waiting, n_bytes = [], 0
    mirror.write(partial(_put, waiting))


def _copied(records: Iterable[tuple[bytes, memoryview]]) -> Iterator[tuple[bytes, bytes]]:
    return ((key, value.tobytes()) for key, value in records)


def _put(records: list[tuple[bytes, bytes]], transaction: Transaction) -> None:
    for key, value in records:
        transaction.put(key, value)

"""A cluster on a real broker: one node beside a single machine, the shares of several, live loads, and a restore.

CPU times are read from Linux's /proc.
"""

import statistics
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from threading import Event

import msgpack
import numpy as np
from confluent_kafka.admin import NewTopic
from prometheus_client.registry import Collector

from tests import datasets
from tests.cluster.nodes import Cluster, Node
from tests.kafka.harness import running, wait_until
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.cluster.admin import open_upkeep
from zoomsvd_stream.consumers.cluster.cluster_topics import ClusterNames, ClusterTopics
from zoomsvd_stream.consumers.cluster.node import run_node
from zoomsvd_stream.consumers.cluster.replication.producer import TransactionalProducer
from zoomsvd_stream.consumers.cluster.replication.restore import restore
from zoomsvd_stream.consumers.runtime import metrics
from zoomsvd_stream.kafka.connection import Connection
from zoomsvd_stream.protocol.encoding import pack_array

from .measure import Figure, duration, megabytes, scratch, seconds
from .services import cpu_seconds
from .throughput import ingest_seconds
from .topics import BATCH_ROWS, FIRST_MILLISECOND, Record, filled_topic, list_batches, real_broker, single_rows

N_MESSAGES = 2_000_000
N_BATCHES = 2000
ROUNDS = 3
N_PARTITIONS = 8
N_STREAMS = 256
LIVE_SECONDS = 20


def value_of(metric: Collector) -> float:
    return next(iter(metric.collect())).samples[0].value


@contextmanager
def own_prefix(connection: Connection) -> Iterator[Connection]:
    """Its topics are deleted afterwards."""
    own = replace(connection, prefix=f"bench-{uuid.uuid4().hex[:12]}")
    try:
        yield own
    finally:
        admin = connection.admin()
        names = [name for name in admin.list_topics(timeout=30).topics if name.startswith(own.prefix)]
        for answer in admin.delete_topics(names).values():
            answer.result(60)


def node_seconds(connection: Connection, topic: str, n_rows: int) -> float:
    """From when it owns the partition until the last row is in Kafka and on disk."""
    done = value_of(metrics.INGESTED["rows"]) + n_rows
    ready = metrics.PARTITIONS.labels("ready")
    ready.set(0)
    with scratch() as folder, running(run_node, connection, [topic], folder):
        wait_until(lambda: value_of(ready) or value_of(metrics.INGESTED["rows"]) > done - n_rows)
        return seconds(wait_until, lambda: value_of(metrics.INGESTED["rows"]) == done, 600)


def beside_one_machine(connection: Connection, work: str, records: Iterable[Record], n_rows: int) -> Figure:
    rounds = []
    with filled_topic(connection, records) as topic:
        for _ in range(ROUNDS):
            with own_prefix(connection) as own:
                rounds.append((node_seconds(own, topic, n_rows), ingest_seconds(connection, topic, n_rows)))
    ours, theirs = (n_rows / statistics.median(taken) for taken in zip(*rounds, strict=True))
    rates = (f"{rate / 1000:,.0f}k rows/s" for rate in (ours, theirs))
    return Figure(f"one node, {work}", "`zoomsvd ingest`", *rates, f"{ours / theirs:.0%} of its rate")


def seconds_to_restore(topics: ClusterTopics, folder: Path) -> float:
    return seconds(
        restore, topics, TransactionalProducer(topics, 0, Event(), None), folder, Event(), lambda share: None
    )


def restoring(connection: Connection) -> Figure:
    n_rows = N_BATCHES * BATCH_ROWS
    with filled_topic(connection, list_batches(N_BATCHES)) as topic, own_prefix(connection) as own:
        ingesting = node_seconds(own, topic, n_rows)
        topics, taken = ClusterTopics(ClusterNames(own), [topic], Event()), []
        for _ in range(ROUNDS):
            with scratch() as folder:
                taken.append(seconds_to_restore(topics, folder / "copy"))
                with Store(folder / "copy", readonly=True) as store:
                    (info,) = store.streams()
    assert info.n_rows == n_rows
    ours = statistics.median(taken)
    work = f"restore {n_rows:,} rows of 45 sensors, {megabytes(info.n_bytes)}"
    speed = f"{duration(ours)}, {megabytes(info.n_bytes / ours)}/s"
    return Figure(work, "ingesting them", speed, duration(ingesting), f"{ingesting / ours:.0f}x faster")


@contextmanager
def started(connection: Connection, n_nodes: int, n_partitions: int) -> Iterator[tuple[Cluster, list[Node]]]:
    with own_prefix(connection) as own, scratch() as folder:
        topic, admin = f"{own.prefix}.rows", own.admin()
        admin.create_topics([NewTopic(topic, n_partitions)])[topic].result(60)
        with closing(Cluster(own, [topic], folder)) as cluster:
            nodes = [cluster.start(str(number), "--block-size", 1000) for number in range(n_nodes)]
            cluster.wait_for_shares(nodes, n_partitions)
            yield cluster, nodes


def send(cluster: Cluster, n_streams: int, rows_each: int, n_turns: int, pause: Callable[[float], None]) -> None:
    """Packed batches, keyed by stream. `pause` is given the number of turns that have been sent."""
    rows, producer = datasets.dsads()[1], cluster.connection.producer({"linger.ms": 20})
    for number in range(n_turns * n_streams):
        turn, stream = divmod(number, n_streams)
        first = (stream * 1000 + turn * rows_each) % (len(rows) - rows_each)
        times = FIRST_MILLISECOND * 10**6 + (turn * rows_each + np.arange(rows_each)) * (10**9 // rows_each)
        batch = {"times": pack_array(times), "rows": pack_array(rows[first : first + rows_each])}
        producer.produce(cluster.inputs[0], msgpack.packb(batch), b"machine-%d" % stream)
        pause(number / n_streams)
    producer.flush()
    while sum(each.n_rows for each in cluster.client.streams()) < n_streams * rows_each * n_turns:
        time.sleep(0.5)


def shares(connection: Connection) -> Iterator[Figure]:
    alone = 0.0
    for n_nodes in (1, 2, 4):
        with started(connection, n_nodes, N_PARTITIONS) as (cluster, nodes), open_upkeep(cluster.connection) as upkeep:
            before = [cpu_seconds(node.process.pid) for node in nodes]
            send(cluster, N_STREAMS, BATCH_ROWS, 8, lambda turns: None)
            used = max(cpu_seconds(node.process.pid) - start for node, start in zip(nodes, before, strict=True))
            rows: Counter[str | None] = Counter()
            for partition in upkeep.status():
                rows[partition.node] += partition.n_rows or 0
        alone = alone or used
        split = ", ".join(f"{count / rows.total():.0%}" for _, count in rows.most_common())
        work = f"{n_nodes} x node, {N_STREAMS} streams on {N_PARTITIONS} partitions: the busiest one's CPU"
        yield Figure(work, "one node's", duration(used), duration(alone), f"{used / alone:.0%}; rows {split}")


def wait_for_turn(began: float, turns: float) -> None:
    time.sleep(max(began + turns - time.monotonic(), 0))


def live(connection: Connection, n_streams: int, hertz: int) -> Iterator[Figure]:
    """Each stream sends one message a second. Commits are then small, which costs more than a backlog does."""
    with started(connection, 1, 1) as (cluster, (node,)):
        send(cluster, n_streams, 1, 1, lambda turns: None)
        # Or the broker would compact away a part of what was written before it is counted.
        cluster.configure(cluster.topics.changelog, min_compaction_lag_ms=3_600_000)
        before, began = cpu_seconds(node.process.pid), time.monotonic()
        send(cluster, n_streams, hertz, LIVE_SECONDS, partial(wait_for_turn, began))
        cores = (cpu_seconds(node.process.pid) - before) / LIVE_SECONDS
        node.stop()
        sizes = [len(record.key()) + len(record) for record in cluster.records(cluster.topics.changelog)]
        topics = ClusterTopics(cluster.topics, cluster.inputs, Event())
        taken = seconds_to_restore(topics, cluster.folder / "copy")
    n_values = n_streams * 45 * hertz * LIVE_SECONDS
    work = f"live, {n_streams:,} streams of 45 sensors at {hertz} Hz"
    yield Figure(work, "", f"{cores:.2f} cores", "", f"{sum(sizes) / n_values:.1f} changelog bytes a value")
    speed = f"{megabytes(sum(sizes) / taken)}/s, {len(sizes) / taken / 1000:,.0f}k records/s"
    yield Figure("restore that changelog before it is compacted", "", duration(taken), "", speed)


def run() -> Iterator[Figure]:
    with real_broker() as connection:
        for work, n_streams in [("one 16-sensor row a message", 1), ("the same over 1,000 streams", 1000)]:
            yield beside_one_machine(connection, work, single_rows(N_MESSAGES, n_streams), N_MESSAGES)
        work = "lists of 1,000 rows of 45 sensors"
        yield beside_one_machine(connection, work, list_batches(N_BATCHES), N_BATCHES * BATCH_ROWS)
        yield from shares(connection)
        yield from live(connection, 2000, 1)
        yield from live(connection, 400, 100)
        yield restoring(connection)

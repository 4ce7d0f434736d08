"""The grid: its cost in a commit, the space that tags sent on change take, and the cost of replaying tag after tag.

Nothing goes through Kafka, which would hide the grid's cost. A replay's commits are as large as an ingester's.
"""

import gc
import json
import os
import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import islice
from multiprocessing import get_context

import numpy as np
from confluent_kafka import Message

from zoomsvd_stream import Store
from zoomsvd_stream._ext.kafka.batch import RecordBatch
from zoomsvd_stream.consumers.ingest.apply import DecodedBatch, OffsetSpan
from zoomsvd_stream.consumers.ingest.mapping import MessageMapping
from zoomsvd_stream.settings import Settings
from zoomsvd_stream.storage.offsets import InputPartition
from zoomsvd_stream.storage.regridding import settle
from zoomsvd_stream.storage.transaction import Transaction
from zoomsvd_stream.storage.writer import Writer
from zoomsvd_stream.types import Floats, Ints

from .measure import Figure, compacted_bytes, duration, megabytes, new_store
from .services import own_bytes
from .topics import single_rows

Readings = tuple[Ints, Ints, Floats]

SECOND = 10**9
START = 1_700_000_000 * SECOND
COMMIT_READINGS = 20_000
LOSSLESS = Settings.checked(interval="1s", tolerance=0)
DEFAULT = Settings.checked(interval="1s")


def run() -> Iterator[Figure]:
    yield _many_streams(n_streams=1000, n_commits=40)
    yield _space(n_tags=200, n_seconds=86_400)
    for share, n_seconds in ((0.01, 40_000), (1.0, 10_000)):
        for name, settings in (("lossless", LOSSLESS), ("default", DEFAULT)):
            yield _replay(f"500 tags in {share:.0%} of {n_seconds:,} s, {name}", n_seconds, share, settings)
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        short, long = pool.map(_most_memory, (10_000, 100_000))
    work = "added memory, 500 tags in 5% of 100,000 s, tag after tag"
    yield Figure(work, "10,000 s", megabytes(long), megabytes(short), f"{long / short:.2f}x")


def _many_streams(n_streams: int, n_commits: int) -> Figure:
    """CPU time from the messages to the synced store, when each commit has one row of 16 sensors for each stream."""
    mappings, partition = [MessageMapping(DEFAULT), MessageMapping()], InputPartition("rows", 0, "id")
    costs: list[list[float]] = [[], []]

    def commit(span: OffsetSpan, mapping: MessageMapping, transaction: Transaction) -> None:
        assert DecodedBatch(transaction, [span], mapping, time.time_ns()).store().totals.rows == n_streams

    records = enumerate(single_rows(n_streams * n_commits, n_streams))
    with new_store() as with_interval, new_store() as without:
        for start in range(0, n_streams * n_commits, n_streams):
            messages = [
                Message(topic="rows", offset=offset, key=key, value=value, timestamp=(1, 0))
                for offset, (key, value) in islice(records, n_streams)
            ]
            span = OffsetSpan(partition, start, start + n_streams, RecordBatch.of(messages), start + n_streams)
            for store, mapping, taken in zip((with_interval, without), mappings, costs, strict=True):
                gc.disable()  # as the ingester does
                began = time.process_time()
                store._database.write(partial(commit, span, mapping))
                taken.append((time.process_time() - began) / n_streams)
                gc.enable()
    ours, theirs = map(statistics.median, costs)
    work = f"a commit's CPU for each of {n_streams:,} streams with an interval"
    return Figure(work, "without", f"{ours * 1e6:.0f} us", f"{theirs * 1e6:.0f} us", f"{ours / theirs:.1f}x")


def _tag(column: int, n_seconds: int, share: float) -> Readings:
    """A walk with two decimals, which is read in the first second and in a `share` of the others."""
    rng = np.random.default_rng(column)
    seconds = np.flatnonzero(np.append(True, rng.random(n_seconds - 1) < share))
    values = (rng.uniform(10, 500) + rng.normal(size=len(seconds)).cumsum()).round(2)
    return START + seconds * SECOND, np.full(len(seconds), column), values


def _all_tags(n_tags: int, n_seconds: int, share: float, by_time: bool) -> Readings:
    times, columns, values = map(
        np.concatenate, zip(*(_tag(at, n_seconds, share) for at in range(n_tags)), strict=True)
    )
    order = times.argsort(kind="stable") if by_time else slice(None)
    return times[order], columns[order], values[order]


def _commit(settings: Settings, readings: Readings, transaction: Transaction) -> None:
    times, columns, values = readings
    sensors, writer = tuple(f"tag{column:03}" for column in range(columns.max() + 1)), Writer(transaction)
    writer.append_readings(writer.admit("plant", sensors, len(sensors), settings), times, columns, values)
    writer.flush()


def _write(store: Store, readings: Readings, settings: Settings) -> None:
    times, columns, values = readings
    for start in range(0, len(times), COMMIT_READINGS):
        part = slice(start, start + COMMIT_READINGS)
        store._database.write(partial(_commit, settings, (times[part], columns[part], values[part])))


def _space(n_tags: int, n_seconds: int) -> Figure:
    readings = _all_tags(n_tags, n_seconds, 0.01, by_time=True)
    n_json = sum(
        len(json.dumps({"tag": f"tag{column:03}", "ts": moment // 10**6, "value": value}, separators=(",", ":")))
        for moment, column, value in zip(*(part.tolist() for part in readings), strict=True)
    )
    with new_store() as store:
        _write(store, readings, LOSSLESS)
        n_bytes = compacted_bytes(store)
    work = f"space, {n_tags} tags in 1% of {n_seconds:,} s, lossless"
    return Figure(work, "their JSON", megabytes(n_bytes), megabytes(n_json), f"{n_bytes / n_json:.2f}x")


def _replay(name: str, n_seconds: int, share: float, settings: Settings) -> Figure:
    """CPU time, up to the sealing of the last full window."""
    costs = []
    for by_time in (False, True):
        readings = _all_tags(500, n_seconds, share, by_time)
        with new_store() as store:
            began = time.process_time()
            _write(store, readings, settings)
            settle(store._database)
            costs.append(time.process_time() - began)
    by_tag, in_order = costs
    return Figure(
        f"{name}, tag after tag", "by time", duration(by_tag), duration(in_order), f"{by_tag / in_order:.1f}x"
    )


def _most_memory(n_seconds: int) -> int:
    """By how much the process's own memory has grown after a commit, at most."""
    sizes, n_tags = [own_bytes(os.getpid())], max(1, COMMIT_READINGS * 20 // n_seconds)
    with new_store() as store:
        for first in range(0, 500, n_tags):
            tags = (_tag(column, n_seconds, 0.05) for column in range(first, min(first + n_tags, 500)))
            times, columns, values = map(np.concatenate, zip(*tags, strict=True))
            _write(store, (times, columns, values), LOSSLESS)
            sizes.append(own_bytes(os.getpid()))
        settle(store._database)
        sizes.append(own_bytes(os.getpid()))
    return max(sizes) - sizes[0]

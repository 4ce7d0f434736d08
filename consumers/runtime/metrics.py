"""Every metric that a service publishes, and the heartbeats that its health check goes by.

The loops report once a batch or a request, never once a row. Labels have few values: never a stream's name.
"""

import time
from collections.abc import Mapping
from typing import NamedTuple

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Metric, ProcessCollector

from ...errors import ZoomSVDError

SLOW_WRITE_SECONDS = 5.0  # a write that Kafka has not confirmed by then counts as a wait
STUCK_SECONDS = 30.0  # heartbeats come several times a second, but a dead letter may take 15 s
_WAIT_MEMORY_SECONDS = 12.0  # a cause that lasts is reported again sooner than this

_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 30)
_OURS = CollectorRegistry()
ProcessCollector(registry=_OURS)
# The values of `serve`'s processes are added up, which makes sense for only these of the usual process metrics.
_ADDITIVE = ("zoomsvd_", "process_cpu_seconds", "process_resident_memory_bytes", "process_open_fds")


def _counter(name: str, meaning: str, *labels: str) -> Counter:
    return Counter(f"zoomsvd_{name}_total", meaning, labels, registry=_OURS)


def _timer(name: str, meaning: str, *labels: str) -> Histogram:
    return Histogram(f"zoomsvd_{name}_duration_seconds", meaning, labels, registry=_OURS, buckets=_SECONDS)


# Each has the name of the field of the ingester's `Totals` that it counts.
INGESTED = {
    "messages": _counter("messages", "Sensor messages that were new to the store, rejected ones included."),
    "rows": _counter("rows", "Rows committed to the store."),
    "skipped_fields": _counter("skipped_fields", "Fields of stored messages that were left out for not being numbers."),
    "lost": _counter("lost_offsets", "Offsets that Kafka deleted before the store had read them."),
}
REJECTED = _counter("rejected_messages", "Messages sent to the dead-letter topic, by error code.", "code")
_LAG = Gauge("zoomsvd_lag_offsets", "Offsets in a topic that the store has yet to pass.", ["topic"], registry=_OURS)
STRAY = _counter("stray_records", "Records on our own topics that we did not write, and skipped.", "topic")
COMMIT_SECONDS = _timer("commit", "Time to decode a batch, confirm its dead letters and commit it durably.")
_QUERIES = _timer("query", "Time from reading a request to having its reply, by operation.", "op")
_QUERY_ERRORS = _counter("query_errors", "Requests that were answered with an error, by its code.", "code")
PARTITIONS = Gauge(
    "zoomsvd_cluster_partitions", "Partitions that this node owns: restoring, or ready.", ["state"], registry=_OURS
)
CHANGELOG_WRITTEN = _counter("changelog_written_bytes", "Bytes that this node has written to the changelog.")
CHANGELOG_RESTORED = _counter("changelog_restored_bytes", "Bytes that this node has read back from the changelog.")
# The process that serves the metrics measures this one itself.
STORE_SIZE = ("zoomsvd_store_size_bytes", "The size of the store's data file.")

for _code in ("bad_row", "too_large"):  # a rate needs the zero before the first rejection
    REJECTED.labels(_code)

_heartbeats: dict[str, float] = {}
_last_wait = ("", float("-inf"))
_dead_threads: list[str] = []


def lagging(offsets_by_topic: Mapping[str, int]) -> None:
    for topic, offsets in offsets_by_topic.items():
        _LAG.labels(topic).set(offsets)


def answered(op: str, seconds: float) -> None:
    """A request has its result. `op` is one that we know, never a sender's own text."""
    _QUERIES.labels(op).observe(seconds)


def refused(error: ZoomSVDError) -> None:
    _QUERY_ERRORS.labels(error.code).inc()


def heartbeat(loop: str) -> None:
    """Record that a loop is alive. Call it on every iteration, also when idle: /health fails once the calls stop."""
    _heartbeats[loop] = time.monotonic()


def waiting(cause: str) -> None:
    """Record why work is held up. Call it on each failed try: /health fails until 12 s after the last call."""
    global _last_wait
    _last_wait = cause, time.monotonic()


def thread_died(name: str) -> None:
    """Record a crashed thread. Nothing restarts it, so /health fails from now on."""
    _dead_threads.append(name)


class Report(NamedTuple):
    """The state of one process. It is healthy if it has no complaints."""

    families: list[Metric]
    complaints: list[str]


def report(role: str) -> Report:
    """This process's metrics and health. `role` is what the complaints call the process."""
    now, (cause, waited_at) = time.monotonic(), _last_wait
    idle = {loop: now - then for loop, then in _heartbeats.copy().items()}
    complaints = [f"the {loop} has been stuck for {age:.0f} s" for loop, age in idle.items() if age > STUCK_SECONDS]
    complaints += [f"the {role}'s thread {name} has crashed; restart the service" for name in _dead_threads]
    if not idle:
        complaints.append(f"the {role} has not begun its work; its log says what it waits for")
    if now < waited_at + _WAIT_MEMORY_SECONDS:
        complaints.append(f"the {role} is waiting: {cause}")
    return Report([family for family in _OURS.collect() if family.name.startswith(_ADDITIVE)], complaints)

"""One node of a cluster: it runs whatever the group gives it, and lets go of what the group takes."""

import logging
import os
import resource
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing, suppress
from os import PathLike
from threading import Event, Timer

from ...errors import NotReadyError
from ...kafka.connection import Connection
from ..ingest.ingester import check_topics
from ..ingest.mapping import DEFAULT_MAPPING, MessageMapping
from ..runtime import metrics
from ..runtime.notices import WaitLog
from .cluster_topics import ClusterNames, ClusterTopics
from .directory import Directory
from .folder import NodeFolder
from .membership import Membership
from .partition import NodeContext, Partition
from .routing.owner import run_owner
from .routing.router import run_router

_POLL_SECONDS = 0.1
_REFRESH_SECONDS = 2.0
_HAND_OVER_SECONDS = 5.0
_STUCK_SECONDS = 15.0
_STOP_SECONDS = 25.0
_ROUTER = 0  # the owner of this partition also reads the request topic

log = logging.getLogger("zoomsvd")


def run_node(
    connection: Connection,
    topics: Sequence[str],
    store_path: str | PathLike[str],
    stop: Event,
    *,
    mapping: MessageMapping = DEFAULT_MAPPING,
    since: int | None = None,
) -> None:
    """Ingests and answers until `stop` is set, and then hands its partitions over."""
    check_topics(connection, topics)
    _allow_more_files()
    with closing(NodeFolder(store_path)) as folder:
        if (cluster := _wait_for_topics(ClusterNames(connection), topics, stop)) is None:
            return
        folder.bind(cluster.changelog_id)
        with (
            closing(Directory(cluster.names, cluster.n_partitions, cluster.metadata)) as directory,
            closing(_Node(cluster, directory, folder, mapping, since)) as node,
        ):
            log.info("joining the cluster %s to ingest %s into %s", cluster.names.group, ", ".join(topics), store_path)
            while not stop.is_set():
                node.step()
    log.info("left the cluster")


def _allow_more_files() -> None:
    """Each partition has Kafka clients of its own, and 40 would use up the usual 1,024 file descriptors."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError):  # macOS gives a hard limit that it does not grant
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def _exit_at_once() -> None:
    """While the broker is away, closing a consumer can block for good. A node is built to survive a crash."""
    log.error("Kafka does not answer, so the node ends without a hand-over; nothing is lost")
    os._exit(1)


def _wait_for_topics(names: ClusterNames, inputs: Sequence[str], stop: Event) -> ClusterTopics | None:
    wait_log = WaitLog()
    while not stop.is_set():
        try:
            return ClusterTopics(names, inputs, stop)
        except NotReadyError as error:
            if not stop.wait(0.5):
                wait_log.warn(str(error))
    return None


class _Node:
    def __init__(
        self,
        topics: ClusterTopics,
        directory: Directory,
        folder: NodeFolder,
        mapping: MessageMapping,
        since: int | None,
    ) -> None:
        self._topics, self._directory, self._folder = topics, directory, folder
        self._owned: dict[int, Partition] = {}
        self._latest: dict[int, Partition] = {}  # also those that were left, whose threads may not have ended
        self._wait_log = WaitLog()
        self._refresh_due = 0.0
        self._membership = Membership(topics, self._take, self._leave)
        self._context = NodeContext(topics, directory, self._membership.group_metadata, mapping, since)
        self._threads = ThreadPoolExecutor(4, "zoomsvd-node")
        self._stop_owner, self._stop_router = Event(), Event()
        self._owner = self._threads.submit(run_owner, topics.names, directory, self._owned, self._stop_owner)
        self._routers: list[Future[None]] = []  # one, and any that have yet to end

    def step(self) -> None:
        """Raises what has ended one of the node's threads."""
        self._membership.poll(_POLL_SECONDS)
        for partition in self._latest.values():
            if partition.failure is not None:
                raise partition.failure
        for service in [self._owner, *self._routers]:
            if service.done():
                service.result()
                self._routers.remove(service)
        if any(partition.was_expelled for partition in self._owned.values()):
            self._membership.doubt()
        self._report()
        if time.monotonic() >= self._refresh_due:
            self._refresh_topics()
            self._refresh_due = time.monotonic() + _REFRESH_SECONDS

    def close(self) -> None:
        """Requests that have been read are answered while the stores are still open."""
        last_resort = Timer(_STOP_SECONDS, _exit_at_once)
        last_resort.start()
        self._stop_router.set()
        self._stop_owner.set()
        self._threads.shutdown()
        self._membership.close()
        self._leave(list(self._owned))
        for partition in self._latest.values():
            partition.thread.join()
        last_resort.cancel()

    def _take(self, numbers: list[int]) -> None:
        if self._stop_owner.is_set():
            return
        for number in numbers:
            partition = Partition(number, self._folder.of(number), self._context, self._latest.get(number))
            self._owned[number] = self._latest[number] = partition
        if _ROUTER in numbers:
            self._stop_router = Event()
            router = self._threads.submit(run_router, self._topics.names, self._directory, self._stop_router)
            self._routers.append(router)

    def _leave(self, numbers: list[int]) -> None:
        """Lets transactions that are under way end. One that takes too long will be fenced."""
        if _ROUTER in numbers:
            self._stop_router.set()
        left = [self._owned.pop(number) for number in numbers if number in self._owned]
        for partition in left:
            partition.stop.set()
        deadline = time.monotonic() + _HAND_OVER_SECONDS
        for partition in left:
            partition.thread.join(max(deadline - time.monotonic(), 0))
            log.info("gave up partition %d", partition.number)
        if _ROUTER in numbers:  # or two would read the same requests
            wait(self._routers, max(deadline - time.monotonic(), 0))

    def _report(self) -> None:
        metrics.heartbeat("ingester")
        lag = Counter(dict.fromkeys(self._topics.inputs, 0))
        for partition in self._owned.values():
            lag.update(partition.lag)
        metrics.lagging(lag)
        unready = [partition for partition in self._owned.values() if not partition.is_ready]
        metrics.PARTITIONS.labels("restoring").set(len(unready))
        metrics.PARTITIONS.labels("ready").set(len(self._owned) - len(unready))
        for partition in unready:
            if time.monotonic() > partition.given_at + _HAND_OVER_SECONDS:
                metrics.waiting(f"partition {partition.number} {partition.state}")
        for partition in self._owned.values():
            if partition.is_ready and time.monotonic() > partition.stepped_at + _STUCK_SECONDS:
                metrics.waiting(f"partition {partition.number} is stuck in a commit")

    def _refresh_topics(self) -> None:
        try:
            self._topics.follow_inputs()
        except NotReadyError as error:
            self._folder.keep_all()
            if not self._topics.metadata.stop.is_set():
                self._wait_log.warn(str(error))
        else:
            self._wait_log.all_clear()
            self._folder.tidy([number for number, partition in self._latest.items() if partition.thread.is_alive()])

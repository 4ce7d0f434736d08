"""Reads the request topic, on the one node that owns partition 0, and passes each request on to its stream's owner."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from queue import Empty, SimpleQueue
from threading import Event

from confluent_kafka import KafkaError, KafkaException, Message

from ....errors import NotReadyError, ZoomSVDError
from ....kafka.connection import QUIET
from ....kafka.envelope import ReturnAddress, timeout_header
from ....protocol.dispatch import Dispatcher, resolve
from ....protocol.messages import MAX_REQUEST_BYTES, unpack_request
from ....queries.operation import Scope
from ...worker.requests import PendingRequest, RequestFeed, request_feeds
from ...worker.responder import Request
from ...worker.worker import Worker
from ..cluster_topics import ClusterNames
from ..directory import ROUTING, Claim, Directory
from .gather import ClusterBackend
from .peers import Peers

_POLL_SECONDS = 0.1
_RETRY_SECONDS = 2.0
_SHARE_SECONDS = 0.5
_MOST_AT_ONCE = 200
_MOST_WAITING = 1000


def run_router(names: ClusterNames, directory: Directory, stop: Event) -> None:
    """Route until `stop` is set. If another node claims the routing, give way, and claim it again a little later."""
    while not stop.is_set():
        forwarder = _Forwarder(names, directory)
        with suppress(NotReadyError):
            forwarder.claim()
            _route(names, directory, forwarder, stop)
        stop.wait(_RETRY_SECONDS)


def _route(names: ClusterNames, directory: Directory, forwarder: "_Forwarder", stop: Event) -> None:
    """Requests that it answers itself wait apart, so that a partition without an owner holds up only those."""
    done, peers = Event(), Peers(names)
    cluster = ClusterBackend(directory, peers, forwarder.refresh)

    def share_baselines() -> None:
        done.wait(_SHARE_SECONDS)
        cluster.share_baselines(done)

    with (
        closing(Worker(names.public, Dispatcher(cluster))) as worker,
        ThreadPoolExecutor(3, "zoomsvd-router") as threads,
        closing(peers),  # first, which ends every wait for another node
    ):
        steps = [lambda: worker.step(forwarder.poll_kept), forwarder.serve_reports, share_baselines]
        helpers = [threads.submit(_repeat, step, done) for step in steps]
        try:
            with closing(request_feeds(names.public, stop)) as feeds:
                for feed in feeds:
                    feed.follow(feed.partitions)
                    while not (stop.is_set() or feed.outdated):
                        forwarder.check_claim()
                        for helper in helpers:
                            if helper.done():
                                helper.result()  # raises what has ended it
                        if forwarder.kept.qsize() < _MOST_WAITING:
                            forwarder.route(_next_requests(feed))
                        else:
                            stop.wait(_POLL_SECONDS)
        finally:
            worker.stop_replying()  # what is unanswered now is left for the next router
            done.set()


def _repeat(step: Callable[[], None], done: Event) -> None:
    while not done.is_set():
        step()


def _next_requests(feed: RequestFeed) -> list[PendingRequest]:
    """The requests that have arrived, after a short wait for the first. One directory refresh serves them all."""
    requests: list[PendingRequest] = []
    while len(requests) < _MOST_AT_ONCE and (pending := feed.poll(0 if requests else _POLL_SECONDS)) is not None:
        requests.append(pending)
    return requests


class _Forwarder:
    """A request counts as answered once Kafka has it on its partition, where it waits for whoever owns that."""

    def __init__(self, names: ClusterNames, directory: Directory) -> None:
        self._names, self._directory, self._claim = names, directory, Claim.new()
        self.kept: SimpleQueue[PendingRequest] = SimpleQueue()  # the requests that the router answers itself
        self._topic, self._replies_topic = names.inner.requests_topic, names.public.replies_topic
        tuning = {"linger.ms": 0, "message.timeout.ms": 15_000, **QUIET}
        self._producer = names.public.producer(
            tuning, **{"acks": "all", "allow.auto.create.topics": False, "message.max.bytes": 2 * MAX_REQUEST_BYTES}
        )
        self._n_reachable = 0

    def claim(self) -> None:
        """Announce in the directory that this node is the router."""
        topic, key, value, partition, _ = self._claim.record(self._names, ROUTING)
        self._producer.produce(topic, value, key, partition)
        self._producer.flush(_RETRY_SECONDS)
        self._directory.refresh()
        self.check_claim()

    def check_claim(self) -> None:
        """A router that wakes from a pause must not pass on old requests: some of them write."""
        if self._directory.claim(ROUTING) != self._claim:
            raise NotReadyError("another node has taken over the request topic; ask again")

    def refresh(self) -> None:
        """Bring the directory up to date. Raises NotReadyError if another node has become the router."""
        self._directory.refresh_all()
        self.check_claim()

    def route(self, requests: list[PendingRequest]) -> None:
        """Forward each request, or keep it for the router's own worker, which also refuses the bad ones."""
        try:
            if requests:
                self.refresh()
        except NotReadyError:
            self.check_claim()
            unsent = requests
        else:
            unsent = [pending for pending in requests if not self._forward(pending)]
        for pending in unsent:
            self.kept.put(pending)

    def poll_kept(self, timeout: float) -> PendingRequest | None:
        with suppress(Empty):
            return self.kept.get(timeout=timeout)
        return None

    def serve_reports(self) -> None:
        """Serve the producer's delivery reports."""
        self._producer.poll(_POLL_SECONDS)

    def _forward(self, pending: PendingRequest) -> bool:
        """Send the request on to its stream's only partition. False if the router has to answer it itself."""
        request, mark_answered = pending

        def on_delivery(error: KafkaError | None, _: Message) -> None:
            if error is None:
                mark_answered()
            else:
                self.kept.put(pending)

        with suppress(ZoomSVDError, KafkaException, BufferError):
            headers = ReturnAddress.read(request.headers, self._replies_topic).request_headers()
            headers |= timeout_header(request.deadline())
            if len(holders := self._holders(request)) == 1:
                if holders[0] >= self._n_reachable:
                    self._n_reachable = len(self._producer.list_topics(self._topic, 5).topics[self._topic].partitions)
                self._producer.produce(self._topic, request.value, None, holders[0], on_delivery, headers=headers)
                return True
        return False

    def _holders(self, request: Request) -> list[int]:
        """The partitions of the stream that a valid public request is about; none if it is about no single stream."""
        operation, arguments = resolve(unpack_request(request.value))
        is_routable = operation.scope is Scope.STREAM and "partition" not in arguments
        return self._directory.holders(arguments["stream"]) if is_routable else []

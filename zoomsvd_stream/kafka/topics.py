"""Waiting for a broker and for topics, and creating our own.

Each function returns True once all is there, or False if `stop` was set first. While it waits it logs why, once for
each cause. Given a `timeout` in seconds, it logs nothing and raises RequestTimeoutError with the cause instead.
Either way, a password or certificate that keeps being refused raises BadRequestError: waiting would not cure that.
"""

import logging
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from threading import Event

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient, ClusterMetadata  # type: ignore[attr-defined]  # public, but not exported
from confluent_kafka.cimpl import NewTopic

from ..errors import BadRequestError, RequestTimeoutError
from .connection import TOPIC_NAME, Connection, without_timing

# Replies are large, and of no use once their client has given up. Only closed segments are deleted.
_REPLY_RETENTION = {"retention.ms": "3600000", "segment.ms": "600000"}
# The settings that a topic can do without.
_COST_WITHOUT = {
    "segment.bytes": "Kafka frees old records later, so the topic takes more disk and is slower to read from its start",
    "segment.ms": "while little is written, Kafka may keep old records for up to a week",
    "retention.ms": "Kafka keeps old replies for as long as its own default says",
    "delete.retention.ms": "Kafka keeps tombstones for as long as its own default says, which takes more disk",
    "min.cleanable.dirty.ratio": "Kafka compacts less often, so the topic takes more disk",
    "max.message.bytes": "the broker's own limit applies, and records over it cannot be sent",
}
_REFUSALS = (KafkaError.POLICY_VIOLATION, KafkaError.INVALID_CONFIG, KafkaError.INVALID_REQUEST)
_LONGEST_CALL_SECONDS = 5.0
_REPEAT_SECONDS = 60.0
_LOGIN_ADVICE = {
    KafkaError._AUTHENTICATION: "check the password, the user's name and the mechanism: the sasl.* properties",
    KafkaError._SSL: "check that the broker's certificate names its host and is signed by ssl.ca.location",
}

log = logging.getLogger("zoomsvd")


class BrokerTrouble:
    """An `error_cb` that remembers why a client cannot talk to the brokers."""

    def __init__(self, brokers: str) -> None:
        self._brokers = brokers
        self.last: KafkaError | None = None

    def __call__(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:  # follows each real cause, and says less
            self.last = error

    @property
    def is_refusal(self) -> bool:
        return self.last is not None and self.last.code() in _LOGIN_ADVICE

    def __str__(self) -> str:
        cause = without_timing(self.last.str()) if self.last is not None else "no answer"
        if self.last is not None and self.is_refusal:
            return f"cannot log in to Kafka at {self._brokers} ({cause}); {_LOGIN_ADVICE[self.last.code()]}"
        return f"cannot reach Kafka at {self._brokers} ({cause}); check the address and the security settings"


def is_mock(cluster: ClusterMetadata) -> bool:
    """Whether this is librdkafka's mock cluster, on which administrative calls only wait out their timeout."""
    return (cluster.cluster_id or "").startswith("mockCluster")


def as_timestamp(nanoseconds: int) -> int:
    """The first Kafka timestamp at or after a time. Those are milliseconds, and never negative."""
    return max(-(-nanoseconds // 10**6), 0)


def prompt_fetches(on_mock: bool) -> dict[str, int]:
    """Defaults for a consumer that someone is waiting on."""
    return {
        # Kafka ends a fetch's wait when a record arrives; the mock sits it out.
        "fetch.wait.max.ms": 5 if on_mock else 500,
        "fetch.error.backoff.ms": 50,
        "fetch.queue.backoff.ms": 5,
        "queued.max.messages.kbytes": 16 * 1024,
    }


def wait_for_broker(connection: Connection, stop: Event, *, timeout: float | None = None) -> bool:
    return _wait(connection, lambda admin, cluster: None, stop, timeout)


def wait_for_topics(connection: Connection, names: Sequence[str], stop: Event, *, timeout: float | None = None) -> bool:
    """Wait for topics that someone else creates."""
    _check_names(names)
    return _wait(connection, lambda admin, cluster: _lacking(cluster, names), stop, timeout)


def ensure_topics(
    connection: Connection,
    names: Sequence[str],
    stop: Event,
    *,
    config: Mapping[str, str] = {},
    timeout: float | None = None,
) -> bool:
    """Create the topics that are missing, with one partition and `config`; where we may not, wait for them."""
    _check_names(names)

    def create(admin: AdminClient, cluster: ClusterMetadata) -> str | None:
        for name in names:
            if name in cluster.topics:
                continue
            if is_mock(cluster):  # it creates whatever a producer names
                connection.producer().list_topics(name, _LONGEST_CALL_SECONDS)
                continue
            settings = {**(_REPLY_RETENTION if name == connection.replies_topic else {}), **config}
            if (error := _create(admin, name, settings)) is not None:
                return f"cannot create the topic {name} ({error.str()}); have it created"
        return _lacking(cluster, names)

    return _wait(connection, create, stop, timeout)


def _create(admin: AdminClient, name: str, settings: Mapping[str, str]) -> KafkaError | None:
    """Managed services refuse some settings. The topic is then made without them, and the log says what that costs."""

    def attempt(names: Iterable[str], *, validate_only: bool = False) -> KafkaError | None:
        topic = NewTopic(name, num_partitions=1, replication_factor=-1, config={each: settings[each] for each in names})
        answers = admin.create_topics([topic], request_timeout=_LONGEST_CALL_SECONDS, validate_only=validate_only)
        failure = answers[name].exception()
        return None if failure is None or failure.args[0].code() == KafkaError.TOPIC_ALREADY_EXISTS else failure.args[0]

    if (error := attempt(settings)) is None or error.code() not in _REFUSALS:
        return error
    needed = [each for each in settings if each not in _COST_WITHOUT]
    refused = [each for each in settings if each in _COST_WITHOUT and attempt([*needed, each], validate_only=True)]
    if (error := attempt(settings.keys() - refused)) is None:
        for each in refused:
            log.warning("created the topic %s without %s, which Kafka refuses: %s", name, each, _COST_WITHOUT[each])
    return error


def _check_names(names: Sequence[str]) -> None:
    for name in names:
        if not TOPIC_NAME.fullmatch(name) or name in (".", ".."):
            raise BadRequestError(f"{name!r:.60} is not a topic's name: use letters, digits, '.', '_' and '-'")


def _lacking(cluster: ClusterMetadata, names: Sequence[str]) -> str | None:
    """Why one of the topics cannot be used yet, or None if all can."""
    for name in names:
        topic = cluster.topics.get(name)
        if topic is None:
            return f"the topic {name} does not exist, or this user may not see it"
        if topic.error is not None or all(partition.leader < 0 for partition in topic.partitions.values()):
            return f"the topic {name} has no leader yet"
    return None


def _wait(
    connection: Connection,
    check: Callable[[AdminClient, ClusterMetadata], str | None],
    stop: Event,
    timeout: float | None,
) -> bool:
    """Repeat `check` until it returns None instead of a reason to wait. The module's docstring has the contract."""
    trouble = BrokerTrouble(connection.brokers)
    admin = connection.admin({"log_level": 2}, error_cb=trouble)  # failures are reported here instead
    started = time.monotonic()
    next_warning: dict[str, float] = {}
    call_seconds, n_refusals = 1.0, 0
    while not stop.is_set():
        left = float("inf") if timeout is None else started + timeout - time.monotonic()
        try:
            cause = check(admin, admin.list_topics(timeout=max(min(call_seconds, left), 0.05)))
        except KafkaException:
            admin.poll(0)
            cause = str(trouble)
            if trouble.last is None:  # nothing failed, so the cluster may only be slow
                call_seconds = min(2 * call_seconds, _LONGEST_CALL_SECONDS)
            # One refusal may only be a broker that went down amid the handshake.
            n_refusals = n_refusals + 1 if trouble.is_refusal else 0
            if n_refusals == 2:
                raise BadRequestError(cause) from None
        if cause is None:
            if next_warning:
                log.info("the wait for Kafka is over")
            return True
        now = time.monotonic()
        if timeout is not None:
            if now >= started + timeout:
                raise RequestTimeoutError(cause)
        elif not n_refusals and now >= next_warning.get(cause, started + 1):  # a new topic takes a moment to show
            log.warning("waiting: %s", cause)
            next_warning[cause] = now + _REPEAT_SECONDS
        stop.wait(min(0.02 + (now - started) / 4, 1.0))
    return False

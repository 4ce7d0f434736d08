"""A cluster's own topics: their names and settings, and a partition in them for each input partition."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass
from threading import Event
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import ConfigResource  # type: ignore[attr-defined]
from confluent_kafka.cimpl import NewPartitions

from ...errors import BadRequestError, NotReadyError, RequestTimeoutError
from ...kafka.connection import Connection
from ...kafka.metadata import KafkaMetadata
from ...kafka.topics import ensure_topics, wait_for_topics
from ...protocol.messages import MAX_REQUEST_BYTES
from ...storage.offsets import InputPartition

TOMBSTONE_SECONDS = 3600
_PATIENCE_SECONDS = 5.0
_COMPACTED = {
    "cleanup.policy": "compact",
    # The newest segment is never compacted, and every open row passes through it.
    "segment.bytes": str(128 * 2**20),
    "segment.ms": "600000",
    "min.cleanable.dirty.ratio": "0.2",
    "delete.retention.ms": str(1000 * TOMBSTONE_SECONDS),
    "max.message.bytes": "1048588",
}
_ROUTED = {"max.message.bytes": str(2 * MAX_REQUEST_BYTES)}

log = logging.getLogger("zoomsvd")


class _PeerConnection(Connection):
    @property
    def replies_topic(self) -> str:
        """Under the public topic's name, as every reply's must be."""
        return f"{self.prefix.removesuffix('.cluster')}.replies.cluster"


class OutgoingRecord(NamedTuple):
    """A record to be sent in a Kafka transaction. Partition -1 leaves the choice to the producer."""

    topic: str
    key: bytes | None
    value: bytes | None
    partition: int = -1
    headers: list[tuple[str, str | bytes | None]] | None = None


@dataclass(frozen=True)
class ClusterNames:
    """The names of a cluster's group and topics.

    `public` has the topics that users know. `inner` has the request and reply topics between nodes, where a request is
    sent to the partition whose owner must answer it.
    """

    public: Connection

    @property
    def inner(self) -> Connection:
        return _PeerConnection(self.public.brokers, self.public.properties, self.group)

    @property
    def group(self) -> str:
        return f"{self.public.prefix}.cluster"

    @property
    def changelog(self) -> str:
        return f"{self.group}.changelog"

    @property
    def directory(self) -> str:
        return f"{self.group}.directory"


class ClusterTopics:
    """Creates a cluster's topics and keeps them in step with its inputs. Raises NotReadyError while Kafka is away."""

    def __init__(self, names: ClusterNames, inputs: Sequence[str], stop: Event) -> None:
        """Waits for the input topics, and creates ours."""
        self.names, self.inputs = names, inputs
        public, inner = names.public, names.inner
        if not wait_for_topics(public, inputs, stop):
            raise NotReadyError("stopped while waiting for Kafka")
        self.metadata = KafkaMetadata(public, stop)
        if self.metadata.is_mock:
            raise BadRequestError("a cluster needs real Kafka: the embedded broker has no transactions or compaction")
        compacted = [names.changelog, names.directory]
        ensure_topics(public, compacted, stop, config=_COMPACTED)
        ensure_topics(inner, [inner.requests_topic, inner.replies_topic], stop, config=_ROUTED)
        ensure_topics(
            public, [public.dead_topic, public.alerts_topic, public.requests_topic, public.replies_topic], stop
        )
        for name in compacted:
            if (policy := self.setting(name, "cleanup.policy")) not in ("compact", None):
                raise BadRequestError(f"{name} has cleanup.policy={policy}, which would lose rows; set it to compact")
        self._ids = {each.topic: each.topic_id for each in self.metadata.partitions(compacted)}
        if len(self._ids) < len(compacted):
            raise NotReadyError("the cluster's topics are still being created")
        self.changelog_id = self._ids[names.changelog]
        self.n_partitions = self.follow_inputs()
        self._warn_of_one_replica()

    def follow_inputs(self) -> int:
        """Add partitions to our topics as the inputs gain them. Gives the number that the cluster has."""
        growing = [self.names.inner.requests_topic, self.names.changelog]  # the last one starts a rebalance
        partitions = self.metadata.partitions(list({*self.inputs, *growing, *self._ids}))
        ids = {each.topic: each.topic_id for each in partitions}
        for name, known in self._ids.items():
            if ids.get(name, known) != known:
                raise BadRequestError(f"the topic {name} was deleted and made anew; see docs/cluster.md")
        if missing := {*growing, *self._ids} - ids.keys():
            raise NotReadyError(f"the topic {min(missing)} is gone; start the nodes again")
        wanted = 1 + max(each.partition for each in partitions if each.topic != self.names.directory)
        for name in growing:
            if InputPartition(name, wanted - 1, ids[name]) not in partitions:
                self._grow(name, wanted)
        self._replace_outputs()
        return wanted

    def changelog_start(self, partition: int) -> int:
        changelog = InputPartition(self.names.changelog, partition, self.changelog_id)
        return self.metadata.starts([changelog])[changelog]

    def setting(self, topic: str, name: str) -> str | None:
        """None if this user may not see it."""
        resource = ConfigResource("topic", topic)
        admin = self.metadata.admin
        try:
            answers = admin.describe_configs([resource], request_timeout=_PATIENCE_SECONDS)
            return str(answers[resource].result()[name].value)
        except KafkaException as error:
            if error.args[0].code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                return None
            self.metadata.reconnect_soon()
            raise NotReadyError(f"cannot read the settings of {topic} ({error.args[0].str()})") from None

    def _warn_of_one_replica(self) -> None:
        name, n_brokers = self.names.changelog, self.metadata.n_brokers
        if n_brokers > 1 and any(replicas.how_many == 1 for replicas in self.metadata.partitions([name]).values()):
            log.warning(
                "%s has one replica, although Kafka has %d brokers: losing that broker stops the cluster, and losing "
                "its disk loses Kafka's copy of the stores. Give our topics three replicas; see docs/cluster.md",
                name,
                n_brokers,
            )

    def _replace_outputs(self) -> None:
        """Someone may delete these to clear them, and a transaction that writes to a missing topic never commits."""
        public = self.names.public
        outputs = [public.dead_topic, public.alerts_topic]
        if set(outputs) - {each.topic for each in self.metadata.partitions(outputs)}:
            try:
                ensure_topics(public, outputs, self.metadata.stop, timeout=_PATIENCE_SECONDS)
            except RequestTimeoutError as error:
                raise NotReadyError(str(error)) from None

    def _grow(self, name: str, count: int) -> None:
        admin = self.metadata.admin
        answers = admin.create_partitions([NewPartitions(name, count)], request_timeout=_PATIENCE_SECONDS)
        failure = answers[name].exception()
        if failure is not None and failure.args[0].code() != KafkaError.INVALID_PARTITIONS:  # another node was quicker
            raise NotReadyError(f"cannot give {name} {count} partitions ({failure.args[0].str()}); have them added")
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while max((each.partition for each in self.metadata.partitions([name])), default=0) < count - 1:
            if self.metadata.stop.wait(0.05) or time.monotonic() > deadline:
                raise NotReadyError(f"the new partitions of {name} are still being created")

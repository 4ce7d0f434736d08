"""What an ingester asks of the cluster besides messages: topics' ids and partitions, and their bounds."""

from collections.abc import Iterable, Sequence
from concurrent.futures import Future, wait
from contextlib import closing
from threading import Event
from typing import Any

from confluent_kafka import (
    OFFSET_BEGINNING,
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import OffsetSpec  # type: ignore[attr-defined]

from ..errors import NotReadyError
from ..kafka.settings import Connection
from ..kafka.topics import BrokerTrouble, is_mock
from ..storage.offsets import Source
from .apply import offset_of

_PATIENCE_SECONDS = 5.0
_NO_SUCH_TOPIC = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError.TOPIC_AUTHORIZATION_FAILED)
_UNREACHABLE = (KafkaError._TIMED_OUT, KafkaError._TIMED_OUT_QUEUE, KafkaError._TRANSPORT)


class Catalog:
    """Has a client of its own, because a consumer's questions queue behind its waiting fetch.

    A question that gets no answer, or that `stop` interrupts, raises NotReadyError.
    """

    def __init__(self, connection: Connection, stop: Event, partition: int | None = None) -> None:
        self._trouble = BrokerTrouble(connection.brokers)
        self._connection, self.stop, self._partition = connection, stop, partition
        self.admin = connection.admin({"log_level": 2}, error_cb=self._trouble)
        try:
            self.is_mock = is_mock(self.admin.list_topics(timeout=_PATIENCE_SECONDS))
        except KafkaException as error:
            raise self._not_ready(error) from None

    def is_ours(self, source: Source) -> bool:
        return self._partition in (None, source.partition)

    def sources(self, topics: Sequence[str]) -> set[Source]:
        """The partitions of those topics that exist."""
        self.admin.poll(0)
        found = set()
        try:
            if self.is_mock:
                return self._mock_sources(topics)
            answers = self.admin.describe_topics(TopicCollection(list(topics)), request_timeout=_PATIENCE_SECONDS)
            for name, answer in answers.items():
                self._wait(answer)
                if (failure := answer.exception()) is None or failure.args[0].code() not in _NO_SUCH_TOPIC:
                    topic = answer.result()
                    found |= {Source(name, partition.id, _id_text(topic.topic_id)) for partition in topic.partitions}
        except KafkaException as error:
            raise self._not_ready(error) from None
        return found

    def starts(self, sources: Iterable[Source]) -> dict[Source, int]:
        return self._offsets(sources, OffsetSpec.earliest())  # type: ignore[no-untyped-call]

    def ends(self, sources: Iterable[Source]) -> dict[Source, int]:
        """Where each log ends, or its first open transaction begins."""
        return self._offsets(sources, OffsetSpec.latest())  # type: ignore[no-untyped-call]

    def first_from(self, time: int, ends: dict[Source, int]) -> dict[Source, int]:
        """The first offset stamped at or after `time`, in nanoseconds; failing that, the end given."""
        stamp = max(-(-time // 10**6), 0)
        if self.is_mock:
            found = {source: self._mock_first_from(stamp, source) for source in ends}
        else:
            found = self._offsets(ends, OffsetSpec.for_timestamp(stamp))
        return {source: end if found[source] < 0 else min(found[source], end) for source, end in ends.items()}

    def _offsets(self, sources: Iterable[Source], spec: OffsetSpec) -> dict[Source, int]:
        asked = {TopicPartition(source.topic, source.partition): source for source in sources}
        try:
            answers = self.admin.list_offsets(
                dict.fromkeys(asked, spec),
                isolation_level=IsolationLevel.READ_COMMITTED,
                request_timeout=_PATIENCE_SECONDS,
            )
            return {asked[partition]: self._wait(answer).result().offset for partition, answer in answers.items()}
        except KafkaException as error:
            raise self._not_ready(error) from None

    def _mock_sources(self, topics: Sequence[str]) -> set[Source]:
        # The mock has no topic ids, but its topics last exactly as long as it does.
        cluster = self.admin.list_topics(timeout=_PATIENCE_SECONDS)
        life = f"{cluster.cluster_id}:{min(broker.port for broker in cluster.brokers.values())}"
        existing = cluster.topics.keys() & topics
        return {Source(name, partition, life) for name in existing for partition in cluster.topics[name].partitions}

    def _mock_first_from(self, stamp: int, source: Source) -> int:
        # The mock always answers that nothing is so late, but it keeps few enough messages to look through.
        required = {"enable.partition.eof": True, "enable.auto.commit": False}
        with closing(self._connection.consumer({"fetch.wait.max.ms": 10}, **required)) as consumer:
            consumer.assign([TopicPartition(source.topic, source.partition, OFFSET_BEGINNING)])
            while (message := consumer.poll(_PATIENCE_SECONDS)) is not None:
                if (error := message.error()) is not None:
                    if error.code() == KafkaError._PARTITION_EOF:
                        return -1
                    break
                if message.timestamp()[1] >= stamp:
                    return offset_of(message)
        raise NotReadyError(f"cannot look through {source} for a time")

    def _wait(self, answer: Future[Any]) -> Future[Any]:
        while not wait([answer], 0.1).done:
            if self.stop.is_set():
                raise NotReadyError("stopped while waiting for Kafka")
        return answer

    def _not_ready(self, error: KafkaException) -> NotReadyError:
        self.admin.poll(0)
        if error.args[0].code() in _UNREACHABLE:
            return NotReadyError(str(self._trouble))
        return NotReadyError(f"Kafka cannot describe the topics ({error.args[0].str()})")


def _id_text(topic_id: Any) -> str:
    """Empty for the zeros that brokers before Kafka 2.8 give."""
    is_given = topic_id is not None and (topic_id.get_most_significant_bits() or topic_id.get_least_significant_bits())
    return str(topic_id) if is_given else ""

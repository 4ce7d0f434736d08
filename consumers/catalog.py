"""What an ingester asks of the cluster besides messages: topics' ids and partitions, and their bounds."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import closing, contextmanager
from itertools import islice
from threading import Event
from typing import Any, cast

from confluent_kafka import (
    IsolationLevel,
    KafkaError,
    KafkaException,
    Message,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import OffsetSpec  # type: ignore[attr-defined]

from ..errors import NotReadyError
from ..kafka.settings import Connection
from ..kafka.topics import BrokerTrouble, is_mock
from ..storage.offsets import NO_EPOCH, LogEnd, Source
from .apply import offset_of
from .notices import QUIET

# What every consumer of a sensor topic depends on.
READING = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "enable.partition.eof": True,
    "auto.offset.reset": "error",
    "isolation.level": "read_committed",
    "allow.auto.create.topics": False,
}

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
        found = self._offsets(sources, OffsetSpec.earliest())  # type: ignore[no-untyped-call]
        return {source: each.offset for source, each in found.items()}

    def ends(self, sources: Iterable[Source]) -> dict[Source, LogEnd]:
        """Where each log ends, or its first open transaction begins."""
        found = self._offsets(sources, OffsetSpec.latest())  # type: ignore[no-untyped-call]
        return {
            source: LogEnd(each.offset, NO_EPOCH if each.leader_epoch is None else each.leader_epoch)
            for source, each in found.items()
        }

    def first_from(self, time: int, ends: dict[Source, int]) -> dict[Source, int]:
        """The first offset stamped at or after `time`, in nanoseconds; failing that, the end given."""
        stamp = max(-(-time // 10**6), 0)
        if self.is_mock:
            found = {source: self._mock_first_from(stamp, source) for source in ends}
        else:
            found = {
                source: each.offset for source, each in self._offsets(ends, OffsetSpec.for_timestamp(stamp)).items()
            }
        return {source: end if found[source] < 0 else min(found[source], end) for source, end in ends.items()}

    def first_rewritten(self, source: Source, epoch: int, start: int, end: int) -> int | None:
        """Where, in [start, end), the messages of leaders after `epoch` begin, if there are any.

        A leader only appends, so it can have written there only if its log was cut short.
        """
        with self._reader(source) as read_from:

            def first(offset: int) -> Message | None:
                return next((each for each in islice(read_from(offset), 1) if offset_of(each) < end), None)

            def is_past_the_old(offset: int) -> bool:
                return (message := first(offset)) is None or (message.leader_epoch() or 0) > epoch

            reach = 1  # nearly always the last message is an old one, or only markers follow it
            while end - reach > start and is_past_the_old(end - reach):
                reach *= 2
            low = max(end - reach, start)
            cut = low + bisect_left(range(low, end), True, key=is_past_the_old)
            return cut if cut < end and first(cut) is not None else None

    def _offsets(self, sources: Iterable[Source], spec: OffsetSpec) -> dict[Source, Any]:
        asked = {TopicPartition(source.topic, source.partition): source for source in sources}
        try:
            answers = self.admin.list_offsets(
                dict.fromkeys(asked, spec),
                isolation_level=IsolationLevel.READ_COMMITTED,
                request_timeout=_PATIENCE_SECONDS,
            )
            return {asked[partition]: self._wait(answer).result() for partition, answer in answers.items()}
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
        with self._reader(source) as read_from:
            messages = read_from(self.starts([source])[source])
            return next((offset_of(each) for each in messages if each.timestamp()[1] >= stamp), -1)

    @contextmanager
    def _reader(self, source: Source) -> Iterator[Callable[[int], Iterator[Message]]]:
        """Gives a function that reads a partition from an offset to its end."""

        def read_from(offset: int) -> Iterator[Message]:
            consumer.assign([TopicPartition(source.topic, source.partition, offset)])
            while (message := consumer.poll(_PATIENCE_SECONDS)) is not None and message.error() is None:
                yield message
            if message is None or cast(KafkaError, message.error()).code() != KafkaError._PARTITION_EOF:
                raise NotReadyError(f"cannot look through {source}")

        tuning = {"fetch.wait.max.ms": 10, "fetch.queue.backoff.ms": 5, "queued.min.messages": 1, **QUIET}
        with closing(self._connection.consumer(tuning, **READING)) as consumer:
            yield read_from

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

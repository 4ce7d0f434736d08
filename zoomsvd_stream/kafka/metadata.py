"""What we ask of Kafka besides messages: topics' ids and partitions, and where their logs start and end.

With several brokers, no one answer can be taken on trust. A dead broker goes on being asked, because the admin client
has cached it, and a leader that is cut off from the controller goes on answering with what it last knew. So the client
is replaced after every failure and every few seconds, and starts from the brokers that were last known to be in sync.
"""

import time
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import islice
from threading import Event
from typing import Any, NamedTuple, cast

from confluent_kafka import IsolationLevel, KafkaError, KafkaException, Message, TopicCollection, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]

from ..errors import NotReadyError
from ..storage.offsets import NO_EPOCH, InputPartition, LogEnd
from .connection import QUIET, Connection
from .topics import BrokerTrouble, as_timestamp, is_mock

# What every consumer of a sensor topic depends on.
READING = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "enable.partition.eof": True,
    "auto.offset.reset": "error",
    "isolation.level": "read_committed",
    "allow.auto.create.topics": False,
}

_TIMEOUT_SECONDS = 5.0
_MAX_AGE_SECONDS = 10.0  # how long one client is kept, where partitions have several replicas
_MIN_AGE_SECONDS = 1.0  # the least time between two clients
_NO_ANSWER = -1001  # list_offsets gives this, with no error, for a leader that did not answer
_NO_SUCH_TOPIC = (KafkaError.UNKNOWN_TOPIC_OR_PART, KafkaError.TOPIC_AUTHORIZATION_FAILED)
_UNREACHABLE = (KafkaError._TIMED_OUT, KafkaError._TIMED_OUT_QUEUE, KafkaError._TRANSPORT)


class Replicas(NamedTuple):
    """The brokers that hold a partition."""

    leader: int | None  # a broker's id
    how_many: int


class KafkaMetadata:
    """Has a client of its own, because a consumer's questions queue behind its waiting fetch. Threads may share it.

    A question that gets no answer, or that `stop` interrupts, raises NotReadyError.
    """

    def __init__(self, connection: Connection, stop: Event) -> None:
        self._trouble = BrokerTrouble(connection.brokers)
        self._given, self.stop = connection, stop
        self.connection = connection  # to brokers in sync: a client made from this does not start at a stale one
        self._all_brokers, self.n_brokers, self._is_replicated = connection.brokers, 0, False
        self._connect()
        try:
            cluster = self.admin.list_topics(timeout=_TIMEOUT_SECONDS)
        except KafkaException as error:
            raise self._not_ready(error) from None
        self.is_mock, self.n_brokers = is_mock(cluster), len(cluster.brokers)
        self._all_brokers = ",".join([connection.brokers, *map(_address, cluster.brokers.values())])

    @property
    def admin(self) -> AdminClient:
        """The admin client, replaced if it is due. Keep it until its answers are in: dropping it fails them."""
        age = time.monotonic() - self._connected_at
        if (self._should_reconnect and age > _MIN_AGE_SECONDS) or (self._is_replicated and age > _MAX_AGE_SECONDS):
            self._connect()
        return self._admin

    def reconnect_soon(self) -> None:
        """Distrust the client: it is replaced at the next question, or once it is a second old."""
        self._should_reconnect = True

    def partitions(self, topics: Sequence[str]) -> dict[InputPartition, Replicas]:
        """The partitions of those topics that exist, each with its topic's current id and its replicas."""
        admin = self.admin
        admin.poll(0)
        try:
            if self.is_mock:
                return dict.fromkeys(self._mock_partitions(topics), Replicas(0, 1))
            answers = admin.describe_topics(TopicCollection(list(topics)), request_timeout=_TIMEOUT_SECONDS)
            described = [answer.result() for answer in answers.values() if not _is_absent(self._wait(answer))]
        except KafkaException as error:
            raise self._not_ready(error) from None
        found, in_sync = {}, set()
        for topic in described:
            for info in topic.partitions:
                leader = info.leader.id if info.leader is not None and info.leader.host else None
                partition = InputPartition(topic.name, info.id, _id_text(topic.topic_id))
                found[partition] = Replicas(leader, len(info.replicas))
                if len(info.replicas) > 1:
                    in_sync |= {_address(broker) for broker in info.isr if broker.host}
        if in_sync:
            self._is_replicated = True
            self.connection = replace(self._given, brokers=",".join(sorted(in_sync)))
        return found

    def starts(self, partitions: Collection[InputPartition]) -> dict[InputPartition, int]:
        """The first offset that each log still holds."""
        found = self._offsets(partitions, OffsetSpec.earliest())  # type: ignore[no-untyped-call]
        return {partition: each.offset for partition, each in found.items()}

    def ends(self, partitions: Collection[InputPartition], *, committed: bool = True) -> dict[InputPartition, LogEnd]:
        """Where each log ends. With `committed`, that is where its first open transaction begins."""
        found = self._offsets(partitions, OffsetSpec.latest(), committed)  # type: ignore[no-untyped-call]
        return {
            partition: LogEnd(each.offset, NO_EPOCH if each.leader_epoch is None else each.leader_epoch)
            for partition, each in found.items()
        }

    def first_from(self, time: int, ends: dict[InputPartition, int]) -> dict[InputPartition, int]:
        """The first offset stamped at or after `time`, in nanoseconds; failing that, the end given."""
        stamp = as_timestamp(time)
        if self.is_mock:
            found = {partition: self._mock_first_from(stamp, partition) for partition in ends}
        else:
            answers = self._offsets(ends, OffsetSpec.for_timestamp(stamp))
            found = {partition: each.offset for partition, each in answers.items()}
        return {each: end if found[each] < 0 else min(found[each], end) for each, end in ends.items()}

    def first_rewritten(self, partition: InputPartition, epoch: int, start: int, end: int) -> int | None:
        """Where, in [start, end), the messages of leaders after `epoch` begin, if there are any.

        A leader only appends, so it can have written there only if its log was cut short.
        """
        with self._reader(partition) as read_from:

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

    def _connect(self) -> None:
        self._connected_at, self._should_reconnect = time.monotonic(), False
        self._admin = self.connection.admin({"log_level": 2}, error_cb=self._trouble)

    def _offsets(
        self, partitions: Collection[InputPartition], spec: OffsetSpec, committed: bool = True
    ) -> dict[InputPartition, Any]:
        if not partitions:
            return {}
        admin, asked = self.admin, {TopicPartition(each.topic, each.partition): each for each in partitions}
        try:
            answers = admin.list_offsets(
                dict.fromkeys(asked, spec),
                isolation_level=IsolationLevel.READ_COMMITTED if committed else IsolationLevel.READ_UNCOMMITTED,
                request_timeout=_TIMEOUT_SECONDS,
            )
            found = {asked[place]: self._wait(answer).result() for place, answer in answers.items()}
        except KafkaException as error:
            raise self._not_ready(error) from None
        if silent := [partition for partition, each in found.items() if each.offset == _NO_ANSWER]:
            self.reconnect_soon()
            raise NotReadyError(f"the leader of {min(silent)} does not answer")
        return found

    def _mock_partitions(self, topics: Sequence[str]) -> set[InputPartition]:
        # The mock has no topic ids, but its topics last exactly as long as it does.
        cluster = self.admin.list_topics(timeout=_TIMEOUT_SECONDS)
        life = f"{cluster.cluster_id}:{min(broker.port for broker in cluster.brokers.values())}"
        existing = cluster.topics.keys() & topics
        return {InputPartition(name, number, life) for name in existing for number in cluster.topics[name].partitions}

    def _mock_first_from(self, stamp: int, partition: InputPartition) -> int:
        # The mock always answers that nothing is so late, but it keeps few enough messages to look through.
        with self._reader(partition) as read_from:
            messages = read_from(self.starts([partition])[partition])
            return next((offset_of(each) for each in messages if each.timestamp()[1] >= stamp), -1)

    @contextmanager
    def _reader(self, partition: InputPartition) -> Iterator[Callable[[int], Iterator[Message]]]:
        """Gives a function that reads a partition from an offset to its end."""

        def read_from(offset: int) -> Iterator[Message]:
            consumer.assign([TopicPartition(partition.topic, partition.partition, offset)])
            while (message := consumer.poll(_TIMEOUT_SECONDS)) is not None:
                if (error := message.error()) is None:
                    yield message
                elif error.code() == KafkaError._PARTITION_EOF:
                    return
                elif error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:  # the group is never used
                    raise NotReadyError(f"cannot look through {partition} ({error.str()})")
            raise NotReadyError(f"cannot look through {partition} (no answer)")

        tuning = {"fetch.wait.max.ms": 10, "fetch.queue.backoff.ms": 5, "queued.min.messages": 1, **QUIET}
        group = {"group.id": f"{self._given.prefix}.ingest.reader"}
        with closing(self.connection.consumer(tuning, **READING, **group)) as consumer:
            yield read_from

    def _wait(self, answer: Future[Any]) -> Future[Any]:
        """Wait for an answer, unless `stop` is set."""
        while not wait([answer], 0.1).done:
            if self.stop.is_set():
                raise NotReadyError("stopped while waiting for Kafka")
        return answer

    def _not_ready(self, error: KafkaException) -> NotReadyError:
        """Explain a failure. The client is replaced; if a broker was unreachable, the next one tries them all."""
        self._admin.poll(0)
        self.reconnect_soon()
        if error.args[0].code() in _UNREACHABLE:
            self.connection = replace(self._given, brokers=self._all_brokers)
            is_one_of_several = self.n_brokers > 1 and not self._trouble.is_refusal
            return NotReadyError(
                "a broker does not answer; trying the others" if is_one_of_several else str(self._trouble)
            )
        return NotReadyError(f"Kafka cannot describe the topics ({error.args[0].str()})")


def offset_of(message: Message) -> int:
    return cast(int, message.offset())


def _is_absent(answer: Future[Any]) -> bool:
    failure = answer.exception()
    return failure is not None and failure.args[0].code() in _NO_SUCH_TOPIC


def _address(broker: Any) -> str:
    return f"[{broker.host}]:{broker.port}" if ":" in broker.host else f"{broker.host}:{broker.port}"


def _id_text(topic_id: Any) -> str:
    """Empty for the zeros that brokers before Kafka 2.8 give."""
    is_given = topic_id is not None and (topic_id.get_most_significant_bits() or topic_id.get_least_significant_bits())
    return str(topic_id) if is_given else ""

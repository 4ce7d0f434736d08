"""The headers of requests and replies: where a reply goes, and how a large one is cut up and joined."""

import math
import os
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TypeAlias

from confluent_kafka import Message

from ..errors import BadRequestError
from ..protocol.encoding import Pieces
from .connection import TOPIC_NAME

Headers: TypeAlias = dict[str, str | bytes | None]

CORRELATION_ID = "kafka_correlationId"
REPLY_TOPIC = "kafka_replyTopic"
REPLY_PARTITION = "kafka_replyPartition"
PART = "zoomsvd_part"
PARTS = "zoomsvd_parts"
ATTEMPT = "zoomsvd_attempt"
TIMEOUT = "zoomsvd_timeout_ms"
MAX_WORK = "zoomsvd_max_work_ms"  # between nodes: refuse the request, rather than queue it with heavier ones

MAX_CORRELATION_ID_BYTES = 1024
# With its headers, a slice stays under the default limits of librdkafka and of a broker.
SLICE_BYTES = 900_000


def headers_of(record: Message) -> dict[str, bytes]:
    """The last value of each header that has one."""
    try:
        pairs = dict(record.headers() or ())
    except (SystemError, UnicodeDecodeError):  # confluent-kafka's answer to a name that is not UTF-8
        return {}
    return {name: value for name, value in pairs.items() if isinstance(value, bytes)}


def seconds_in(headers: Mapping[str, bytes], name: str) -> float:
    """A header that counts milliseconds; infinity if there is none."""
    if (value := headers.get(name)) is None:
        return math.inf
    if not (value.isdigit() and len(value) <= 18):
        raise BadRequestError(f"{name} must be a number of milliseconds in decimal digits, not {value!r:.60}")
    return int(value) / 1000


def timeout_header(deadline: float) -> Headers:
    """Says how long the asker still waits. It is a length of time, so that machines' clocks need not agree."""
    left = deadline - time.monotonic()
    return {TIMEOUT: str(math.ceil(1000 * max(left, 0)))} if left < 10**9 else {}


@dataclass(frozen=True)
class ReturnAddress:
    """Where a request wants its reply."""

    topic: str
    partition: int = 0
    correlation_id: bytes | None = None

    @classmethod
    def default(cls, headers: Mapping[str, bytes], replies_topic: str) -> "ReturnAddress":
        """Where a request is refused if its own address cannot be used."""
        correlation_id = headers.get(CORRELATION_ID)
        return cls(replies_topic, 0, correlation_id and correlation_id[:MAX_CORRELATION_ID_BYTES])

    @classmethod
    def read(cls, headers: Mapping[str, bytes], replies_topic: str) -> "ReturnAddress":
        correlation_id = headers.get(CORRELATION_ID)
        if correlation_id and len(correlation_id) > MAX_CORRELATION_ID_BYTES:
            raise BadRequestError(f"{CORRELATION_ID} may have at most {MAX_CORRELATION_ID_BYTES:,} bytes")
        topic = headers[REPLY_TOPIC].decode(errors="replace") if REPLY_TOPIC in headers else replies_topic
        if not (topic.startswith(replies_topic) and TOPIC_NAME.fullmatch(topic)):
            raise BadRequestError(
                f"{REPLY_TOPIC} must name a topic that starts with {replies_topic}, not {topic!r:.60}"
            )
        partition = headers.get(REPLY_PARTITION, bytes(4))
        if len(partition) != 4 or partition[0] > 127:
            raise BadRequestError(
                f"{REPLY_PARTITION} must be a partition's number as 4 bytes, big-endian, not {partition!r:.60}"
            )
        return cls(topic, int.from_bytes(partition), correlation_id)

    def request_headers(self) -> Headers:
        return {
            CORRELATION_ID: self.correlation_id,
            REPLY_TOPIC: self.topic,
            REPLY_PARTITION: self.partition.to_bytes(4),
        }


def cut(reply: Pieces, correlation_id: bytes | None, size: int = SLICE_BYTES) -> Iterator[tuple[bytes, Headers]]:
    """The values and headers of a reply's records. Each call is a new attempt."""
    headers: Headers = {} if correlation_id is None else {CORRELATION_ID: correlation_id}
    parts = -(-sum(map(len, reply)) // size)
    if parts == 1:
        yield b"".join(reply), headers
        return
    headers |= {PARTS: str(parts), ATTEMPT: str(int.from_bytes(os.urandom(8)) >> 1)}
    for part, value in enumerate(_slices(reply, size)):
        yield value, {**headers, PART: str(part)}


def _slices(pieces: Pieces, size: int) -> Iterator[bytes]:
    gathered: Pieces = []
    room = size
    for piece in [memoryview(piece) for piece in pieces]:
        while len(piece) >= room:
            yield b"".join([*gathered, piece[:room]])
            piece, gathered, room = piece[room:], [], size
        gathered.append(piece)
        room -= len(piece)
    if room < size:
        yield b"".join(gathered)


class Joiner:
    """Collects the records that answer one request. They may repeat, be out of order, or be of several attempts."""

    def __init__(self) -> None:
        self._attempts: dict[tuple[bytes, int], dict[int, bytes]] = {}

    def add(self, value: bytes, headers: Mapping[str, bytes]) -> list[bytes] | None:
        """All of the reply's slices in order, if this record completes them."""
        if PARTS not in headers:
            return [value]
        try:
            attempt, part, parts = headers[ATTEMPT], int(headers[PART]), int(headers[PARTS])
        except (KeyError, ValueError):
            return None
        if not 0 <= part < parts:
            return None
        slices = self._attempts.setdefault((attempt, parts), {})
        slices[part] = value
        if len(slices) != parts:
            return None
        del self._attempts[attempt, parts]
        return [slices[index] for index in range(parts)]

    def progress(self) -> tuple[int, int] | None:
        """How many slices the fullest attempt has, and how many it needs."""
        return max(((len(slices), parts) for (_, parts), slices in list(self._attempts.items())), default=None)

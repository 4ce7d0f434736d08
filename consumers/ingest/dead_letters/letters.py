"""What a dead letter holds: the message, and its origin and cause in Kafka Connect's headers."""

import re
from dataclasses import dataclass
from typing import cast

from confluent_kafka import Message

from ....kafka.connection import TOPIC_NAME
from ....kafka.envelope import headers_of
from ..apply import Rejection

Headers = list[tuple[str, str | bytes | None]]

CONNECT, OURS = "__connect.errors.", "zoomsvd_"  # how the names of the added headers start
# What differs between two messages that are wrong in the same way: numbers, times and quoted text.
_PARTICULARS = re.compile(r"""\d[\d,.:TZ-]*|'[^']*'|"[^"]*\"""")


def _added_headers(rejection: Rejection, connector: str) -> Headers:
    """The headers that a dead letter gains: where the message came from, and why it was rejected."""
    partition, message, error = rejection
    connect = {
        "topic": partition.topic,
        "partition": partition.partition,
        "offset": message.offset(),
        "connector.name": connector,
        "task.id": 0,
        "stage": "VALUE_CONVERTER",
        "class.name": "zoomsvd_stream",
        "exception.class.name": type(error).__name__,
        "exception.message": error,
        "exception.stacktrace": f"{type(error).__name__}: {error}",
    }
    # The record is stamped now. Under its old timestamp, retention could delete a backfill's dead letter at once.
    ours = {"code": error.code, "timestamp": message.timestamp()[1]}
    return [
        (prefix + name, str(value).encode(errors="replace"))
        for prefix, entries in ((CONNECT, connect), (OURS, ours))
        for name, value in entries.items()
    ]


def own_headers(message: Message) -> Headers:
    return cast(Headers, message.headers() or [])


def part_sizes(message: Message) -> tuple[int, int, int]:
    """The bytes of a message's key, value and headers."""
    headers = sum(len(name) + len(value or "") + 2 for name, value in own_headers(message))
    return len(message.key() or b""), len(message.value() or b""), headers


def letter(rejection: Rejection, connector: str, limit: int | None) -> tuple[bytes | None, bytes | None, Headers]:
    """The key, value and headers of a dead letter, each cut to `limit` bytes if there is one."""
    message = rejection.message
    key, value, own = message.key(), message.value() or b"", own_headers(message)
    added = _added_headers(rejection, connector)
    if limit is None or max(part_sizes(message)) <= limit:
        return key, value, own + added
    added.append((f"{OURS}cut", str(len(value))))
    return key and key[:limit], value[:limit], (own if part_sizes(message)[2] <= limit else []) + added


def kind_of_cause(cause: str) -> str:
    """What the causes of messages that are wrong in the same way have in common."""
    return _PARTICULARS.sub("", cause)


@dataclass(frozen=True)
class Letter:
    """A dead letter that was read back. `topic`, `partition` and `offset` are those of the rejected message."""

    topic: str
    partition: int
    offset: int
    timestamp: int  # the original record's, in milliseconds
    code: str
    cause: str
    is_cut: bool
    record: Message

    @classmethod
    def read(cls, record: Message) -> "Letter":
        """Raises ValueError, with the cause, for a record that is not one of our letters."""
        headers = {name: value.decode(errors="replace") for name, value in headers_of(record).items()}

        def text(name: str) -> str:
            if name not in headers:
                raise ValueError(f"it is not a dead letter, as it has no header {name}")
            return headers[name]

        def number(name: str, allowed: range) -> int:
            if not (re.fullmatch(r"-?[0-9]{1,19}", text(name)) and int(text(name)) in allowed):
                raise ValueError(f"its header {name} cannot be {text(name)!r:.60}")
            return int(text(name))

        if not TOPIC_NAME.fullmatch(topic := text(f"{CONNECT}topic")):
            raise ValueError(f"its header {CONNECT}topic cannot be {topic!r:.60}")
        return cls(
            topic=topic,
            partition=number(f"{CONNECT}partition", range(2**31)),
            offset=number(f"{CONNECT}offset", range(2**63)),
            timestamp=number(f"{OURS}timestamp", range(-(2**63), 2**63)),
            code=text(f"{OURS}code"),
            cause=text(f"{CONNECT}exception.message"),
            is_cut=f"{OURS}cut" in headers,
            record=record,
        )

    @property
    def origin(self) -> bytes:
        """Copies of a letter share this. The timestamp tells the lives of a re-created topic apart."""
        return f"{self.topic}/{self.partition}/{self.offset}/{self.timestamp}".encode()

    @property
    def kind(self) -> tuple[str, str, str]:
        return self.topic, self.code, kind_of_cause(self.cause)

"""How to reach Kafka: the brokers, the user's librdkafka properties and the names of our own topics."""

import logging
import math
import re
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from ..errors import BadRequestError
from ..settings import is_number

C = TypeVar("C")

TOPIC_NAME = re.compile(r"[A-Za-z0-9._-]{1,249}")

# A broker that hangs or loses power closes no connection. librdkafka's defaults would wait on it for 60 s, and hear of
# a new leader only after 5 minutes.
_QUICK_FAILOVER = {
    "socket.timeout.ms": 10_000,
    "topic.metadata.refresh.interval.ms": 5000,
    "metadata.max.age.ms": 900_000,  # its usual value, which would otherwise shrink with the interval
}
BULK = {"socket.timeout.ms": 60_000}  # for a client that moves megabytes at a time, perhaps over a slow link
# The errors with which Kafka refuses a record for its size.
TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)
# librdkafka reports each failed try to connect. A client with these properties leaves that to its user.
QUIET = {"log_level": 2, "error_cb": lambda error: None}

_SECRET = re.compile(r"password|secret|passphrase|jaas|key\.pem|private\.key|oauthbearer\.config|ssl_key")
# librdkafka's second names for properties that we set.
_ALIASES = {
    "metadata.broker.list": "bootstrap.servers",
    "request.required.acks": "acks",
    "queue.buffering.max.ms": "linger.ms",
    "delivery.timeout.ms": "message.timeout.ms",
    "max.partition.fetch.bytes": "fetch.message.max.bytes",
}

log = logging.getLogger("zoomsvd")


class _LibraryLog(logging.LoggerAdapter[logging.Logger]):
    """librdkafka's log, whose lines arrive as (facility, client, text) when a client is polled."""

    def __init__(self) -> None:
        super().__init__(logging.getLogger("zoomsvd.librdkafka"))
        self._logged: set[str] = set()
        self._forget_at = 0.0

    def log(self, level: int, msg: object, *args: object, **kwargs: Any) -> None:
        if level >= logging.WARNING and not self._is_new(str(args[-1] if args else msg)):
            level = logging.DEBUG
        super().log(level, msg, *args, **kwargs)

    def _is_new(self, text: str) -> bool:
        """While a broker is away, librdkafka says so twenty times a second; once a minute will do."""
        if "will be ignored by this" in text:  # one set of properties serves producers and consumers
            return False
        if time.monotonic() >= self._forget_at:
            self._logged, self._forget_at = set(), time.monotonic() + 60
        cause = without_timing(text)
        is_new = cause not in self._logged
        self._logged.add(cause)
        return is_new


def without_timing(text: str) -> str:
    """A librdkafka error without its "(after 3ms in state CONNECT)", which differs each time."""
    return text.partition(" (after ")[0]


@dataclass(frozen=True)
class Connection:
    """Makes Kafka clients.

    Each maker takes `defaults`, which the user's properties override, and keywords with librdkafka's dotted names,
    which our guarantees depend on and which override the user's. A keyword that is None removes a property.

    >>> Connection("localhost:9092", {"sasl.password": "hunter2"}, prefix="plant")
    Connection(brokers='localhost:9092', prefix='plant')
    """

    brokers: str
    properties: Mapping[str, Any] = field(default_factory=dict, repr=False)
    prefix: str = "zoomsvd"

    def __post_init__(self) -> None:
        if not isinstance(self.brokers, str) or not self.brokers.strip():
            raise BadRequestError(f"brokers must be text such as 'localhost:9092', not {self.brokers!r:.60}")
        if not self.prefix or not TOPIC_NAME.fullmatch(self.requests_topic):
            raise BadRequestError(
                f"the prefix {self.prefix!r:.60} cannot start a topic's name: use letters, digits, '.', '_' and '-'"
            )
        named = {_ALIASES.get(name, name): value for name, value in self.properties.items()}
        if named.pop("bootstrap.servers", self.brokers) != self.brokers:  # said once, here: clients come and go
            log.warning("ignoring the Kafka property bootstrap.servers: zoomsvd depends on its own value")
        object.__setattr__(self, "properties", named)

    @property
    def requests_topic(self) -> str:
        return f"{self.prefix}.requests"

    @property
    def replies_topic(self) -> str:
        return f"{self.prefix}.replies"

    @property
    def dead_topic(self) -> str:
        return f"{self.prefix}.dead"

    @property
    def resent_topic(self) -> str:
        return f"{self.prefix}.resent"

    @property
    def alerts_topic(self) -> str:
        return f"{self.prefix}.alerts"

    def consumer(self, defaults: Mapping[str, Any] = {}, /, **required: Any) -> Consumer:
        return self._make(Consumer, {"group.id": self.prefix, **defaults}, required)

    def producer(self, defaults: Mapping[str, Any] = {}, /, **required: Any) -> Producer:
        # Java's partitioner, so that a key lands where other producers put it.
        return self._make(
            Producer, {"partitioner": "murmur2_random", **defaults}, {"transactional.id": None, **required}
        )

    def admin(self, defaults: Mapping[str, Any] = {}, /, **required: Any) -> AdminClient:
        return self._make(AdminClient, {"allow.auto.create.topics": False, **defaults}, required)

    def _make(self, kind: Callable[[dict[str, Any]], C], defaults: Mapping[str, Any], required: dict[str, Any]) -> C:
        required = {"bootstrap.servers": self.brokers, **required}
        for name, value in required.items():
            if name in self.properties and str(self.properties[name]).lower() != str(value).lower():
                log.warning("ignoring the Kafka property %s: zoomsvd depends on its own value", name)
        config = {
            "client.id": self.prefix,
            "logger": _LibraryLog(),
            "reconnect.backoff.max.ms": 2000,
            **_QUICK_FAILOVER,
            **defaults,
            **self.properties,
            **required,
        }
        try:
            return kind({name: value for name, value in config.items() if value is not None})
        except KafkaException as error:
            cause = self._without_secrets(error.args[0].str())
            raise BadRequestError(f"the Kafka properties cannot be used: {cause}") from None

    def _without_secrets(self, text: str) -> str:
        for name, value in self.properties.items():
            if value and _SECRET.search(name):
                text = text.replace(str(value), "[hidden]")
        return text


def checked_timeout(timeout: object) -> float:
    if is_number(timeout) and 0 < timeout < math.inf:
        return float(timeout)
    raise BadRequestError(f"timeout must be a number of seconds above 0, not {timeout!r:.60}")


def read_properties(path: str | PathLike[str]) -> dict[str, str]:
    """The `property=value` lines of a file such as kcat's -F reads."""
    try:
        lines = Path(path).read_text(encoding="utf-8-sig").split("\n")
    except (OSError, UnicodeDecodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
        raise BadRequestError(f"cannot read the Kafka properties in {str(path)!r}: {cause}") from None
    properties = {}
    for number, line in enumerate(lines, 1):
        name, equals, value = (part.strip() for part in line.partition("="))
        if name.startswith("#") or not line.strip():
            continue
        if not name or not equals:  # the line is not shown, as it may hold a password
            raise BadRequestError(f"line {number} of {str(path)!r} is not of the form property=value")
        properties[name] = value
    return properties

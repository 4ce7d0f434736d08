"""Forwarding the alerts topic to a webhook, at least once: an offset is committed only after the hook has said yes.

A hook's address is its password. So no part of it is ever shown, nor anything that the hook answers, which may echo it.
"""

import json
import logging
import re
import time
from collections.abc import Collection, Mapping
from contextlib import closing, suppress
from hashlib import blake2b
from http import HTTPStatus
from http.client import HTTPException
from threading import Event
from typing import Any
from urllib.error import HTTPError, URLError
from urllib.parse import urlsplit
from urllib.request import HTTPRedirectHandler, Request, build_opener

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from ..errors import BadRequestError, NotReadyError, RequestTimeoutError
from ..escaping import printable
from .connection import Connection
from .topics import ensure_topics, wait_for_broker

_POST_SECONDS = 10.0
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.5, 60.0  # a longer one could cost the consumer its partitions
_TRY_LATER = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_EARLY, HTTPStatus.TOO_MANY_REQUESTS)
_NAME_CHARACTERS = 200
_BLAMED = 3
# Slack reads <...> as links and mentions even in code. A backtick would end the code, and a space of no width after @
# keeps any chat from seeing a mention.
_AS_TEXT = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "`": "'", "@": "@\u200b"})

log = logging.getLogger("zoomsvd")


class HookUnavailableError(Exception):
    """The hook did not take an alert, but may later."""

    def __init__(self, cause: str, wait_seconds: float = 0) -> None:
        super().__init__(cause)
        self.wait_seconds = wait_seconds  # that it asked for


class _NoRedirects(HTTPRedirectHandler):
    """A redirected POST would become a GET, and the alert would count as delivered."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class Webhook:
    """An address that takes JSON by POST."""

    def __init__(self, url: str) -> None:
        self._url, is_valid = url.strip(), False
        with suppress(ValueError):
            parts = urlsplit(self._url)
            has_host = (parts.hostname or "").encode("idna") and parts.username is None and parts.port != 0
            is_valid = bool(parts.scheme in ("http", "https") and has_host and re.fullmatch("[!-~]+", self._url))
        if not is_valid:
            raise BadRequestError(
                "a webhook's address is https://HOST/PATH or http://HOST/PATH, in ASCII, with no space or user in it"
            )
        self._opener = build_opener(_NoRedirects)

    def group(self, prefix: str, streams: Collection[str]) -> str:
        """The default consumer group. Each hook and choice of streams has its own, so none takes another's alerts."""
        digest = blake2b(json.dumps([self._url, sorted(set(streams))]).encode(), digest_size=8)
        return f"{prefix}.webhook.{digest.hexdigest()}"

    def post(self, body: bytes) -> None:
        """Raises HookUnavailableError if it is worth trying again, and BadRequestError if it is not."""
        request = Request(self._url, body, {"Content-Type": "application/json", "User-Agent": "zoomsvd"})
        try:
            self._opener.open(request, timeout=_POST_SECONDS).close()
        except HTTPError as error:
            error.close()
            if error.code < HTTPStatus.INTERNAL_SERVER_ERROR and error.code not in _TRY_LATER:
                raise BadRequestError(
                    f"the webhook refuses alerts with the status {error.code}; check its address. "
                    "The alert stays in the topic"
                ) from None
            asked = error.headers.get("Retry-After", "")
            raise HookUnavailableError(f"status {error.code}", float(asked) if asked.isdecimal() else 0) from None
        except (OSError, HTTPException) as error:
            cause = error.reason if isinstance(error, URLError) else error
            raise HookUnavailableError(getattr(cause, "strerror", None) or type(cause).__name__) from None


def chat_body(alert: Mapping[str, Any]) -> bytes:
    """`text` is what Slack and Mattermost show, and `alert` is for programs.

    Raises ValueError, LookupError or TypeError if it is no alert.
    """
    subject, kind = f"{_quoted(alert['stream'])} (baseline {_quoted(alert['baseline'])})", alert.get("kind", "alarm")
    sensors = ", ".join(map(_quoted, alert["blame"][:_BLAMED]))
    first, last = _quoted(alert["first_time"]), _quoted(alert["last_time"])
    trouble = {"alarm": "not normal", "silent": "silent", "stuck": "stuck"}[kind]
    detail = f" {'Most to blame' if kind == 'alarm' else 'Sensor'}: {sensors}." if sensors else ""
    text = {
        "start": f"ALERT: {subject} has been {trouble} since {first}.{detail}",
        "end": f"Ended ({_quoted(alert['reason'])}): {subject} was {trouble} from {first} to {last}.{detail}",
    }[alert["event"]]
    return json.dumps({"text": text, "unfurl_links": False, "alert": alert}, allow_nan=False).encode()


def _quoted(name: object) -> str:
    """A name as code, in which neither chat applies its markup."""
    return f"`{printable(str(name))[:_NAME_CHARACTERS].translate(_AS_TEXT)}`"


def forward(
    connection: Connection,
    hook: Webhook,
    stop: Event,
    *,
    timeout: float,
    group: str | None = None,
    streams: Collection[str] = (),
    since: int | None = None,
    follow: bool = True,
) -> int:
    """Post each alert that the group has not passed, in order, and return how many there were.

    Without `follow` it returns at the topic's end, and gives up when it has made no progress for `timeout` seconds.
    """
    topic, group = connection.alerts_topic, group or hook.group(connection.prefix, streams)
    wait_for_broker(connection, stop, timeout=timeout)
    ensure_topics(connection, [topic], stop, timeout=timeout)
    required: dict[str, Any] = {"group.id": group, "enable.auto.commit": False, "enable.partition.eof": True}
    # A forwarder that was killed keeps its partitions for the session's length.
    defaults = {"auto.offset.reset": "earliest", "session.timeout.ms": 10_000, "fetch.wait.max.ms": 100}
    log.info("forwarding %s to the webhook, as the group %s", topic, group)
    with closing(connection.consumer(defaults, **required)) as consumer:
        consumer.subscribe([topic])
        n_sent, pause, progressed = 0, _FIRST_PAUSE_SECONDS, time.monotonic()
        at_end: set[int | None] = set()
        while not stop.is_set():
            if not follow and time.monotonic() > progressed + timeout:
                raise RequestTimeoutError(f"no alert reached the webhook for {timeout:g} s; the rest stay in the topic")
            if (record := _next_record(consumer, at_end)) is None:
                if not follow and at_end and at_end >= {each.partition for each in consumer.assignment()}:
                    break
                continue
            try:
                if body := _wanted_body(record, streams, since):
                    hook.post(body)
                    n_sent += 1
            except HookUnavailableError as error:
                seconds = min(max(pause, error.wait_seconds), _LONGEST_PAUSE_SECONDS)
                log.warning("the webhook is unavailable (%s); trying again in %g s", error, seconds)
                stop.wait(seconds if follow else min(seconds, timeout))
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
                _read_again(consumer, record)
            else:
                pause, progressed = _FIRST_PAUSE_SECONDS, time.monotonic()
                _commit(consumer, record)
    return n_sent


def _next_record(consumer: Consumer, at_end: set[int | None]) -> Message | None:
    """The next alert, if one comes soon. It keeps `at_end`, the partitions that have no more, up to date."""
    if (record := consumer.poll(0.2)) is None:
        return None
    if (error := record.error()) is None:
        at_end.discard(record.partition())
        return record
    if error.code() == KafkaError._PARTITION_EOF:
        at_end.add(record.partition())
    elif error.fatal() or "AUTHORIZATION" in error.name():
        raise NotReadyError(f"cannot read the alerts: {error.str()}")
    else:
        log.warning("reading the alerts: %s", error.str())
    return None


def _wanted_body(record: Message, streams: Collection[str], since: int | None) -> bytes | None:
    try:
        alert = json.loads(record.value() or b"")
        body = chat_body(alert)
    except (ValueError, LookupError, TypeError, RecursionError):
        log.warning("skipped partition %s, offset %s: it is not an alert", record.partition(), record.offset())
        return None
    is_old = since is not None and record.timestamp()[1] * 10**6 < since
    return None if is_old or (streams and alert["stream"] not in streams) else body


def _read_again(consumer: Consumer, record: Message) -> None:
    """Go back to a record. Polling between tries keeps the consumer in its group, however long the hook is away."""
    place = TopicPartition(record.topic() or "", record.partition() or 0, record.offset() or 0)
    try:
        consumer.seek(place)
    except KafkaException as error:  # going on would skip it
        raise NotReadyError(f"cannot read an alert again: {error.args[0].str()}; it stays in the topic") from None


def _commit(consumer: Consumer, record: Message) -> None:
    try:
        consumer.commit(message=record, asynchronous=False)
    except KafkaException as error:
        log.warning("an alert may be forwarded twice, as its offset was not committed: %s", error.args[0].str())

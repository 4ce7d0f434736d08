"""The records of monitoring: a stream's baselines, watches and past alerts, and the outbox of those not yet sent.

They pass through as bytes, packed as the schema says. This module knows nothing of their meaning.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import msgpack
from xxhash import xxh3_128_digest

from ..errors import BadRequestError
from . import schema
from .catalog import Definition, is_name, parse
from .transaction import Snapshot, Transaction, checked

_SIGN = 2**63  # added to a time in a key
_LOOKUPS_PER_PARSE = 16  # marks that are looked up in the time that parsing one definition takes


class PastAlert(NamedTuple):
    """An alert in a stream's history."""

    ended: int | None  # its last time, if it has ended
    records: dict[bytes, memoryview]  # the messages of its start and its end, by key


class Unsent(NamedTuple):
    """An alert in the outbox. Delete `key` from the store once Kafka has confirmed it."""

    key: bytes
    stream: str
    value: bytes


def find_baseline(snapshot: Snapshot, definition: Definition, name: str) -> memoryview | None:
    return snapshot.get(_key(definition, schema.BASELINE, name))


def baselines(snapshot: Snapshot, definition: Definition) -> Iterator[memoryview]:
    return (record for _, record in snapshot.scan(definition.prefix + schema.BASELINE))


def baseline_digest(snapshot: Snapshot, definition: Definition, name: str) -> bytes:
    """Tells one fit of a baseline from another. A watch stores it as its `version`. The baseline must exist."""
    return xxh3_128_digest(snapshot.require(_key(definition, schema.BASELINE, name)))


def save_baseline(transaction: Transaction, definition: Definition, name: str, record: bytes) -> None:
    transaction.put(_key(definition, schema.BASELINE, name), record)


def delete_baseline(transaction: Transaction, definition: Definition, name: str) -> None:
    transaction.delete(_key(definition, schema.BASELINE, name))


def find_watch(snapshot: Snapshot, definition: Definition, name: str) -> memoryview | None:
    """A watch has the name of its baseline."""
    return snapshot.get(_key(definition, schema.WATCH, name))


def watches(snapshot: Snapshot, definition: Definition) -> Iterator[memoryview]:
    return (record for _, record in snapshot.scan(definition.prefix + schema.WATCH))


def save_watch(transaction: Transaction, definition: Definition, name: str, record: bytes) -> None:
    """Also marks the stream as watched."""
    transaction.put(_key(definition, schema.WATCH, name), record)
    if not maybe_watched(transaction, definition.name):
        transaction.put(_watched_key(definition.name), b"")


def delete_watch(transaction: Transaction, definition: Definition, name: str) -> None:
    """The stream's mark goes with its last watch."""
    transaction.delete(_key(definition, schema.WATCH, name))
    if not any(watches(transaction, definition)):
        transaction.delete(_watched_key(definition.name))


def any_watched(snapshot: Snapshot) -> bool:
    return any(snapshot.scan_unchecked(schema.WATCHED))


def watched_streams(snapshot: Snapshot) -> Iterator[Definition]:
    for key, _ in snapshot.scan_unchecked(schema.WATCHED):
        if (record := snapshot.get(schema.DEFINITIONS + key.removeprefix(schema.WATCHED))) is not None:
            yield parse(bytes(record))


def maybe_watched(snapshot: Snapshot, stream: str) -> bool:
    """Quicker than `watches`, but it may also be true of a name whose watched stream is no longer here."""
    return snapshot.get(_watched_key(stream)) is not None


def maybe_watched_among(snapshot: Snapshot, streams: set[str]) -> set[str]:
    """Those that are `maybe_watched`. It goes through them or through the watched streams, whichever is quicker."""
    most = len(streams) // _LOOKUPS_PER_PARSE
    if len(list(islice(snapshot.scan_unchecked(schema.WATCHED), most + 1))) <= most:
        return streams & {definition.name for definition in watched_streams(snapshot)}
    return {stream for stream in streams if maybe_watched(snapshot, stream)}


def post_alert(transaction: Transaction, serial: int, alert_id: bytes, stream: str, message: bytes) -> None:
    transaction.put(schema.OUTBOX + schema.UINT64.pack(serial) + alert_id, msgpack.packb((stream, message)))


def remember_alert(
    transaction: Transaction, definition: Definition, alert_id: bytes, is_end: bool, times: tuple[int, int], text: bytes
) -> None:
    """Add a start or an end to the stream's history. `times` are the alert's first and last."""
    key = schema.ALERT_KEY.pack(times[0] + _SIGN, alert_id, is_end, times[1] + _SIGN)
    transaction.put(definition.prefix + schema.ALERT + key, text)


def past_alerts(snapshot: Snapshot, definition: Definition, before: int, since: int = -_SIGN) -> Iterator[PastAlert]:
    """The alerts that began before a time, in that order, but for those that ended before `since`."""
    prefix = definition.prefix + schema.ALERT
    start: dict[bytes, memoryview] = {}  # an end, if there is one, comes right after its start
    started = b""
    # Earlier alerts are passed over by their keys alone, without the cost of their checksums.
    for key, stored in snapshot.scan_unchecked(prefix):
        first, alert_id, is_end, last = schema.ALERT_KEY.unpack_from(key, len(prefix))
        if first - _SIGN >= before:
            break
        if start and alert_id != started:
            yield PastAlert(None, _checked(start))
            start = {}
        if not is_end:
            start, started = {key: stored}, alert_id
            continue
        if last - _SIGN >= since:
            yield PastAlert(last - _SIGN, _checked(start | {key: stored}))
        start = {}
    if start:
        yield PastAlert(None, _checked(start))


def forget_alerts(transaction: Transaction, definition: Definition, before: int) -> None:
    """Delete the alerts that ended before a time from the stream's history."""
    for ended, records in list(past_alerts(transaction, definition, before)):
        if ended is not None and ended < before:
            for key in records:
                transaction.delete(key)


def outbox(snapshot: Snapshot) -> Iterator[Unsent]:
    """The alerts that Kafka has not confirmed, in the order of their serials."""
    return (Unsent(key, *msgpack.unpackb(record)) for key, record in snapshot.scan(schema.OUTBOX))


def _checked(records: dict[bytes, memoryview]) -> dict[bytes, memoryview]:
    return {key: checked(key, stored) for key, stored in records.items()}


def _key(definition: Definition, kind: bytes, name: str) -> bytes:
    if not is_name(name):
        raise BadRequestError(f"a baseline's name must be text, and not empty; found {name!r:.60}")
    return definition.prefix + kind + schema.digest(name)


def _watched_key(stream: str) -> bytes:
    return schema.WATCHED + schema.digest(stream)

"""Watches: scoring rows against a baseline as they are ingested.

A watch's state and its alerts are written in the same transaction as the rows, so a crash loses no alert. The alerts
wait in the store's outbox until Kafka has confirmed them.
"""

import json
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Any

import msgpack
import numpy as np

from .._ext.kernels.raw_rows import is_sorted
from ..storage import monitors, schema
from ..storage.cache import RecordCache
from ..storage.catalog import Definition
from ..storage.transaction import Snapshot, Transaction
from ..times import format_time
from ..types import Floats, Ints
from .baseline import load
from .episodes import NO_RULES, Episodes, Event, Rules
from .model import Model, Scored, Scorer, blame_order

_BLAMED = 5
_GRACE_NANOSECONDS = 60 * 10**9  # rows this far behind the newest are still scored, since senders differ in delay
_WEIGHED_ROWS = 16  # rows sampled for the blame from each chunk of a long alarm; more would slow the ingester
_MODELS: RecordCache[Model] = RecordCache(64 * 2**20)


@dataclass
class Watch:
    """The stored state of watching a stream with the baseline `name`."""

    name: str
    sensors: list[str]
    version: bytes  # a digest of the baseline's record
    since: int | None  # messages that Kafka received before this are not scored; None once a row has been
    live_from: int  # rows with an earlier time are late, and are not scored
    serial: int = 0  # orders the outbox
    memory: bytes | None = None  # `Scorer.memory`
    episodes: Episodes = field(default_factory=Episodes)
    rules: Rules = NO_RULES
    heard: int = 0  # when rows last arrived, by this machine's clock
    is_silent: bool = False  # an alert says that none has since
    held: dict[str, float] | None = None  # the last value of each sensor in the baseline's condition
    runs: dict[str, Any] | None = None  # the fields of `Runs`, if the rules ask for stuck sensors

    @classmethod
    def parse(cls, record: memoryview) -> "Watch":
        stored = schema.WATCH_VALUE.unpack(record)
        stored["episodes"] = Episodes(**schema.EPISODES.unnest(stored["episodes"]))
        stored["rules"] = Rules(*stored.get("rules", ()))
        return cls(**stored)

    def scorer(self, model: Model) -> Scorer:
        """A scorer that goes on from the last row that was scored."""
        return Scorer(model, None if self.memory is None else np.frombuffer(self.memory))

    def save(self, transaction: Transaction, definition: Definition) -> None:
        record = schema.WATCH_VALUE.pack(self, episodes=schema.EPISODES.nest(self.episodes))
        monitors.save_watch(transaction, definition, self.name, record)


def watches(snapshot: Snapshot, definition: Definition) -> list[Watch]:
    return [Watch.parse(record) for record in monitors.watches(snapshot, definition)]


def alarm_since(snapshot: Snapshot, definition: Definition, name: str) -> int | None:
    """When the watch's current alert started, or None if it has none."""
    watch = _find(snapshot, definition, name)
    return watch.episodes.start if watch and watch.episodes.alerting else None


def start(transaction: Transaction, definition: Definition, name: str, now: int, last_time: int) -> None:
    """Start watching with a baseline, unless it is watched already. `last_time` is that of the stream's newest row."""
    if _find(transaction, definition, name) is None:
        sensors = load(transaction, definition, name).sensors
        version = monitors.baseline_digest(transaction, definition, name)
        since = now - now % 10**6  # Kafka counts milliseconds
        Watch(name, sensors, version, since, min(last_time, now)).save(transaction, definition)


def stop(transaction: Transaction, definition: Definition, name: str) -> None:
    """Stop watching with a baseline, if it is watched, and end its current alert."""
    if watch := _find(transaction, definition, name):
        for event in watch.episodes.close():
            _post(transaction, definition, watch, event, "unwatched")
        monitors.delete_watch(transaction, definition, name)


def refitted(transaction: Transaction, definition: Definition, name: str) -> bool:
    """If the baseline that was just saved is being watched, switch the watch to the new fit. Says whether it is."""
    watch = _find(transaction, definition, name)
    if watch and watch.version != (version := monitors.baseline_digest(transaction, definition, name)):
        for event in watch.episodes.close():
            _post(transaction, definition, watch, event, "refitted")
        watch.sensors, watch.version, watch.memory = load(transaction, definition, name).sensors, version, None
        watch.save(transaction, definition)
    return watch is not None


def observe(transaction: Transaction, definition: Definition, watch: Watch, times: Ints, rows: Floats) -> None:
    """Score new rows, post their alerts and save the watch. The rows have a column for each of the watch's sensors."""
    if not is_sorted(times):
        order = np.argsort(times, kind="stable")
        times, rows = times[order], rows[order]
    first = int(times.searchsorted(watch.live_from))
    if first == len(times):
        return
    times, rows = times[first:], rows[first:]
    model = _model(transaction, definition, watch)
    scorer = watch.scorer(model)

    def events(scored: Scored) -> Iterator[Event]:
        def weigh(chosen: Ints) -> Floats:
            some = chosen[:: -(-len(chosen) // _WEIGHED_ROWS)]
            return model.suspicion(scored.z[some], scorer.missing(rows[scored.start + some])) * len(chosen) / len(some)

        return watch.episodes.advance(times[scored.start :][: len(scored.alarm)], scored.alarm, weigh)

    for scored in scorer.score(rows):
        for event in events(scored):
            _post(transaction, definition, watch, event, "recovered")
    # One row from a clock that is hours ahead must not make all the others late.
    if n_past := times.searchsorted(time.time_ns()):
        watch.live_from = max(watch.live_from, int(times[n_past - 1]) - _GRACE_NANOSECONDS)
    watch.since, watch.memory = None, scorer.memory.tobytes()
    watch.save(transaction, definition)


def _post(transaction: Transaction, definition: Definition, watch: Watch, event: Event, reason: str) -> None:
    """Put an alert's start or end in the outbox. Both have the same id, and only the end states the `reason`."""
    identity = blake2b(msgpack.packb((definition.name, watch.name, event.start, event.repeat)), digest_size=12)
    blamed = blame_order(event.suspicion)[:_BLAMED]
    alert = {
        "id": identity.hexdigest(),
        "event": event.kind,
        "stream": definition.name,
        "baseline": watch.name,
        "first_time": format_time(event.start),
        "last_time": format_time(event.last),
        "n_rows": event.n_rows,
        "blame": [watch.sensors[column] for column in blamed],
        "z2": [float(f"{value:.4g}") for value in event.suspicion[0, blamed]],
        "reason": reason if event.kind == "end" else None,
    }
    watch.serial = max(watch.serial + 1, time.time_ns())
    text, times = json.dumps(alert).encode(), (event.start, event.last)
    monitors.post_alert(transaction, watch.serial, identity.digest(), definition.name, text)
    monitors.remember_alert(transaction, definition, identity.digest(), event.kind == "end", times, text)


def _find(snapshot: Snapshot, definition: Definition, name: str) -> Watch | None:
    record = monitors.find_watch(snapshot, definition, name)
    return None if record is None else Watch.parse(record)


def _model(snapshot: Snapshot, definition: Definition, watch: Watch) -> Model:
    """The model of the watch's baseline, cached by the digest of its record."""
    if (model := _MODELS.get(watch.version)) is None:
        model = load(snapshot, definition, watch.name).model
        _MODELS.add(watch.version, model, model.weights.nbytes + 4096)
    return model

"""Watches: scoring rows against a baseline as they are ingested.

A watch's state and its alerts are written in the same transaction as the rows, so a crash loses no alert. The alerts
wait in the store's outbox until Kafka has confirmed them.
"""

import json
import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import blake2b
from typing import Any

import msgpack
import numpy as np

from .._ext.kernels.raw_rows import is_sorted
from ..errors import PrunedError
from ..queries.columns import aligned, stored_rows
from ..queries.context import QueryContext
from ..storage import monitors, schema
from ..storage.cache import RecordCache
from ..storage.catalog import Definition
from ..storage.ranges import Span
from ..storage.transaction import Snapshot, Transaction
from ..times import format_time
from ..types import Floats, Ints, Mask
from .baseline import Baseline, encode, load
from .episodes import NO_RULES, Episodes, Event, Rules
from .gating import Gate
from .model import Model, Scorer, blame_order, tamed
from .rolling import Schedule, fit_before
from .sticking import Runs, Sticking

_BLAMED = 5
_GRACE_NANOSECONDS = 60 * 10**9  # rows this far behind the newest are still scored, since senders differ in delay
_WEIGHED_ROWS = 16  # rows sampled for the blame from each chunk of a long alarm; more would slow the ingester
_BASELINES: RecordCache[Baseline] = RecordCache(64 * 2**20)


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
    runs: Runs | None = None  # only if the rules ask for stuck sensors

    @classmethod
    def parse(cls, record: memoryview) -> "Watch":
        stored = schema.WATCH_VALUE.unpack(record)
        stored["episodes"] = Episodes(**schema.EPISODES.unnest(stored["episodes"]))
        stored["rules"] = Rules(*stored["rules"])
        stored["runs"] = stored["runs"] and Runs(**schema.RUNS.unnest(stored["runs"]))
        return cls(**stored)

    def save(self, transaction: Transaction, definition: Definition) -> None:
        episodes, runs = schema.EPISODES.nest(self.episodes), self.runs and schema.RUNS.nest(self.runs)
        held = None if self.memory is None else self.held  # an erasure clears the memory, and these are readings too
        record = schema.WATCH_VALUE.pack(self, episodes=episodes, runs=runs, held=held)
        monitors.save_watch(transaction, definition, self.name, record)

    def falls_silent(self, now: int) -> bool:
        """Whether an alert about silence is due."""
        return self.rules.silent is not None and not self.is_silent and now - self.heard >= self.rules.silent


def watches(snapshot: Snapshot, definition: Definition) -> list[Watch]:
    return [Watch.parse(record) for record in monitors.watches(snapshot, definition)]


def find(snapshot: Snapshot, definition: Definition, name: str) -> Watch | None:
    record = monitors.find_watch(snapshot, definition, name)
    return None if record is None else Watch.parse(record)


def start(
    transaction: Transaction, definition: Definition, name: str, now: int, last_time: int, rules: Rules = NO_RULES
) -> None:
    """Start watching with a baseline, or give its watch new rules. `last_time` is that of the stream's newest row."""
    if (watch := find(transaction, definition, name)) is None:
        sensors = load(transaction, definition, name).sensors
        version = monitors.baseline_digest(transaction, definition, name)
        since = now - now % 10**6  # Kafka counts milliseconds
        watch = Watch(name, sensors, version, since, min(last_time, now))
    watcher = Watcher(transaction, definition, watch)
    if rules.silent is None or watch.rules.silent is None:
        watcher.hear(now, "unwatched")
    if rules.stuck is None:
        watcher.end_sticking("unwatched")
    watch.rules = rules
    watch.save(transaction, definition)


def stop(transaction: Transaction, definition: Definition, name: str) -> None:
    """Stop watching with a baseline, if it is watched, and end its current alerts."""
    if watch := find(transaction, definition, name):
        watcher = Watcher(transaction, definition, watch)
        watcher.end_alarm("unwatched")
        watcher.end_sticking("unwatched")
        watcher.hear(time.time_ns(), "unwatched")
        monitors.delete_watch(transaction, definition, name)


def refitted(transaction: Transaction, definition: Definition, name: str) -> bool:
    """If the baseline that was just saved is being watched, switch the watch to the new fit. Says whether it is."""
    if watch := find(transaction, definition, name):
        Watcher(transaction, definition, watch).follow_fit()
        watch.save(transaction, definition)
    return watch is not None


def observe(transaction: Transaction, definition: Definition, watch: Watch, times: Ints, rows: Floats) -> None:
    """Score new rows, post their alerts and save the watch. The rows have a column for each of `Watcher.inputs`."""
    Watcher(transaction, definition, watch).observe(times, rows)
    watch.save(transaction, definition)


class Watcher:
    """A watch within one transaction. It posts alerts and changes the watch, which its caller then saves."""

    def __init__(self, transaction: Transaction, definition: Definition, watch: Watch) -> None:
        self._transaction, self._definition, self._watch = transaction, definition, watch

    def inputs(self) -> list[str]:
        """The sensors that it reads. A rolling baseline's next fit may have those that this one left out."""
        baseline = self._baseline()
        return list(dict.fromkeys(baseline._inputs() + baseline.left_out)) if baseline.rolling else baseline._inputs()

    def observe(self, times: Ints, rows: Floats, refit_until: float = math.inf) -> None:
        """Score new rows, which the transaction has stored. They have a column for each of `inputs`.

        After the time `refit_until`, by `time.monotonic`, a rolling baseline's next fit is left to a later call.
        """
        watch, names = self._watch, self.inputs()
        if not is_sorted(times):
            order = np.argsort(times, kind="stable")
            times, rows = times[order], rows[order]
        done = int(times.searchsorted(watch.live_from))
        if done == len(times):
            return
        # One row from a clock that is hours ahead must not make all the others late, nor move a rolling baseline.
        n_past = int(times.searchsorted(time.time_ns()))
        while done < len(times):
            stop = len(times)
            if done < n_past and self._baseline().rolling and time.monotonic() < refit_until:
                stop = max(int(times.searchsorted(self._roll_to(int(times[done])))), done + 1)
            self._judge(times[done:stop], rows[done:stop], names)
            done = stop
        if n_past:
            watch.live_from = max(watch.live_from, int(times[n_past - 1]) - _GRACE_NANOSECONDS)
        watch.since = None

    def hear(self, now: int, reason: str = "recovered") -> None:
        """Note that rows have arrived, which ends a silence."""
        watch = self._watch
        if watch.is_silent:
            self._post_silence(max(now, watch.heard + (watch.rules.silent or 0)), reason)  # clocks may be set back
        watch.heard, watch.is_silent = now, False

    def fall_silent(self, now: int) -> None:
        self._post_silence(min(now, self._watch.heard + (self._watch.rules.silent or 0)), None)
        self._watch.is_silent = True

    def follow_fit(self) -> None:
        """Switch to the baseline that is saved now, if that is another fit."""
        watch = self._watch
        if watch.version != (version := monitors.baseline_digest(self._transaction, self._definition, watch.name)):
            self.end_alarm("refitted")
            sensors = load(self._transaction, self._definition, watch.name).sensors
            if sensors != watch.sensors:
                self.end_sticking("refitted")
            watch.sensors, watch.version, watch.memory = sensors, version, None

    def end_alarm(self, reason: str) -> None:
        for event in self._watch.episodes.close():
            self._post_alarm(event, reason)

    def end_sticking(self, reason: str) -> None:
        for sticking in self._watch.runs.close() if self._watch.runs else ():
            self._post_sticking(sticking, reason)
        self._watch.runs = None

    def _roll_to(self, moment: int) -> int:
        """Switch to the fit that judges a row at this time, unless it is older. Returns when the next one is due."""
        saved = self._baseline()
        schedule = Schedule.of(saved)
        step = schedule.step_at(max(moment, schedule.end))
        if step.start != schedule.end:
            found = fit_before(QueryContext(self._transaction, self._definition), saved, step.start)
            monitors.save_baseline(self._transaction, self._definition, saved.name, encode(found))
            self.follow_fit()
        return step.end

    def _judge(self, times: Ints, rows: Floats, names: list[str]) -> None:
        """Score rows with the present fit. One that is outside its condition counts as calm."""
        watch, baseline = self._watch, self._baseline()
        met = self._meeting(baseline, times, rows, names)
        if names != baseline.sensors:
            places = {name: column for column, name in enumerate(names)}
            rows = aligned(rows, [places[name] for name in baseline.sensors])
        for event in self._events(baseline.model, times, rows, met):
            has_stopped = event.kind == "end" and not met[times.searchsorted(watch.episodes.ended)]
            self._post_alarm(event, "stopped" if has_stopped else "recovered", baseline.model.excused)
        if watch.rules.stuck is not None:
            watch.runs = watch.runs or Runs.none_yet(len(watch.sensors))
            for sticking in watch.runs.advance(times, rows, met, baseline.model, watch.rules.stuck):
                self._post_sticking(sticking, "recovered")

    def _meeting(self, baseline: Baseline, times: Ints, rows: Floats, names: list[str]) -> Mask:
        """Which rows meet the baseline's condition."""
        watch = self._watch
        if not baseline.where:
            return np.ones(len(times), bool)
        held = watch.held or {}
        if held.keys() != baseline.where.keys():  # a state may have been sent only once, long before the watch began
            context = QueryContext(self._transaction, self._definition)
            with suppress(PrunedError):
                for piece in context.pieces(Span(int(times[0]), int(times[0]) + 1)):
                    columns = np.array([self._definition.columns.get(name, -1) for name in baseline.where])
                    held = dict(zip(baseline.where, stored_rows(piece, columns, filled=True)[0].tolist(), strict=True))
        gate = Gate(baseline.where, names, held)
        watch.held = gate.held
        return gate.passes(rows)

    def _events(self, model: Model, times: Ints, rows: Floats, met: Mask) -> Iterator[Event]:
        """Score the rows that have `met` the condition, and pass all rows on to the episodes, the others as calm."""
        watch, numbers, done = self._watch, met.nonzero()[0], 0
        scorer = Scorer(model, None if watch.memory is None else np.frombuffer(watch.memory))
        rows = rows if len(numbers) == len(rows) else rows[numbers]
        first, z, places = 0, rows[:0], numbers[:0]

        def weigh(chosen: Ints) -> Floats:
            """The suspicion of these rows of the current chunk, estimated from a few of them."""
            some = places.searchsorted(chosen[:: math.ceil(len(chosen) / _WEIGHED_ROWS)])
            return model.suspicion(tamed(z[some]), scorer.missing(rows[first + some])) * len(chosen) / len(some)

        for scored in scorer.score(rows):
            first, z = scored.start, scored.z
            places = numbers[first : first + len(z)] - done  # of the scored rows, among all that are yet to be passed
            alarm = np.zeros(places[-1] + 1, bool)
            alarm[places] = scored.alarm
            yield from watch.episodes.advance(times[done : done + len(alarm)], alarm, weigh, watch.rules)
            done += len(alarm)
        if done < len(times):
            yield from watch.episodes.advance(times[done:], np.zeros(len(times) - done, bool), weigh, watch.rules)
        watch.memory = scorer.memory.tobytes()

    def _post_alarm(self, event: Event, reason: str, excused: Floats | None = None) -> None:
        blamed = blame_order(event.suspicion, excused)[:_BLAMED]
        z2 = {self._watch.sensors[column]: event.suspicion[0, column] for column in blamed}
        ending = reason if event.kind == "end" else None
        self._post({}, event.repeat, (event.start, event.last), event.n_rows, z2, ending)

    def _post_sticking(self, sticking: Sticking, reason: str) -> None:
        z2, about = {self._watch.sensors[sticking.column]: 0.0}, {"kind": "stuck", "value": sticking.value}
        times, ending = (sticking.first, sticking.last), None if sticking.is_stuck else reason
        self._post(about, f"stuck {sticking.column}", times, sticking.n_rows, z2, ending)

    def _post_silence(self, now: int, reason: str | None) -> None:
        self._post({"kind": "silent"}, "silent", (self._watch.heard, now), 0, {}, reason)

    def _post(
        self,
        about: dict[str, Any],
        mark: int | str,
        times: tuple[int, int],
        n_rows: int,
        z2: dict[str, float],
        reason: str | None,
    ) -> None:
        """Put an alert's start, or with a `reason` its end, in the outbox and the history. Both have the same id.

        `mark` tells it from the watch's other alerts that begin at the same time.
        """
        transaction, definition, watch = self._transaction, self._definition, self._watch
        identity = blake2b(msgpack.packb((definition.name, watch.name, times[0], mark)), digest_size=12)
        alert = {
            "id": identity.hexdigest(),
            "event": "end" if reason else "start",
            "stream": definition.name,
            "baseline": watch.name,
            "first_time": format_time(times[0]),
            "last_time": format_time(times[1]),
            "n_rows": n_rows,
            "blame": list(z2),
            "z2": [float(f"{value:.4g}") for value in z2.values()],
            "reason": reason,
        }
        watch.serial, text = max(watch.serial + 1, time.time_ns()), json.dumps(alert | about).encode()
        monitors.post_alert(transaction, watch.serial, identity.digest(), definition.name, text)
        monitors.remember_alert(transaction, definition, identity.digest(), reason is not None, times, text)

    def _baseline(self) -> Baseline:
        """The watch's baseline, cached by the digest of its record."""
        if (found := _BASELINES.get(self._watch.version)) is None:
            found = load(self._transaction, self._definition, self._watch.name)
            _BASELINES.add(self._watch.version, found, found.model.weights.nbytes + 8192)
        return found

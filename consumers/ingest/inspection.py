"""What an ingester would make of a sample of a topic, with the flags that suit it best. Nothing is stored."""

import re
import time
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from confluent_kafka import Message

from ..._ext.decode.decoder import DecodedMessages
from ..._ext.kafka.batch import RecordBatch
from ...errors import TooLargeError
from ...factors.filling import blank
from ...kafka.topic_sample import TopicSample
from ...lengths import format_duration
from ...limits import MAX_FUTURE_NANOSECONDS
from ...settings import Settings
from ...storage.readings import is_bad_quality
from ...types import Floats, Ints
from .admission import Admission
from .advice import Advice, advise_on_sample, pacing
from .advice.pacing import SensorSample
from .formats import Converter
from .formats.recognising import guess_format
from .mapping import DEFAULT_MAPPING, FLAGS, SINGLE_READINGS_INTERVAL, MessageMapping

_ADVISED_BYTES = 4 * 2**20  # Python looks at every entry of so much of the sample
_PLACES = ("records_from", "values_from", "sensor_from", "value_field")
_NAMING = ("stream", "stream_from")
_REGISTRY = "--schema-registry URL"


@dataclass(frozen=True)
class InspectedSensor:
    name: str
    n_readings: int
    n_bad: int  # of those, how many are of bad quality
    every: float | None  # the median of the seconds between readings
    min: float
    max: float
    is_counter: bool


@dataclass(frozen=True)
class InspectedStream:
    name: str
    n_rows: int
    interval: str | None
    first_time: np.datetime64
    last_time: np.datetime64
    sensors: list[InspectedSensor]


class RejectedMessages(NamedTuple):
    n_messages: int
    cause: str


@dataclass(frozen=True)
class Inspection:
    """`flags` and `settings` have what the user gave and what is recommended. All that follows is read with them."""

    topic: str
    n_partitions: int
    n_offsets: int
    n_messages: int
    formats: dict[str, int]  # how many messages are in each, the commonest first
    form: str | None
    example: str
    flags: dict[str, Any]
    settings: dict[str, Any]
    streams: list[InspectedStream]
    skipped: list[str]  # the entries that are neither stored nor used
    rejected: list[RejectedMessages]
    notes: list[str]
    needs: str | None  # a flag that only the user can give, and without which nothing is recommended


class _Trial:
    """The sample, decoded as an ingester with this mapping and an empty store would decode it."""

    def __init__(self, messages: list[Message], mapping: MessageMapping) -> None:
        self.mapping, self._converter = mapping, Converter(mapping)
        horizon = time.time_ns() + MAX_FUTURE_NANOSECONDS
        self.admission = Admission(lambda name: None, 0, mapping, horizon, converter=self._converter)
        try:
            self.decoded = self.admission.decode(RecordBatch.of(messages))
        except MemoryError:
            raise TooLargeError("the sample takes too much memory once it is unpacked; give fewer --messages") from None
        self.streams = _by_sensor(self.decoded, self.admission)
        self.declared_counters = self._converter.counters


def inspect_sample(sample: TopicSample, mapping: MessageMapping, settings: dict[str, Any]) -> Inspection:
    """`mapping` and `settings` are what the user gave, and are never overridden. The sample must not be empty."""
    messages, topic = sample.messages, sample.messages[0].topic() or ""
    given = mapping.for_topic(topic)
    advice, example = _advise(messages, given, topic)
    trial = _Trial(messages, replace(given, **_adoptable(advice.flags, given)))
    if 2 * len(trial.decoded.errors) > len(messages):  # the advice is a guess, and must not make things worse
        trial = min(trial, _Trial(messages, given), key=lambda each: len(each.decoded.errors))
    is_as_advised = all(
        getattr(trial.mapping, name) == advice.flags.get(name, getattr(given, name)) for name in _PLACES
    )

    recommended, notes = _pace(trial, settings)
    if recommended:
        trial = _Trial(messages, replace(trial.mapping, defaults=trial.mapping.defaults.changed(**recommended)))
    notes += [note for note in advice.notes if is_as_advised and not (given.timezone and "--timezone" in note)]
    notes += dict.fromkeys(each.message for each in trial.admission.misreadings)
    if sample.is_cut_short:
        notes.append("The sample is smaller than asked for, as it reached its limit of time or of size.")
    if sample.n_partitions > 1 and not _keys_gather_streams(messages, trial):
        notes.append(
            "A stream's tags may be on several partitions. One machine reads them all. A cluster answers queries, but "
            "raises no alerts for such a stream, unless all its messages have one key."
        )
    causes = [*map(str, trial.decoded.errors.values()), *(each.message for each in trial.admission.misreadings)]
    n_framed = sum(_REGISTRY in cause for cause in causes)
    is_framed = 2 * n_framed > len(messages) or any(name.startswith("\0") for name in trial.streams)
    flags = _set_flags(trial.mapping)
    return Inspection(
        topic=topic,
        n_partitions=sample.n_partitions,
        n_offsets=sample.n_offsets,
        n_messages=len(messages),
        formats=dict(Counter(guess_format(message).name for message in messages).most_common()),
        form=advice.form if is_as_advised else None,
        example=example,
        flags={name: flags[name] for name in (*_NAMING, *_PLACES, *flags) if name in flags},
        settings=settings | recommended,
        streams=_describe_streams(trial),
        skipped=_skipped(advice, trial) if is_as_advised else list(filter(None, [trial.decoded.skipped_field])),
        rejected=_rejections(trial.decoded),
        notes=notes,
        needs=_REGISTRY if is_framed and given.schema_registry is None else None,
    )


def _set_flags(mapping: MessageMapping) -> dict[str, Any]:
    """The flags that differ from their defaults."""
    return {name: getattr(mapping, name) for name in FLAGS if getattr(mapping, name) != getattr(DEFAULT_MAPPING, name)}


def _advise(messages: list[Message], given: MessageMapping, topic: str) -> tuple[Advice, str]:
    """The advice, and one of the messages as text."""
    converter = Converter(given)
    converted_keys = converter.convert(RecordBatch.of(messages)).keys
    contents, keys, example = [], [], ""
    for position in _within_ration(messages):
        is_locked = given.schema_registry is None and _REGISTRY in (guess_format(messages[position]).cure or "")
        if not is_locked and (content := converter.content(messages[position])) is not None:
            contents.append(content)
            keys.append(converted_keys.get(position, messages[position].key()))
    value = next((value for message in reversed(messages) if (value := message.value())), b"")
    if (text := " ".join(value[:1000].decode(errors="replace").split())).isprintable() and "\ufffd" not in text[:-1]:
        example = text
    elif contents:
        example = repr(contents[-1])[:1000]
    return advise_on_sample(contents, keys, topic), example


def _within_ration(messages: list[Message]) -> list[int]:
    """The positions of each partition's latest messages. They are neighbours, so it shows how devices take turns."""
    room = _ADVISED_BYTES / len({message.partition() for message in messages})
    used: Counter[int | None] = Counter()
    positions = []
    for position, message in reversed(list(enumerate(messages))):
        if used[message.partition()] < room:
            used[message.partition()] += len(message.value() or b"")
            positions.append(position)
    return positions[::-1]


def _adoptable(advised: dict[str, Any], given: MessageMapping) -> dict[str, Any]:
    """The advised flags that add to the user's. If the user places the readings elsewhere, only the keys' are left."""
    is_given = set(_set_flags(given))
    flags = {name: value for name, value in advised.items() if name not in is_given}
    if any(getattr(given, name) != advised.get(name) for name in is_given.intersection(_PLACES)):
        flags = {name: value for name, value in flags.items() if name in ("key_format", "stream")}
    if is_given.intersection(_NAMING):
        flags = {name: value for name, value in flags.items() if name not in _NAMING}
    if ignored := [name for name in flags.pop("ignore", ()) if name not in given.stream_from]:
        flags["ignore"] = tuple(ignored)
    return flags


def _by_sensor(decoded: DecodedMessages, admission: Admission) -> dict[str, dict[str, SensorSample]]:
    """Each stream's readings. A stream that has only nulls has no sensors."""
    parts: defaultdict[str, defaultdict[str, list[tuple[Ints, Floats]]]] = defaultdict(lambda: defaultdict(list))
    for run in decoded.runs:
        own, values = parts[run.stream], run.values.copy()
        blank(values, admission.settings_of(run.stream).missing)
        names = run.sensors or [*own, *(f"s{column}" for column in range(len(own), run.width))][: run.width]
        for column, name in enumerate(names):
            if run.columns is None:
                own[name].append((run.times, values[:, column]))
            else:
                own[name].append((run.times[run.columns == column], values[run.columns == column]))
    found = {stream: {name: _in_order(each) for name, each in own.items()} for stream, own in parts.items()}
    return {stream: {name: each for name, each in own.items() if len(each.times)} for stream, own in found.items()}


def _in_order(parts: list[tuple[Ints, Floats]]) -> SensorSample:
    times, values = np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])
    order = np.argsort(times, kind="stable")
    kept = order[(np.isfinite(values) | is_bad_quality(values))[order]]
    return SensorSample(times[kept], values[kept])


def _pace(trial: _Trial, given: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The settings to recommend, and notes on them. What the command line or a config file has set is left alone."""
    streams = {name: list(sensors.values()) for name, sensors in trial.streams.items() if sensors}
    decided = set(given).union(*map(trial.mapping.given_for, streams))
    recommended: dict[str, Any] = {}
    notes = []

    apart = [
        sensors
        for name, sensors in streams.items()
        if trial.admission.settings_of(name).interval or trial.mapping.quality_field or pacing.are_apart(sensors)
    ]
    uneven = apart or [sensors for sensors in streams.values() if pacing.are_irregular(sensors)]
    if uneven and "interval" not in decided:
        interval = pacing.interval_for([sensor for sensors in uneven for sensor in sensors])
        recommended["interval"] = SINGLE_READINGS_INTERVAL if interval is None else format_duration(interval)
        grid = trial.mapping.defaults.changed(**recommended)
        hold = pacing.hold_for([each for sensors in uneven for each in sensors], _hold_of(grid))
        if hold is not None and "hold" not in decided:
            grid = grid.changed(hold=format_duration(min(hold, pacing.MOST_HELD_INTERVALS * (grid.interval or 0))))
            recommended["hold"] = format_duration(_hold_of(grid))
        cause = "The sensors report one by one" if apart else "The rows come at uneven times"
        notes.append(
            f"{cause}, so --interval makes a row every {recommended['interval']}. A reading stands until the next, for "
            f"up to {format_duration(_hold_of(grid))}; if a sensor may rightly be silent for longer, give --hold."
        )

    by_name = defaultdict(list)
    for sensors in trial.streams.values():
        for name, each in sensors.items():
            by_name[name].append(each)
    sure, possible = pacing.counters_among(by_name, trial.declared_counters)
    if "counters" not in decided and sure:
        recommended["counters"] = tuple(sure)
        notes.append("A counter only rises, and so says little but that time passes. --counter stores its rate.")
    if "counters" not in decided and possible:
        notes.append(f"In this sample {', '.join(possible[:5])} only rose. For a meter's total, add --counter NAME.")
    return recommended, notes


def _hold_of(settings: Settings) -> int:
    return settings.held_intervals * (settings.interval or 0)


def _keys_gather_streams(messages: list[Message], trial: _Trial) -> bool:
    """Whether each stream that has an interval comes from one partition."""
    places = {(stream, messages[position].partition()) for position, stream, *_ in trial.decoded.claims()}
    counts = Counter(stream for stream, _ in places)
    return all(count == 1 or not trial.admission.settings_of(stream).interval for stream, count in counts.items())


def _describe_streams(trial: _Trial) -> list[InspectedStream]:
    n_sent: Counter[str] = Counter()
    for run in trial.decoded.runs:
        n_sent[run.stream] += run.n_rows
    found = []
    for name, sensors in sorted(trial.streams.items()):
        if sensors:
            settings, samples = trial.admission.settings_of(name), list(sensors.values())
            interval = settings.interval
            found.append(
                InspectedStream(
                    name,
                    pacing.count_rows(samples, interval, _hold_of(settings)) if interval else n_sent[name],
                    format_duration(interval) if interval else None,
                    np.datetime64(min(int(each.times[0]) for each in samples), "ns"),
                    np.datetime64(max(int(each.times[-1]) for each in samples), "ns"),
                    list(map(_describe_sensor, sensors, samples, settings.are_counters(list(sensors)))),
                )
            )
    return found


def _describe_sensor(name: str, sample: SensorSample, is_counter: bool) -> InspectedSensor:
    steps, values = sample.steps(), sample.values
    return InspectedSensor(
        name,
        len(values),
        int(np.isnan(values).sum()),
        float(np.median(steps)) / 1e9 if len(steps) else None,
        float(np.fmin.reduce(values)),
        float(np.fmax.reduce(values)),
        is_counter,
    )


def _skipped(advice: Advice, trial: _Trial) -> list[str]:
    flags = trial.mapping.as_flags().values()
    used = {path for value in flags for path in (value if isinstance(value, tuple) else [value])}
    used -= set(trial.mapping.ignore)
    stored = {name for sensors in trial.streams.values() for name in sensors}
    return [name for name in advice.unread if name not in used and name not in stored]


def _rejections(decoded: DecodedMessages) -> list[RejectedMessages]:
    """By cause, the commonest first. Causes that differ only in numbers or quoted text count as one."""
    alike: defaultdict[str, list[str]] = defaultdict(list)
    for error in decoded.errors.values():
        alike[re.sub(r"'[^']*'|\d+", "", str(error))].append(str(error))
    causes = sorted(alike.values(), key=len, reverse=True)
    return [RejectedMessages(len(each), each[-1]) for each in causes]

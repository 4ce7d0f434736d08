"""The answer of `zoomsvd inspect`."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...._ext.decode.decoder import DecodedMessages
from ....lengths import format_duration
from ..advice import pacing
from ..advice.pacing import SensorSample
from ..dead_letters.letters import kind_of_cause
from .recommending import hold_of
from .trial import Trial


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


def describe_streams(trial: Trial) -> list[InspectedStream]:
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
                    pacing.count_rows(samples, interval, hold_of(settings)) if interval else n_sent[name],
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


def describe_rejections(decoded: DecodedMessages) -> list[RejectedMessages]:
    """By cause, the commonest first. Causes that differ only in numbers or quoted text count as one."""
    alike: defaultdict[str, list[str]] = defaultdict(list)
    for error in decoded.errors.values():
        alike[kind_of_cause(str(error))].append(str(error))
    causes = sorted(alike.values(), key=len, reverse=True)
    return [RejectedMessages(len(each), each[-1]) for each in causes]

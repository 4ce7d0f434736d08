"""A sample, decoded as an ingester with an empty store would decode it."""

import time
from collections import defaultdict

import numpy as np
from confluent_kafka import Message

from ...._ext.decode.decoder import DecodedMessages
from ...._ext.kafka.batch import RecordBatch
from ....errors import TooLargeError
from ....factors.filling import blank
from ....limits import MAX_FUTURE_NANOSECONDS
from ....storage.readings import is_bad_quality
from ....types import Floats, Ints
from ..admission import Admission
from ..advice.pacing import SensorSample
from ..formats import Converter
from ..mapping import MessageMapping


class Trial:
    """`streams` has the readings of each sensor of each stream."""

    def __init__(self, messages: list[Message], mapping: MessageMapping) -> None:
        self.mapping, converter = mapping, Converter(mapping)
        horizon = time.time_ns() + MAX_FUTURE_NANOSECONDS
        self.admission = Admission(lambda name: None, 0, mapping, horizon, converter=converter)
        try:
            self.decoded = self.admission.decode(RecordBatch.of(messages))
        except MemoryError:
            raise TooLargeError("the sample takes too much memory once it is unpacked; give fewer --messages") from None
        self.streams = _by_sensor(self.decoded, self.admission)
        self.declared_counters = converter.counters


def _by_sensor(decoded: DecodedMessages, admission: Admission) -> dict[str, dict[str, SensorSample]]:
    """Each stream's readings. A stream that has only nulls has no sensors."""
    parts: defaultdict[str, defaultdict[str, list[tuple[Ints, Floats]]]] = defaultdict(lambda: defaultdict(list))
    for run in decoded.runs:
        own, values = parts[run.stream], run.values.copy()
        blank(values, admission.settings_of(run.stream).missing)
        # Values without names fill the stream's sensors in order, and then new ones.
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

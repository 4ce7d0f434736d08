"""Builds Kafka messages and decodes them, for the decoder's tests."""

import msgpack
import numpy as np
from confluent_kafka import Message

from zoomsvd_stream.consumers.ingest.decoding import decode_messages
from zoomsvd_stream.storage.readings import is_bad_quality
from zoomsvd_stream.times import LATEST

RECORD_TIME = 1_700_000_000_123


def message(value, key=None, *, topic="topic", partition=0, offset=0, timestamp=RECORD_TIME, **options):
    """A value that is bytes or None is sent as it is; any other is packed."""
    data = value if value is None or isinstance(value, bytes) else msgpack.packb(value, **options)
    return Message(topic=topic, partition=partition, offset=offset, key=key, value=data, timestamp=(1, timestamp))


def packed(array, dtype):
    array = np.asarray(array, dtype)
    return {"dtype": dtype, "shape": list(array.shape), "data": array.tobytes()}


def decode(*messages, unit=None, horizon=LATEST, **flags):
    return decode_messages(list(messages), lambda name: unit, horizon, **flags)


def readings_of(decoded):
    """(stream, time, sensor, value) for each value that is not a gap, in a fixed order. A bad quality is "bad"."""
    found = []
    for run in decoded.runs:
        times, columns, values = run.times, run.columns, run.values.ravel()
        if columns is None:
            times, columns = times.repeat(run.width), np.tile(np.arange(run.width), len(times))
        sensors = run.sensors or [f"s{column}" for column in range(run.width)]
        for time, column, value, is_bad in zip(times, columns, values, is_bad_quality(values), strict=True):
            if is_bad or not np.isnan(value):
                found.append((run.stream, int(time), sensors[column], "bad" if is_bad else float(value)))
    return sorted(found, key=repr)

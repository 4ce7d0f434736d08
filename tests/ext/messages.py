"""Builds Kafka messages and decodes them, for the decoder's tests."""

import msgpack
import numpy as np
from confluent_kafka import Message

from zoomsvd_stream.consumers.ingest.decoding import decode_messages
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

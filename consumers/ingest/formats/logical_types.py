"""Numbers that a schema marks as times or decimals, in Avro or Kafka Connect, as values that the decoder reads."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import partial

from msgpack import Timestamp

from ....errors import BadRowError

_SECOND, _MILLISECOND, _MICROSECOND = 10**9, 10**6, 10**3
_EPOCH = datetime(1970, 1, 1)
_MAX_DECIMAL_BYTES, _MAX_SCALE = 128, 300  # about what a float64 can hold


def decimal_value(unscaled: bytes, scale: int) -> float:
    """The nearest float to a big-endian signed integer over 10 to the `scale`.

    >>> decimal_value(b"\\x01\\x45", 2), decimal_value(b"\\xff", -3)
    (3.25, -1000.0)
    """
    if len(unscaled) > _MAX_DECIMAL_BYTES or abs(scale) > _MAX_SCALE:
        raise BadRowError(f"a decimal may have {_MAX_DECIMAL_BYTES} bytes and a scale of {_MAX_SCALE}, and no more")
    return float(f"{int.from_bytes(unscaled, signed=True)}e{-scale}")


@dataclass(frozen=True)
class Instant:
    """Turns a count since 1970 into a msgpack timestamp, whose unit the stream's `time_unit` cannot spoil."""

    unit: int  # in nanoseconds

    def __call__(self, count: int) -> Timestamp:
        return Timestamp(*divmod(count * self.unit, _SECOND))


def _local_time(unit: int, count: int) -> str:
    """Text without a zone, to which --timezone applies."""
    seconds, nanoseconds = divmod(count * unit, _SECOND)
    try:
        return f"{(_EPOCH + timedelta(seconds=seconds)).isoformat()}.{nanoseconds:09}"
    except OverflowError:  # databases write such times for "never", and it matters only if this is the row's time
        return "a time out of range"


def _day(count: int) -> str:
    ordinal = _EPOCH.toordinal() + count
    return date.fromordinal(ordinal).isoformat() if 1 <= ordinal <= date.max.toordinal() else "a day out of range"


def _time_of_day(unit: int, count: int) -> str:
    """Text, so that it does not become a sensor."""
    return _local_time(unit, count).partition("T")[2]


# By Avro's name for the logical type, or by the name of Connect's schema.
TIME_TYPES: dict[str, Callable[[int], Timestamp | str]] = {
    "timestamp-millis": Instant(_MILLISECOND),
    "timestamp-micros": Instant(_MICROSECOND),
    "timestamp-nanos": Instant(1),
    "local-timestamp-millis": partial(_local_time, _MILLISECOND),
    "local-timestamp-micros": partial(_local_time, _MICROSECOND),
    "local-timestamp-nanos": partial(_local_time, 1),
    "date": _day,
    "time-millis": partial(_time_of_day, _MILLISECOND),
    "time-micros": partial(_time_of_day, _MICROSECOND),
    "org.apache.kafka.connect.data.Timestamp": Instant(_MILLISECOND),
    "org.apache.kafka.connect.data.Date": _day,
    "org.apache.kafka.connect.data.Time": partial(_time_of_day, _MILLISECOND),
    "io.debezium.time.Timestamp": partial(_local_time, _MILLISECOND),
    "io.debezium.time.MicroTimestamp": partial(_local_time, _MICROSECOND),
    "io.debezium.time.NanoTimestamp": partial(_local_time, 1),
    "io.debezium.time.Date": _day,
    "io.debezium.time.Time": partial(_time_of_day, _MILLISECOND),
    "io.debezium.time.MicroTime": partial(_time_of_day, _MICROSECOND),
    "io.debezium.time.NanoTime": partial(_time_of_day, 1),
}
VARIABLE_DECIMAL = "io.debezium.data.VariableScaleDecimal"  # a record of `scale` and `value`

"""What the decoder needs from its caller, and the exception that it uses inside."""

from collections.abc import Callable, Mapping
from typing import NamedTuple


class DecoderContext(NamedTuple):
    max_message_bytes: int
    max_sensors: int
    time_units: Mapping[str, int]  # nanoseconds in each
    parse_time: Callable[[str], int]  # for text in an unusual form; raises ValueError
    format_time: Callable[[int], str]
    bad_row: type[Exception]
    too_large: type[Exception]


class Conversions(NamedTuple):
    """What the decoder reads in place of some records' own bytes. Each map is by position in the batch.

    `values` are msgpack or JSON, and are read with all the flags, as if the record had held them. None is a tombstone.

    `readings` are single readings whose format has already said what is what. Each is a msgpack list of
    [stream, time, {sensor: value}]. A stream of nil is the key or the topic, and a time of nil is the record's; any
    other time is in nanoseconds. A value is a number, a boolean, nil for no reading, or `BAD` for one of bad quality.
    Of the flags, only --stream, --stream-from with @key or @topic, and --ignore apply.

    `keys` are UTF-8 text, or None for no key. `errors` are for records that are rejected unread.
    """

    values: Mapping[int, bytes | None] = {}
    readings: Mapping[int, bytes] = {}
    keys: Mapping[int, bytes | None] = {}
    errors: Mapping[int, Exception] = {}


BAD = "bad"


class Refusal(Exception):
    """Refusal(cause, too_large) ends the decoding of one message. The caller sees `bad_row` or `too_large` instead."""

"""What the decoder needs from its caller, and the exception that it uses inside."""

from collections.abc import Callable, Mapping
from enum import IntEnum
from typing import NamedTuple, Protocol


class DecoderContext(NamedTuple):
    max_message_bytes: int
    max_sensors: int
    time_units: Mapping[str, int]  # nanoseconds in each
    parse_time: Callable[[str], int]  # for text in an unusual form; raises ValueError
    format_time: Callable[[int], str]
    bad_row: type[Exception]
    too_large: type[Exception]
    bad_quality: float  # the value that stands for a reading of bad quality


class LocalClock(Protocol):
    """The zone of times that name none. Both methods may raise ValueError, with a message for the user."""

    def is_local(self, text: str) -> bool:
        """Whether a time, in a form that `parse_time` reads, names no zone."""

    def offsets(self, minute: int) -> tuple[int, int]:
        """The nanoseconds ahead of UTC at a local minute since 1970, the first and last time that clocks show it."""


class Suspicion(IntEnum):
    """A reason why an accepted message may have been misread. row_groups.pxd has the same bits."""

    NAMED_VALUES = 1  # any map of them may be a form that needs flags
    SKIPPED_TEXT = 2
    SKIPPED_NUMBER = 4  # nested, in quotes, in a list, or beside the entries that the form reads
    UNTIMED = 8  # a row took its record's timestamp, though a map's entry or a list's first item may be a time
    MIXED_SERIES = 16  # one sensor gets values from Telegraf metrics of different names or tags, or from two devices
    BAD_QUALITY = 32
    NO_QUALITY = 64  # though --quality-field is given
    NAMED_BY_KEY = 128


class Conversions(NamedTuple):
    """What the decoder reads in place of some records' own bytes. Each map is by position in the batch.

    `values` are msgpack or JSON, and are read with all the flags, as if the record had held them. None is a tombstone.

    `readings` are single readings whose format has already said what is what. Each is a msgpack list of
    [stream, time, {sensor: value}]. A stream of nil is the key or the topic, and a time of nil is the record's; any
    other time is in nanoseconds. A value is a number, a boolean, nil for no reading, or `BAD` for one of bad quality.
    Other text stands for numbers that cannot be stored, which are then warned of.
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

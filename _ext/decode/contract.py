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


class Refusal(Exception):
    """Refusal(cause, too_large) ends the decoding of one message. The caller sees `bad_row` or `too_large` instead."""

"""The compiled message decoder, given this package's limits, error classes and rules for times."""

from functools import partial

from ..._ext.decode.contract import DecoderContext
from ..._ext.decode.decoder import DecodedMessages
from ...errors import BadRowError, TooLargeError
from ...lengths import TIME_UNITS
from ...limits import MAX_MESSAGE_BYTES, MAX_SENSORS
from ...times import format_time, to_nanoseconds

decode_messages = partial(
    DecodedMessages,
    DecoderContext(MAX_MESSAGE_BYTES, MAX_SENSORS, TIME_UNITS, to_nanoseconds, format_time, BadRowError, TooLargeError),
)

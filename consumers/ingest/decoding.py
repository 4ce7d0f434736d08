"""The compiled message decoder, given this package's limits, error classes and rules for times, and the flags."""

from functools import lru_cache, partial
from typing import Any

from ..._ext.decode.contract import Conversions, DecoderContext
from ..._ext.decode.decoder import DecodedMessages
from ..._ext.kafka.batch import RecordBatch
from ..._ext.updater.lookups import SettingsFinder, SettingsGuess
from ...errors import BadRowError, TooLargeError
from ...lengths import TIME_UNITS
from ...limits import MAX_MESSAGE_BYTES, MAX_SENSORS
from ...settings import Settings
from ...storage.readings import BAD_QUALITY
from ...times import format_time, to_nanoseconds
from .mapping import MessageMapping

_CONTEXT = DecoderContext(
    MAX_MESSAGE_BYTES, MAX_SENSORS, TIME_UNITS, to_nanoseconds, format_time, BadRowError, TooLargeError, BAD_QUALITY
)
_AS_GIVEN = (
    *("stream", "stream_from", "time_field", "records_from", "values_from"),
    *("sensor_from", "value_field", "quality_field", "good"),
)
_NOTHING_CONVERTED = Conversions()

decode_messages = partial(DecodedMessages, _CONTEXT)


def decode(
    messages: RecordBatch,
    mapping: MessageMapping,
    settings: "SettingsFinder[Settings] | SettingsGuess",
    horizon: int,
    conversions: Conversions = _NOTHING_CONVERTED,
) -> DecodedMessages:
    """Decode one topic's messages into runs, and an error for each message that cannot be read.

    `mapping` is that topic's. A time after `horizon`, in nanoseconds, is an error.
    """
    return decode_messages(
        messages,
        settings.time_unit,
        horizon,
        has_interval=settings.has_interval,
        conversions=conversions,
        **_keywords(mapping),
    )


@lru_cache(64)
def _keywords(mapping: MessageMapping) -> dict[str, Any]:
    keywords = {name: getattr(mapping, name) for name in _AS_GIVEN}
    # The decoder knows an entry by its name within the map of values, but a user may well give its whole path.
    homes = [f"{home}." for home in (mapping.values_from, "fields", "values") if home]
    inner = [pattern.removeprefix(home) for pattern in mapping.ignore for home in homes if pattern.startswith(home)]
    keywords["ignore"] = (*mapping.ignore, *inner)
    if mapping.timezone is not None:
        from .local_times import ZoneClock  # it loads pandas

        keywords["local_clock"] = ZoneClock(mapping.timezone)
    return keywords

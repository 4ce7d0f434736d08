"""Where messages' bytes become rows. Every ingester, on one machine or in a cluster, decodes through `decode`.

The compiled decoder, `DecodedMessages`, reads msgpack and JSON in the documented message forms. To add a format,
convert its messages to one of those forms here, before that call:

- Keep each message at its position in the batch: errors and dead letters go by position.
- Reject a message that cannot be converted with `DecodedMessages.reject_messages`; do not raise. Its dead letter holds
  the original bytes.
- Do not wait for the network. This runs inside a write transaction, and may run several times for one batch.
"""

import logging
from collections.abc import Callable

from ...._ext.decode.decoder import DecodedMessages
from ...._ext.kafka.batch import RecordBatch
from ..decoding import decode_messages
from ..mapping import DEFAULT_MAPPING, MessageMapping
from .converter import Converter, Schemas, explain, fetch_schemas
from .recognising import format_of

__all__ = ["DEFAULT_MAPPING", "Converter", "MessageMapping", "Schemas", "explain", "fetch_schemas", "format_of"]

_SKIPPING = "skipping fields that are not sensors, such as %.200r; if one tells devices apart, give --stream-from FIELD"
_MIXING = (
    "the stream %.200r gets Telegraf metrics that differ in name or tags, and takes their fields of one name as one "
    "sensor; to keep them apart, give --stream-from name, and --stream-from TAG for each such tag"
)
_UNTIMED = (
    "the stream %.200r gets maps without time, timestamp, ts or @timestamp, which take Kafka's timestamp; if another "
    "field holds their time, give --time-field FIELD"
)

log = logging.getLogger("zoomsvd")
_warned: set[str] = set()


def decode(
    messages: RecordBatch, mapping: MessageMapping, time_unit: Callable[[str], str | None], horizon: int
) -> DecodedMessages:
    """Decode one topic's messages into runs of rows, and an error for each message that cannot be read.

    `time_unit` gives a stream's unit for times that are bare numbers. A time after `horizon`, in nanoseconds, is an
    error.
    """
    return decode_messages(messages, time_unit, horizon, mapping.stream, mapping.stream_from, mapping.time_field)


def warn_of_misreadings(decoded: DecodedMessages) -> None:
    """Log what may have been misread in the messages that were accepted, with the flag that cures it."""
    warn_once(_SKIPPING, decoded.skipped_field)
    warn_once(_MIXING, decoded.mixed_stream)
    warn_once(_UNTIMED, decoded.untimed_stream)


def warn_once(text: str, example: str | None) -> None:
    """If there is an example, log `text % example`. Each text is logged once in the life of the process."""
    if example is not None and text not in _warned:
        _warned.add(text)
        log.warning(text, example)

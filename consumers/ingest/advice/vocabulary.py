"""What a field's name suggests. These are the words of the trade, and none belongs to one vendor's format."""

import re
from functools import lru_cache

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+|\d+")
_MOST_LETTERS = 100


@lru_cache(4096)
def _spelt_out(name: str) -> str:
    """A name as lower-case words with spaces between, whether it was in camelCase or in snake_case."""
    return " ".join(_WORD.findall(name[:_MOST_LETTERS])).lower()


class Words:
    """A kind of name. `name in words` says whether the whole name fits one of the expressions.

    >>> "SourceTimestamp" in TIME, "device_id" in DEVICE, "uptime" in TIME
    (True, True, False)
    """

    def __init__(self, *expressions: str) -> None:
        self._pattern = re.compile("|".join(expressions))

    def __contains__(self, name: str) -> bool:
        return self._pattern.fullmatch(_spelt_out(name)) is not None


_NAMING = "( ?(id|name|no|nr|number|key|code|path|eui|uid|uuid))?"

# The names under which the decoder finds a time by itself.
USUAL_TIMES = ("time", "timestamp", "ts", "@timestamp")

TIME = Words(
    r"(.* )?(time|\w*timestamp|ts|date|datetime|epoch|clock|stamp|zeit|zeitstempel|datum|fecha)( .*)?",
    "t|tm|dt|tst|when|at|utc|millis|(unix|epoch) ?(time|ms|millis)?|eventtime|.* (at|on)",
    "(last )?(created|updated|changed|seen)",
)
# A time at which a message was handled, which is second best to the time of its reading.
HANDLING = Words("(.* )?(server|received?|recv|ingest(ed|ion)?|enqueued?|processed|published|sent|gateway)( .*)?")
# The rest of a time whose whole seconds are in the entry beside it.
FRACTION = Words("(offset in )?(nanos?|nanosecs?|nanoseconds|nsecs?)")
VALUE = Words(
    "v|val|value|reading|measurement|measure|result|wert|messwert|valor|valeur|pv|data|payload",
    "(double|float|int|integer|long|num|numeric|number|bool|boolean) ?(value|val)",
    "(present|current|metric|tag|sensor|raw) ?(value|val)",
    "value (double|float|int|num|numeric|number)",
)
# Beside a tag's name, these are values too.
LESSER_VALUE = Words("state|min|max|avg|mean|sum|count|last|std|stddev|rms|peak")
TAG = Words(
    f"(tag|metric|point|data ?point|signal|ch|channel|param|parameter|variable|item|measurand|register){_NAMING}"
)
# These name a sensor if there is one value beside them, and otherwise a device.
LESSER_TAG = Words(
    f"(sensor|node|entity|property|attribute|field|measurement|quantity|series|display|browse|resource){_NAMING}",
    "name|n|id|key|k|path|address|topic|label|alias|type|kind|(sensor|reading|measurement) type",
)
DEVICE = Words(
    "(.* )?(dev|device|machine|asset|equipment|host|station|gateway|meter|turbine|pump|motor|inverter|vehicle|thing"
    f"|client|publisher|plc|robot|logger|instance|anlage|maschine){_NAMING}",
    "(sensor|node|unit|line|site|plant|source) ?(id|name)|id|serial( ?(no|number))?|sn|mac|imei",
)
# A number under such a name is no measurement. `pump` alone may be one, and `pump_id` is not.
IDENTIFIER = Words("(.* )?(id|uid|uuid|eui|serial|serial (no|number)|imei)", "(device|machine|sensor|item|node|tag)id")
NUMBERED_DEVICE = Words("device|machine|asset|station|(device|machine|asset|station|unit|line) (no|nr|number)")
QUALITY = Words("(opc |data |tag |value )?quality( ?(code|flag))?|qual|qualitaet")
LESSER_QUALITY = Words("q|qc|status( ?code)?|good|is good|valid|is valid|validity")
STATUS = Words("(.* )?status( ?code)?")
GOOD = Words("(good|ok|okay|valid|true|success|normal)( .*)?")
BAD = Words("(bad|uncertain|invalid|false|error|fault|failed|stale|not|questionable)( .*)?")
BOOKKEEPING = Words(
    "seq|seqno|(.* )?sequence( ?(no|nr|num|number))?|seq (no|nr|num)|(.* )?version|ver|fw|firmware|qos|crc|checksum",
    "(msg|message|frame|packet|f) (no|nr|num|number|count|counter|cnt|port)|data ?type|partition|lsn",
)
# Text that describes a reading, and tells no two devices apart.
DESCRIPTION = Words("(.* )?(units?|uom|u|description|desc|comment|message|msg|text|state|status|mode|op|data ?type)")
PAYLOAD = Words(
    "(decoded |sensor )?(payload|data|values?|readings?|fields|telemetry|measurements?|measures|metrics|sensors)",
    "after|body|object|decoded|reported|samples|signals|points|records|items|messages|events|observations",
)
# A map that is about the message, or about an earlier state.
ENVELOPE = Words(
    "(.* )?(meta|metadata|meta data|headers?|info|ids|version|settings|config)",
    "before|previous|old|desired|source|schema|transaction|labels|context|agent",
)

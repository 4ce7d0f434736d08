"""The flags and the config file, as the ingester uses them: where readings are, and what settings new streams get."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

from ...errors import BadRequestError
from ...limits import MAX_NAME_BYTES
from ...patterns import matches
from ...settings import Settings, one_of

KEY_FORMATS = ("text", "int", "connect")
SINGLE_READINGS_INTERVAL = "1s"
# The flags that may repeat, and how often.
_REPEATS = {"stream_from": 30, "sensor_from": 30, "good": 256, "ignore": 256}
# The flags that say where in a message its readings are.
PLACING_FLAGS = ("records_from", "values_from", "sensor_from", "value_field")
_OF_THE_RECORD = ("@key", "@topic")

# Names and values, as a user gave them. They are pairs and not a dict, so that a mapping cannot change.
Given = tuple[tuple[str, Any], ...]


@dataclass(frozen=True)
class MessageMapping:
    """How messages map to streams and readings. Most fields are the flags of docs/mapping.md, by the same names.

    >>> mapping = MessageMapping(time_field="at", topics=(("tags", (("sensor_from", ("tag",)),)),))
    >>> mapping.for_topic("tags").sensor_from, mapping.for_topic("tags").time_field, mapping.for_topic("b").sensor_from
    (('tag',), 'at', ())
    """

    defaults: Settings = field(default_factory=Settings)  # for the streams that messages create
    stream: str | None = None  # if given, every row goes to this stream
    stream_from: tuple[str, ...] = ()
    time_field: str | None = None
    records_from: str | None = None
    values_from: str | None = None
    sensor_from: tuple[str, ...] = ()
    value_field: str | None = None
    quality_field: str | None = None
    good: tuple[str, ...] = ()  # as typed: "192" fits both the number and the text
    timezone: str | None = None
    ignore: tuple[str, ...] = ()
    key_format: str = "text"
    schema_registry: str | None = field(default=None, repr=False)  # it may hold a password
    topics: tuple[tuple[str, Given], ...] = field(default=(), repr=False)  # for a topic, the fields above that differ
    streams: tuple[tuple[str, Given], ...] = ()  # patterns of streams' names, each with settings that replace defaults

    @property
    def locates_readings(self) -> bool:
        """Whether the user has said which entries hold the readings. The others are then left out on purpose."""
        return bool(self.values_from or self.value_field)

    @property
    def has_single_readings(self) -> bool:
        """Whether these flags make single readings of the messages, and not rows."""
        return bool(self.sensor_from or (self.values_from and self.value_field))

    def check(self) -> None:
        """Refuse flags that do not go together."""
        if self.stream is not None and self.stream_from:
            raise BadRequestError("give either --stream or --stream-from")
        if bool(self.quality_field) != bool(self.good):
            raise BadRequestError("give --quality-field and --good together, as no quality is good everywhere")
        if self.values_from and self.value_field == ".":
            raise BadRequestError("with --values-from, --value-field is a path within each reading, so it cannot be .")
        for name in ("records_from", "values_from", "value_field", "quality_field"):
            if getattr(self, name) in _OF_THE_RECORD:
                raise BadRequestError(f"{_typed(name)} needs a path in the message, not {getattr(self, name)}")

    def check_settings(self) -> None:
        """Refuse a pattern's settings if they do not go with those that wider patterns and the defaults add."""
        for pattern, _ in self.streams:
            self.settings_for(pattern)

    def for_topic(self, topic: str) -> "MessageMapping":
        """The mapping for one topic's messages."""
        own = dict(self.topics).get(topic)
        return self if own is None else replace(self, **dict(own), topics=())

    def given_for(self, stream: str) -> dict[str, Any]:
        """The settings that `streams` gives this stream. For each setting, the first pattern that has it wins."""
        fitting = [given for pattern, given in self.streams if matches(pattern, stream)]
        return {name: value for given in reversed(fitting) for name, value in given}

    def settings_for(self, stream: str, *, single_readings: bool = False) -> Settings:
        """The settings of a new stream. Single readings make no rows by themselves, so they get an interval."""
        given = self.given_for(stream)
        if single_readings and self.defaults.interval is None:
            given.setdefault("interval", SINGLE_READINGS_INTERVAL)
        return self.defaults.changed(**given) if given else self.defaults

    def as_flags(self) -> dict[str, Any]:
        """The fields that say how messages are read, in a form that a request can carry."""
        return {
            each.name: getattr(self, each.name) for each in fields(self) if each.name not in ("defaults", "streams")
        }

    @classmethod
    def from_flags(cls, defaults: Settings, flags: dict[str, Any]) -> "MessageMapping":
        """The reverse of `as_flags`."""
        return cls(defaults, **{name: frozen(value) for name, value in flags.items()})


DEFAULT_MAPPING = MessageMapping()
FLAGS = tuple(name for name in DEFAULT_MAPPING.as_flags() if name != "topics")


def checked_flag(name: str, given: object) -> Any:
    """One flag's value as its field holds it, from the command line or a config file."""
    values = list(given) if isinstance(given, list | tuple) else [given]
    if name not in _REPEATS and values != [given]:
        raise BadRequestError(f"{_typed(name)} takes one value, not a list")
    if len(values) > _REPEATS.get(name, 1):
        raise BadRequestError(f"{_typed(name)} may have {_REPEATS[name]} values, not {len(values):,}")
    texts = tuple(_checked_text(name, value) for value in values)
    return texts if name in _REPEATS else texts[0]


def _checked_text(name: str, value: object) -> str:
    if name == "good" and isinstance(value, int | float):
        return str(value).lower()
    if not isinstance(value, str):
        raise BadRequestError(f"{_typed(name)} takes text in quotes, not {value!r:.60}")
    encoded = value.encode(errors="replace")
    if not (value or name == "good") or "\0" in value or encoded.decode() != value:
        raise BadRequestError(f"{_typed(name)} must be UTF-8 text, and not empty")
    if len(encoded) > MAX_NAME_BYTES and name not in ("stream", "schema_registry"):
        raise BadRequestError(f"{_typed(name)} may have {MAX_NAME_BYTES:,} bytes, not {len(encoded):,}")
    if name == "key_format":
        one_of(_typed(name), value, KEY_FORMATS)
    return value


def _typed(name: str) -> str:
    """A field's flag, as it is typed."""
    return f"--{name.replace('_', '-')}"


def frozen(value: Any) -> Any:
    """The value with tuples for its lists, and with pairs for its maps."""
    if isinstance(value, dict):
        value = list(value.items())
    return tuple(map(frozen, value)) if isinstance(value, list | tuple) else value

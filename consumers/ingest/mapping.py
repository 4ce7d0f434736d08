"""The flags and the config file, as the ingester uses them: where readings are, and what settings new streams get."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

from ...patterns import matches
from ...settings import Settings

KEY_FORMATS = ("text", "int", "connect")
SINGLE_READINGS_INTERVAL = "1s"

# Names and values, as a user gave them. They are pairs and not a dict, so that a mapping cannot change.
Given = tuple[tuple[str, Any], ...]


@dataclass(frozen=True)
class MessageMapping:
    """How messages map to streams and readings. Most fields are the flags of docs/messages.md, by the same names.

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
    schema_registry: str | None = None
    topics: tuple[tuple[str, Given], ...] = ()  # for a topic, the fields above that differ
    streams: tuple[tuple[str, Given], ...] = ()  # patterns of streams' names, each with settings that replace defaults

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


def frozen(value: Any) -> Any:
    """The value with tuples for its lists, and with pairs for its maps."""
    if isinstance(value, dict):
        value = list(value.items())
    return tuple(map(frozen, value)) if isinstance(value, list | tuple) else value

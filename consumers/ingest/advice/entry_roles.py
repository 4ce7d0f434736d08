"""The part that each entry of a topic's records plays, and the flags that follow from that."""

from dataclasses import dataclass, field
from typing import Any

from . import vocabulary as words
from .entries import (
    EACH,
    Entry,
    Path,
    Record,
    dotted,
)
from .qualities import good_values

_OF_THE_FORMS = ("stream", "sensors", "times", "rows", "values")  # entries that the decoder knows by their names


@dataclass
class Roles:
    """The records that the messages hold, and the part that each of their entries plays."""

    records: list[Record]
    keys: list[bytes | None]  # of each record's message
    entries: dict[Path, Entry]
    form: str = "a row of sensors"
    is_sample: bool = False  # or else too few messages to tell how values vary
    records_from: Path = ()
    values_from: Path | None = None
    readings: list[Entry] = field(default_factory=list)
    sensor_from: list[str] = field(default_factory=list)
    tag: Entry | None = None  # the first of `sensor_from`, unless that is the key
    value: Path | None = None
    quality: Entry | None = None
    time: Entry | None = None
    time_field: str | None = None
    is_metric: bool = False  # in Telegraf's form, whose name and tags are known to be labels
    not_sensors: list[str] = field(default_factory=list)  # numbers that would be stored, and should not
    notes: list[str] = field(default_factory=list)

    @property
    def flags(self) -> dict[str, Any]:
        flags = {
            "records_from": dotted(self.records_from) if self.records_from else None,
            "values_from": None if self.values_from is None else dotted(self.values_from),
            "sensor_from": tuple(self.sensor_from),
            "value_field": None if self.value is None else dotted(self.value),
            "time_field": self.time_field,
            "quality_field": self.quality and dotted(self.quality.path),
            "good": self.quality and good_values(self.quality, len(self.records), self.is_sample),
        }
        return {name: value for name, value in flags.items() if value}

    def numeric_ids(self) -> list[str]:
        """The ids of devices that would be stored as if they were sensors."""
        stored = (entry for entry in self.entries.values() if dotted(entry.path) in self.not_sensors)
        return [
            dotted(entry.path) for entry in stored if entry.is_id and not entry.is_quoted and entry.name in words.DEVICE
        ]

    def unread(self) -> tuple[str, ...]:
        """The entries that are no readings, and none of the message form's own."""
        used = {each.path for each in [*self.readings, self.time, self.quality, self.tag] if each}
        known = ("stream", "name", "tags") if self.is_metric else _OF_THE_FORMS
        unused = (path for path in self.entries if path not in used and path[0] not in known)
        return tuple(map(dotted, unused))

    def labels(self) -> list[Entry]:
        """The entries that could name a stream or a sensor, and have no other part yet."""
        return [
            entry
            for entry in self.entries.values()
            if (entry.is_label or (self.is_metric and entry.is_under(["tags"])))
            and EACH not in entry.path
            and entry is not self.quality
            and entry.path != self.value
            and dotted(entry.path) not in self.sensor_from
        ]

"""What an ingester is told about the messages that it reads."""

from dataclasses import dataclass, field

from ...settings import Settings


@dataclass(frozen=True)
class MessageMapping:
    defaults: Settings = field(default_factory=Settings)  # of the streams that it creates
    stream: str | None = None  # takes all rows
    stream_from: tuple[str, ...] = ()  # the fields or tags whose values make a stream's name
    time_field: str | None = None


DEFAULT_MAPPING = MessageMapping()

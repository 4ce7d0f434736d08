"""The flags that say how a topic's messages are read, and their merging with a config file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ..consumers.ingest.mapping import KEY_FORMATS, MessageMapping, frozen
from ..errors import BadRequestError
from ..settings import Settings
from . import options
from .config import config_option, flag_value, read_config
from .options import setting

_NAMING_STREAMS = {"stream", "stream_from"}


def _mapping(settings: dict[str, Any], config_path: Path | None, **flags: Any) -> tuple[MessageMapping, dict[str, Any]]:
    """The command line overrides the file, for every topic and every stream."""
    config = read_config(config_path)
    given = {name: flag_value(name, value) for name, value in options.given(**flags).items()}
    overridden = given.keys() | (_NAMING_STREAMS if given.keys() & _NAMING_STREAMS else set())
    topics = {
        topic: {name: value for name, value in own.items() if name not in overridden}
        for topic, own in config.topics.items()
    }
    # The first pattern wins. Of the settings given, only `--interval none` is not plain from the defaults themselves.
    first = (("*", frozen(settings)),) if settings and (config.streams or settings.get("interval") == "none") else ()
    mapping = MessageMapping(Settings.checked(**settings), **given, topics=frozen(topics))
    mapping = replace(mapping, streams=first + config.patterns())
    for topic in topics or [None]:
        try:
            (mapping if topic is None else mapping.for_topic(topic)).check()
        except BadRequestError as error:
            if topic is None:
                raise click.UsageError(str(error)[:1].upper() + str(error)[1:]) from None
            raise BadRequestError(f'{config_path}: [topics."{topic}"]: {error}') from None
    mapping.check_settings()
    return mapping, settings


def _path(usage: str, help: str, **attributes: Any) -> options.Decorator:
    return setting(usage, help, type=options.name, **attributes)


# The command gets `reading`: a MessageMapping, and the settings that the command line gave.
reading_options = options.group(
    "reading",
    _mapping,
    config_path=config_option,
    stream=setting("--stream NAME", "Put all rows in this stream, whichever one a message names.", type=options.name),
    stream_from=_path(
        "--stream-from PATH",
        "Name streams after this entry; several are joined. A PATH is dotted, as tags.name, or is @key or @topic.",
        multiple=True,
    ),
    time_field=_path("--time-field PATH", "The entry with the time, if not time, timestamp, ts or @timestamp."),
    timezone=setting("--timezone ZONE", "The zone of times that name none, as Europe/Berlin.  [default: UTC]"),
    records_from=_path("--records-from PATH", "A map in the message, or a list of them, each read as a message."),
    values_from=_path("--values-from PATH", "The map that holds the readings; . is the whole message."),
    sensor_from=_path("--sensor-from PATH", "Name sensors after this entry; several are joined.", multiple=True),
    value_field=_path("--value-field PATH", "Where a single reading is."),
    quality_field=_path("--quality-field PATH", "Where a reading's quality is. Any but a --good one makes it a gap."),
    good=setting("--good VALUE", "A good quality, as 192, Good or true; may repeat.", multiple=True),
    ignore=_path(
        "--ignore PATTERN", "Entries or tags that are not sensors, as seq or 'meta.*'; may repeat.", multiple=True
    ),
    key_format=setting("--key-format", "How a record's key is read.  [default: text]", type=click.Choice(KEY_FORMATS)),
    schema_registry=setting("--schema-registry URL", "Where Confluent's framing finds its schemas."),
    settings=options.stream_settings,
)


def topics_to_read(topics: tuple[str, ...], mapping: MessageMapping) -> tuple[str, ...]:
    """Those that -t names, or else those of the config file."""
    configured = tuple(dict(mapping.topics))
    if not topics and not configured:
        raise click.UsageError("Missing option '-t' / '--topic'.")
    for topic in topics if configured else ():
        if topic not in configured:
            mapping.check()
            click.echo(f'Note: the config file has no [topics."{topic}"], only {", ".join(configured)}.', err=True)
    return topics or configured

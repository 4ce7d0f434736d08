"""The inspect command."""

import logging
import re
import shlex
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ...consumers.runtime.logs import set_up_log
from ...errors import BadRequestError, EmptyRangeError
from .. import options
from ..config import config_text
from ..mapping_options import reading_options
from ..output.terminal import show_json

if TYPE_CHECKING:
    from ...consumers.ingest.inspection import Inspection
    from ...consumers.ingest.mapping import MessageMapping
    from ...kafka.connection import Connection


@click.command()
@options.kafka()
@options.setting("-t --topic TOPIC", "The topic to look at.", required=True)
@options.option(
    "--messages COUNT", "How many to read.", "count", type=click.IntRange(1, 200_000), default=5000, show_default=True
)
@options.option("--write FILE", "Save the recommended flags as a new file, for 'serve --config'.", "path", type=Path)
@reading_options
@options.timeout
@options.as_json
def inspect(
    connection: "Connection",
    topic: str,
    count: int,
    path: Path | None,
    reading: tuple["MessageMapping", dict[str, Any]],
    timeout: float,
    as_json: bool,
) -> None:
    """Look at a topic, and say which flags would read it.

    It reads a sample from every partition, and shows the streams, sensors and rows that those flags would make of it.
    It stores nothing, and changes nothing in Kafka. Flags that you give are kept, and it adds to them.

    \b
    Example:
      zoomsvd inspect -b localhost:9092 -t sensors
      zoomsvd inspect -b localhost:9092 -t sensors --interval 10s --write plant.toml
    """
    from ...consumers.ingest.inspection import inspect_sample
    from ...kafka.topic_sample import sample_topic
    from ..output import render, sample_report

    if path is not None and path.exists():
        raise BadRequestError(f"{str(path)!r} exists, and may hold your own changes; remove it, or name another file")
    set_up_log(level=logging.ERROR)  # what an ingester would log is in the report, and once
    sample = sample_topic(connection, topic, count, timeout)
    if not sample.messages:
        cause = "gave no message in time; try a longer --timeout" if sample.is_cut_short else "has no messages yet"
        raise EmptyRangeError(f"the topic {topic} {cause}")
    found = _without_login(inspect_sample(sample, *reading))
    is_readable = bool(found.streams) and found.needs is None
    config, command = (_config(found, reading[0]), _command(found, connection, path)) if is_readable else (None, None)
    if path is not None and config is not None:
        path.write_text(config, encoding="utf-8")
    if as_json:
        show_json({**vars(found), "config": config, "command": command})
    else:
        render.show(*sample_report.lay_out_sample(found))
        if command is not None:
            sample_report.show_command(command, path)
    if path is not None and config is None:
        raise BadRequestError(f"{str(path)!r} was not written, as no flags were found that read the sample")


def _without_login(found: "Inspection") -> "Inspection":
    """A password in the registry's URL must reach neither the screen nor the file."""
    url = found.flags.get("schema_registry", "")
    if (bare := re.sub(r"(?<=//).*@", "", url)) == url:
        return found
    note = "The registry's login is left out here. Give it to 'serve' as ZOOMSVD_REGISTRY_LOGIN=user:password."
    return replace(found, flags=found.flags | {"schema_registry": bare}, notes=[*found.notes, note])


def _config(found: "Inspection", mapping: "MessageMapping") -> str:
    """The patterns of a --config file are kept, and come first: the first pattern that has a setting wins."""
    streams = {pattern: mapping.given_for(pattern) for pattern, _ in mapping.streams}
    streams["*"] = streams.pop("*", {}) | found.settings
    for settings in streams.values():
        if isinstance(settings.get("tolerance"), tuple):
            settings["tolerance"] = dict(settings["tolerance"])
    return config_text({found.topic: found.flags}, {pattern: each for pattern, each in streams.items() if each})


def _command(found: "Inspection", connection: "Connection", path: Path | None) -> str:
    """The command that stores the topic. It names no -X property, since one may be a password."""
    from ...consumers.ingest.advice import as_typed

    settings = {"counter" if name == "counters" else name: value for name, value in found.settings.items()}
    if "tolerance" in settings:
        settings["tolerance"] = [f"{pattern}={value}" for pattern, value in settings["tolerance"]]
    given = click.get_current_context().params
    flags = {"config": path} if path else options.given(config=given["config_path"]) | found.flags | settings
    words = ["zoomsvd", "serve", "-b", connection.brokers, "-t", found.topic]
    words += ["-F", str(given["properties_file"])] if given["properties_file"] else []
    return f"{shlex.join(words)} {as_typed({'store': 'plant.zsvd'} | flags)}"

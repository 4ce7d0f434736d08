"""--config for the commands that load files: `[files]` stands for flags, and `[streams."PATTERN"]` has settings."""

import json
import tomllib
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import click

from ..errors import BadRequestError
from ..patterns import matches
from ..settings import Settings
from .options import option

# These say where the rows go, or what to do, and not how to read a file.
_NOT_ABOUT_FILES = {"config", "store_path", "brokers", "properties", "properties_file", "dry_run", "as_json", "help"}


@dataclass(frozen=True)
class FileConfig:
    streams: dict[str, dict[str, Any]] = field(default_factory=dict)

    def settings(self, stream: str) -> dict[str, Any]:
        """Those of the first pattern that the name matches."""
        return next((settings for pattern, settings in self.streams.items() if matches(pattern, stream)), {})


def _load(context: click.Context, _: click.Parameter, path: Path | None) -> FileConfig:
    """Make the flags in `[files]` the command's defaults, so that the command line wins and click checks both."""
    if path is None:
        return FileConfig()
    try:
        content = path.read_bytes()
        document = tomllib.loads(content.decode(json.detect_encoding(content)))
    except (OSError, ValueError) as error:
        raise BadRequestError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if unknown := document.keys() - {"files", "streams", "topics"}:
        raise BadRequestError(f"{path}: {min(unknown)!r:.60} must stand below a line [files]")
    context.default_map = _as_defaults(document.get("files", {}), context.command, f"{path}, [files]")
    streams = document.get("streams", {})
    for pattern, settings in streams.items():
        if unknown := set(settings) - {one.name for one in fields(Settings)}:
            raise BadRequestError(f"{path}, [streams.{pattern!r:.60}]: {min(unknown)!r:.60} is no setting")
    return FileConfig(streams)


def _as_defaults(table: Any, command: click.Command, place: str) -> dict[str, Any]:
    """A table's entries by the names of the command's parameters, and as text, as if they had been typed."""
    known = {
        flag.removeprefix("--"): parameter
        for parameter in command.params
        if isinstance(parameter, click.Option) and parameter.name not in _NOT_ABOUT_FILES
        for flag in parameter.opts
    }
    if not isinstance(table, dict):
        raise BadRequestError(f"{place}: need a table of flags")
    defaults: dict[str, Any] = {}
    for key, value in table.items():
        if not (parameter := known.get(key.replace("_", "-"))):
            raise BadRequestError(f"{place}: {command.name} has no flag --{key:.60}")
        values = value if isinstance(value, list) else [value]
        if any(isinstance(one, dict | list) for one in values) or (len(values) != 1 and not parameter.multiple):
            raise BadRequestError(
                f"{place}: {key} takes {'a list' if parameter.multiple else 'one value'}, as its flag"
            )
        defaults[str(parameter.name)] = list(map(str, values)) if parameter.multiple else str(values[0])
    return defaults


config_option = option(
    "--config FILE",
    "A TOML file of these flags, as --dry-run prints it, and of streams' settings.",
    type=Path,
    is_eager=True,
    callback=_load,
)

"""--config for the commands that load files: `[files]` stands for flags, and `[streams."PATTERN"]` has settings."""

from pathlib import Path
from typing import Any

import click

from ..errors import BadRequestError
from .config import Config, read_config
from .options import option

# These say where the rows go, or what to do, and not how to read a file.
_NOT_ABOUT_FILES = {"config", "store_path", "brokers", "properties", "properties_file", "dry_run", "as_json", "help"}


def _load(context: click.Context, _: click.Parameter, path: Path | None) -> Config:
    """Make the flags in `[files]` the command's defaults, so that the command line wins and click checks both."""
    config = read_config(path)
    context.default_map = _as_defaults(config.files, context.command, f"{path}: [files]")
    return config


def _as_defaults(table: dict[str, Any], command: click.Command, place: str) -> dict[str, Any]:
    """A table's entries by the names of the command's parameters, and as text, as if they had been typed."""
    known = {
        flag.removeprefix("--"): parameter
        for parameter in command.params
        if isinstance(parameter, click.Option) and parameter.name not in _NOT_ABOUT_FILES
        for flag in parameter.opts
    }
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


file_config = option(
    "--config FILE",
    "A TOML file of these flags, as --dry-run prints it, and of streams' settings.",
    type=Path,
    is_eager=True,
    callback=_load,
)

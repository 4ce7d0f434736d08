"""The file that --config names: TOML, with flags under [topics."NAME"] and settings under [streams."PATTERN"]."""

import difflib
import json
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ..consumers.ingest.mapping import FLAGS, Given, MessageMapping, checked_flag, frozen
from ..errors import BadRequestError
from ..settings import Settings
from . import options

_MAX_CHARACTERS = 2**20
_SECTIONS = ("topics", "streams", "files")
_SETTINGS = tuple(Settings().as_given())
_OTHER_SPELLINGS = {"counter": "counters"}  # the flag names one, and the setting lists them


class Config(NamedTuple):
    """What a config file says. Names are those of Python: `sensor_from`, `block_size`."""

    topics: dict[str, dict[str, Any]]  # fields of a MessageMapping, by topic
    streams: dict[str, dict[str, Any]]  # settings, by pattern, in the file's order
    files: dict[str, Any]  # for `import`, which checks them

    def patterns(self) -> tuple[tuple[str, Given], ...]:
        """`streams`, as a MessageMapping holds them."""
        return tuple((pattern, frozen(settings)) for pattern, settings in self.streams.items())

    def settings_for(self, stream: str) -> dict[str, Any]:
        """The settings that the file gives one stream. For each, the first pattern that has it wins."""
        return MessageMapping(streams=self.patterns()).given_for(stream)


NO_CONFIG = Config({}, {}, {})

config_option = options.setting(
    "--config FILE",
    'A TOML file with flags under [topics."NAME"], and settings under [streams."PATTERN"].',
    "config_path",
    type=Path,
)


def read_config(path: Path | None) -> Config:
    """Raises BadRequestError, which names the file and the place, for anything that is not understood."""
    if path is None:
        return NO_CONFIG
    with _within(str(path)):
        document = _load(path)
        for section, content in document.items():
            if section not in _SECTIONS:
                raise BadRequestError(_unknown_section(section))
            if not isinstance(content, dict):
                raise BadRequestError(f"{section} must be a table, with single brackets")
        return Config(
            {name: _topic(name, table) for name, table in document.get("topics", {}).items()},
            {pattern: _stream(pattern, table) for pattern, table in document.get("streams", {}).items()},
            document.get("files", {}),
        )


def flag_value(name: str, given: object) -> Any:
    """`checked_flag`, and the checks that need modules which --help must not load."""
    value = checked_flag(name, given)
    if name == "timezone":
        from ..files.time.zones import given_zone

        given_zone(value)
    elif name == "schema_registry":
        from ..consumers.ingest.formats.registry import check_url

        check_url(value)
    return value


def config_text(topics: Mapping[str, Mapping[str, Any]], streams: Mapping[str, Mapping[str, Any]]) -> str:
    """The TOML that `read_config` reads as these.

    >>> print(config_text({"plant.tags": {"sensor_from": ("tag",)}}, {"*": {"interval": "1s"}}), end="")
    [topics."plant.tags"]
    sensor-from = ["tag"]
    <BLANKLINE>
    [streams."*"]
    interval = "1s"
    """
    tables = [
        f"[{section}.{_as_toml(name)}]\n"
        + "".join(f"{key.replace('_', '-')} = {_as_toml(value)}\n" for key, value in table.items() if value is not None)
        for section, named in (("topics", topics), ("streams", streams))
        for name, table in named.items()
    ]
    return "\n".join(tables)


def _as_toml(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_as_toml(key)} = {_as_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_as_toml, value)) + "]"
    # TOML's strings, numbers and booleans are JSON's, except that DEL must be escaped too.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except BadRequestError as error:
        raise BadRequestError(f"{place}: {error}") from None


def _load(path: Path) -> dict[str, Any]:
    try:
        with path.open(encoding="utf-8-sig") as file:
            text = file.read(_MAX_CHARACTERS + 1)
    except OSError as error:
        raise BadRequestError(f"cannot read the config file: {error.strerror}") from None
    except UnicodeDecodeError:
        raise BadRequestError("the file is not UTF-8 text; save it again with the encoding UTF-8") from None
    if len(text) > _MAX_CHARACTERS:
        raise BadRequestError(f"a config file may have {_MAX_CHARACTERS:,} characters")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise BadRequestError("the file is nested too deeply") from None
    except ValueError as error:
        hint = 'text, topics and patterns go in straight quotes, as in [streams."pump-*"] and interval = "1s"'
        raise BadRequestError(f"the file is not valid TOML: {error}; {hint}") from None


def _unknown_section(name: str) -> str:
    if _python_name(name) in FLAGS:
        return f'{name} belongs under a line such as [topics."NAME"]'
    if _python_name(name) in _SETTINGS:
        return f'{name} belongs under a line such as [streams."*"]'
    return _unknown(name, _SECTIONS)


def _unknown(name: str, known: Collection[str]) -> str:
    typed = [each.replace("_", "-") for each in known]
    close = difflib.get_close_matches(name[:100].lower(), typed, 1)
    return f"{name!r:.60} is not known; " + (f"is it {close[0]}?" if close else f"there are {', '.join(typed)}")


def _python_name(key: str) -> str:
    name = key.removeprefix("--").replace("-", "_")
    return _OTHER_SPELLINGS.get(name, name)


def _entries(section: str, table: object, known: Collection[str], others: Collection[str], their_place: str) -> Given:
    """A table's entries, under their Python names. `others` are the names that belong in the other section."""
    if not isinstance(table, dict):
        raise BadRequestError(f'need a table, under a line such as [{section}."NAME"]')
    found: dict[str, Any] = {}
    for key, value in table.items():
        name = _python_name(key)
        if name in others:
            raise BadRequestError(f"{key} belongs under a line such as {their_place}")
        if name not in known and isinstance(value, dict):
            raise BadRequestError(f'{key!r:.60} is not known; a name with dots needs quotes, as in [{section}."a.b"]')
        if name not in known:
            raise BadRequestError(_unknown(key, known))
        if name in found:
            raise BadRequestError(f"{key} is given twice")
        found[name] = value
    return tuple(found.items())


def _topic(topic: str, table: object) -> dict[str, Any]:
    with _within(f"[topics.{_as_toml(topic[:250])}]"):
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", topic):
            raise BadRequestError("a topic's name has only letters, digits, dots, hyphens and underscores")
        entries = _entries("topics", table, FLAGS, _SETTINGS, '[streams."*"]')
        return {name: flag_value(name, value) for name, value in entries}


def _stream(pattern: str, table: object) -> dict[str, Any]:
    with _within(f"[streams.{_as_toml(pattern[:250])}]"):
        if not pattern:
            raise BadRequestError('a pattern must not be empty; "*" fits every stream')
        settings = dict(_entries("streams", table, _SETTINGS, FLAGS, '[topics."NAME"]'))
        if "tolerance" in settings:
            settings["tolerance"] = _tolerance(settings["tolerance"])
        Settings.checked(**settings)
        return settings


def _tolerance(given: Any) -> Any:
    """A number or a table, as in Python; or "PATTERN=VALUE", or a list of those, as the flag takes them."""
    listed = [given] if isinstance(given, str) else given
    if not isinstance(listed, list) or not all(isinstance(each, str) for each in listed):
        return given
    try:
        return [options.tolerance(each) for each in listed]
    except ValueError as error:
        raise BadRequestError(f"tolerance: {error}") from None

"""Options that commands share. A group of options reaches its command as the one object that they describe."""

import math
import os
import re
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import click
from click.core import ParameterSource

from ..lengths import duration
from ..settings import NORMALIZATIONS, TIME_UNITS, Settings

if TYPE_CHECKING:
    from ..kafka.client import Client
    from ..kafka.connection import Connection
    from ..store import Store

Source: TypeAlias = "AbstractContextManager[Store | Client]"
Command: TypeAlias = Callable[..., None]
Decorator: TypeAlias = Callable[[Command], Command]


def group(name: str, build: Callable[..., object], **options: Decorator) -> Decorator:
    """Add `options` to a command, which gets what `build` makes of their values as its argument `name`."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(**values: Any) -> None:
            built = build(**{key: values.pop(key) for key in options})
            command(**values, **{name: built})

        decorated: Command = run
        for option in reversed(options.values()):
            decorated = option(decorated)
        return decorated

    return decorate


class _Setting(click.Option):
    def value_from_envvar(self, ctx: click.Context) -> Any:
        text = self.resolve_envvar_value(ctx)
        return [item.strip() for item in text.split(",") if item.strip()] if text and self.multiple else text


def setting(*names: str, **attributes: Any) -> Decorator:
    """An option that may also come from the environment: --block-size from ZOOMSVD_BLOCK_SIZE."""
    word = next((name for name in names if name.startswith("--")), names[-1]).lstrip("-").replace("-", "_")
    return click.option(*names, cls=_Setting, envvar=f"ZOOMSVD_{word.upper()}", show_envvar=True, **attributes)


def _now() -> int:
    """One moment for the whole command, so that now-2h and now-1h are exactly an hour apart."""
    context = click.get_current_context(silent=True)
    now: int = (context.meta if context else {}).setdefault("zoomsvd.now", time.time_ns())
    return now


def _time_text(nanoseconds: int) -> str:
    from ..times import EARLIEST, LATEST, format_time

    if not EARLIEST <= nanoseconds <= LATEST:
        raise ValueError("that is outside the years 1678 to 2261")
    return format_time(nanoseconds)


def time_value(text: str) -> int | float | str:
    """A time as a query takes it; `now` and `now-2h` become ISO text. Only the stream knows a number's unit."""
    if relative := re.fullmatch(r"now(?:([-+])(.*))?", text):
        sign, length = relative.groups()
        return _time_text(_now() + (int(f"{sign}1") * duration(length) if sign else 0))
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def moment(text: str) -> int:
    """A time in nanoseconds."""
    from ..times import to_nanoseconds

    return to_nanoseconds(time_value(text))


def _bounds(start: float | str | None, end: float | str | None, last: int | None) -> dict[str, float | str]:
    if last is not None:
        if start is not None:
            raise click.UsageError("Give either --start or --last")
        if isinstance(end, int | float):
            raise click.UsageError("With --last, give --end as ISO 8601 or as now-2h, not as a number")
        try:
            start = _time_text((_now() if end is None else moment(end)) - last)
        except ValueError as error:
            raise click.UsageError(f"--last cannot be counted back: {error}") from None
    return {name: bound for name, bound in (("start", start), ("end", end)) if bound is not None}


# Gives `bounds`: a query's arguments `start` and `end`, if they were given.
time_range = group(
    "bounds",
    _bounds,
    start=click.option(
        "--start", metavar="TIME", type=time_value, help="From here on: ISO 8601, now-2h, or a number as in the rows."
    ),
    end=click.option("--end", metavar="TIME", type=time_value, help="Up to here, but not including it."),
    last=click.option("--last", metavar="LENGTH", type=duration, help="Start this long before now, or --end: 15m, 7d."),
)


def positive(text: str) -> float:
    number = time_value(text)
    if isinstance(number, str) or not 0 < number < math.inf:
        raise ValueError(f"need a number above 0, not {text!r}")
    return float(number)


def name(text: str) -> str:
    # Bytes that are not UTF-8 reach Python as lone surrogates, which nothing can store or send.
    if not text or text.encode(errors="replace").decode() != text:
        raise ValueError("a name must be UTF-8 text, and not empty")
    return text


def _property(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not key or not equals:  # the text is not shown, as it may be a password
        raise click.BadParameter("write it as -X property=value")
    return key, value


def _connection(
    brokers: str | None, properties: tuple[tuple[str, str], ...], properties_file: Path | None, prefix: str
) -> "Connection | None":
    if brokers is None:
        return None
    from ..kafka.connection import Connection, read_properties

    from_file = read_properties(properties_file) if properties_file else {}
    from_environment = {
        key.removeprefix("ZOOMSVD_X_").lower().replace("_", "."): value
        for key, value in os.environ.items()
        if key.startswith("ZOOMSVD_X_")
    }
    return Connection(brokers, from_file | from_environment | dict(properties), prefix)


def kafka(*, required: bool = True) -> Decorator:
    """Gives `connection`, which is None without -b."""
    return group(
        "connection",
        _connection,
        brokers=setting(
            "-b", "--brokers", metavar="HOST:PORT", required=required, help="Kafka's brokers, separated by commas."
        ),
        properties=click.option(
            "-X",
            "properties",
            metavar="KEY=VALUE",
            type=_property,
            multiple=True,
            help="A librdkafka property; may repeat.  [env var: as in ZOOMSVD_X_SASL_PASSWORD]",
        ),
        properties_file=setting(
            "-F", "properties_file", metavar="FILE", type=Path, help="A file of KEY=VALUE lines; -X overrides them."
        ),
        prefix=setting(
            "--prefix", default="zoomsvd", show_default=True, help="Starts the names of zoomsvd's own topics."
        ),
    )


def store(*, required: bool = True) -> Decorator:
    return setting("--store", "store_path", metavar="DIR", type=Path, required=required, help="The store's folder.")


def _given_settings(**values: Any) -> dict[str, Any]:
    given = {key: value for key, value in values.items() if value not in (None, ())}
    Settings.checked(**given)  # refused before anything is created
    return given


_DEFAULT = Settings()

time_unit = setting(
    "--time-unit", type=click.Choice(list(TIME_UNITS)), help="The unit of numeric times.  [default: by their size]"
)

# Gives `settings`, which holds only those that were given.
stream_settings = group(
    "settings",
    _given_settings,
    block_size=setting(
        "--block-size", type=int, help=f"Rows in a new stream's blocks.  [default: {_DEFAULT.block_size}]"
    ),
    energy=setting(
        "--energy", type=float, help=f"The share of a block's energy to keep; 1 is all.  [default: {_DEFAULT.energy}]"
    ),
    normalize=setting(
        "--normalize",
        type=click.Choice(NORMALIZATIONS),
        help=f"Whether blocks are centred and scaled first.  [default: {_DEFAULT.normalize}]",
    ),
    time_unit=time_unit,
    missing=setting("--missing", type=float, multiple=True, help="A value that stands for a gap; may repeat."),
)

timeout = click.option(
    "--timeout", metavar="SECONDS", type=positive, default="30", show_default=True, help="How long to wait for Kafka."
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON document, for programs.")


def _open(store_path: Path | None, connection: "Connection | None", timeout: float, *, readonly: bool) -> Source:
    if store_path is not None and connection is not None:  # a flag beats the environment, and there the store does
        source_of = click.get_current_context().get_parameter_source
        if source_of("brokers") is ParameterSource.ENVIRONMENT:
            connection = None
        elif source_of("store_path") is ParameterSource.ENVIRONMENT:
            store_path = None
    if store_path is not None and connection is None:
        from ..store import Store

        if not readonly:
            Store(store_path, readonly=True).close()  # a mistyped folder must not become a new store
        return Store(store_path, readonly)
    if connection is not None and store_path is None:
        from ..kafka.client import Client

        return Client(connection.brokers, config=connection.properties, prefix=connection.prefix, timeout=timeout)
    raise click.UsageError("Say where to ask, with either --store DIR or -b HOST:PORT")


def _source(*, readonly: bool) -> Decorator:
    where = {"store_path": store(required=False), "connection": kafka(required=False), "timeout": timeout}
    return group("source", partial(_open, readonly=readonly), **where)


# Each gives `source`: a Store or a Client, to be used in a `with` block.
source = _source(readonly=True)
writable_source = _source(readonly=False)

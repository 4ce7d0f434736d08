"""Flags that commands share, and the helpers that declare flags.

Flags that belong together form a `group`, and reach the command as one argument. For example, -b, -X, -F and --prefix
arrive as one `connection`.
"""

import math
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import click
from click.core import ParameterSource

from ..lengths import TIME_UNITS, duration
from ..settings import NORMALIZATIONS, Settings
from .typed_times import DateOrNumber, now, number_or_text, time_text
from .typed_times import moment as moment
from .typed_times import time_value as time_value

if TYPE_CHECKING:
    from ..kafka.client import Client
    from ..kafka.connection import Connection
    from ..store import Store

StoreOrClient: TypeAlias = "AbstractContextManager[Store | Client]"
Command: TypeAlias = Callable[..., None]
Decorator: TypeAlias = Callable[[Command], Command]


def group(name: str, build: Callable[..., object], /, **options: Decorator) -> Decorator:
    """Adds `options` to a command. Their values go to `build`, and its result is the command's argument `name`.

    Each keyword is the name under which its option, or inner group, passes its value.
    """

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


def option(usage: str, help: str, *parameter: str, **attributes: Any) -> Decorator:
    """click.option, with the flags and the value's name as --help shows them: "-o --output FILE".

    `parameter` is the name of the command's argument, if it differs from the flag's.
    """
    flags = [word for word in usage.split() if word.startswith("-")]
    metavar = next((word for word in usage.split() if word not in flags), None)
    return click.option(*flags, *parameter, metavar=metavar, help=help, **attributes)


# An option that takes no value.
flag = partial(option, is_flag=True)


class _EnvironmentOption(click.Option):
    """Splits a variable's list at commas. click would split it at spaces, which names may have."""

    def value_from_envvar(self, ctx: click.Context) -> Any:
        text = self.resolve_envvar_value(ctx)
        return [item.strip() for item in text.split(",") if item.strip()] if text and self.multiple else text


def setting(usage: str, help: str, *parameter: str, **attributes: Any) -> Decorator:
    """An `option` that may also come from the environment: --block-size from ZOOMSVD_BLOCK_SIZE."""
    word = next(word for word in (*usage.split(), *parameter) if word.startswith("--") or word in parameter)
    variable = f"ZOOMSVD_{word.lstrip('-').replace('-', '_').upper()}"
    return option(usage, help, *parameter, cls=_EnvironmentOption, envvar=variable, show_envvar=True, **attributes)


def given(**values: Any) -> dict[str, Any]:
    """Only the values of the flags that were given."""
    return {key: value for key, value in values.items() if value not in (None, ())}


def _bounds(start: float | str | None, end: float | str | None, last: int | None) -> dict[str, float | str]:
    if last is not None:
        if start is not None:
            raise click.UsageError("Give either --start or --last")
        if isinstance(end, int | float) and not isinstance(end, DateOrNumber):
            raise click.UsageError("With --last, give --end as ISO 8601 or as now-2h, not as a number")
        try:
            start = time_text((now() if end is None else moment(str(end))) - last)
        except ValueError as error:
            raise click.UsageError(f"Cannot work out where --last starts: {error}") from None
    return {name: bound for name, bound in (("start", start), ("end", end)) if bound is not None}


# The command gets `bounds`: a query's arguments `start` and `end`, if they were given.
time_range = group(
    "bounds",
    _bounds,
    start=option("--start TIME", "The range's start: 2026-03-01T02:00, 2026-03, now-2h, or a number.", type=time_value),
    end=option("--end TIME", "The range's end. A row at that very time is left out.", type=time_value),
    last=option("--last LENGTH", "Start this long before now, or before --end: 15m, 7d.", type=duration),
)


def positive(text: str) -> float:
    number = number_or_text(text)
    if isinstance(number, str) or not 0 < number < math.inf:
        raise ValueError(f"need a number above 0, not {text!r}")
    return float(number)


def name(text: str) -> str:
    """The name of a stream, a sensor, a baseline or a field."""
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
    """Kafka's properties come from -F, then ZOOMSVD_X_* variables, then -X. A later one overrides an earlier one."""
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
    """Adds -b, -X, -F and --prefix. The command gets `connection`, which is None without -b."""
    about_x = "A Kafka client (librdkafka) property; may repeat.  [env var: as in ZOOMSVD_X_SASL_PASSWORD]"
    about_f = "A file of such properties, one a line. Keep passwords here."
    return group(
        "connection",
        _connection,
        brokers=setting("-b --brokers HOST:PORT", "Kafka's address. Put commas between several.", required=required),
        properties=option("-X KEY=VALUE", about_x, "properties", type=_property, multiple=True),
        properties_file=setting("-F FILE", about_f, "properties_file", type=Path),
        prefix=setting("--prefix NAME", "The prefix of zoomsvd's own topics.", default="zoomsvd", show_default=True),
    )


def store(*, required: bool = True) -> Decorator:
    return setting("--store DIR", "The store: the folder with the data.", "store_path", type=Path, required=required)


def tolerance(text: str) -> tuple[str, float]:
    pattern, equals, value = text.rpartition("=")
    try:
        return pattern if equals else "*", float(value)
    except ValueError:
        raise ValueError(f"need a number, or a pattern and a number as in 'temp*=0.05', not {text!r:.60}") from None


def _given_settings(**values: Any) -> dict[str, Any]:
    Settings.checked(**given(**values))  # so that a bad value is refused before anything is created
    return given(**values)


time_unit = setting(
    "--time-unit", "The unit of times that are numbers.  [default: judged by size]", type=click.Choice(list(TIME_UNITS))
)

# The command gets `settings`: those of a new stream's settings that were given.
stream_settings = group(
    "settings",
    _given_settings,
    block_size=setting(
        "--block-size ROWS",
        f"How many rows a new stream compresses together.  [default: {Settings().block_size}]",
        type=int,
    ),
    energy=setting(
        "--energy SHARE", f"How much of the variation to store; 1 is all.  [default: {Settings().energy}]", type=float
    ),
    normalize=setting(
        "--normalize",
        f"zscore stores all sensors with equal care, whatever their units.  [default: {Settings().normalize}]",
        type=click.Choice(NORMALIZATIONS),
    ),
    time_unit=time_unit,
    missing=setting(
        "--missing VALUE", 'A value that means "no reading", as -9999; may repeat.', type=float, multiple=True
    ),
    tolerance=setting(
        "--tolerance [PATTERN=]VALUE",
        "How far a stored value may be from its reading; 0 is lossless. May repeat, and the first match wins.",
        type=tolerance,
        multiple=True,
    ),
    keep=setting("--keep AGE", "Prune rows that are older, as 90d. Their summaries stay.  [default: forever]"),
    keep_summaries=setting("--keep-summaries AGE", "Delete summaries that are older, as 5y.  [default: forever]"),
    interval=setting(
        "--interval LENGTH", "Make one row for each such interval, as 1s, from readings that come apart; or none."
    ),
    hold=setting("--hold LENGTH", "With an interval, how long a reading stands for its sensor.  [default: 1h]"),
    counters=setting(
        "--counter PATTERN", "Store these sensors as rates a second; may repeat.", "counters", type=name, multiple=True
    ),
)

timeout = option("--timeout SECONDS", "How long to wait for Kafka.", type=positive, default="30", show_default=True)
as_json = flag("--json", "Print JSON, for programs to read.", "as_json")


def open_backend(
    store_path: Path | None, connection: "Connection | None", timeout: float, *, writes: bool
) -> StoreOrClient:
    """A Store for --store, or a Client for -b. A flag overrides a variable, and of two variables the store wins."""
    if store_path is not None and connection is not None:
        source_of = click.get_current_context().get_parameter_source
        if source_of("brokers") is ParameterSource.ENVIRONMENT:
            connection = None
        elif source_of("store_path") is ParameterSource.ENVIRONMENT:
            store_path = None
    if store_path is not None and connection is None:
        from ..store import Store

        if writes:
            Store(store_path, readonly=True).close()  # a mistyped folder must not become a new store
        return Store(store_path, readonly=not writes)
    if connection is not None and store_path is None:
        from ..kafka.client import Client

        return Client(connection.brokers, config=connection.properties, prefix=connection.prefix, timeout=timeout)
    raise click.UsageError("Say where to ask, with either --store DIR or -b HOST:PORT")


def backend(writes: bool = False) -> Decorator:
    """Adds --store, and -b with its companions. The command gets `backend`, to use in a `with` block."""
    where = {"store_path": store(required=False), "connection": kafka(required=False), "timeout": timeout}
    return group("backend", partial(open_backend, writes=writes), **where)

"""Times as people type them, and --timezone, in which they are typed and shown.

A command needs no code for either. `offer_timezone` gives the flag to every command that takes a time or asks a query.
A number such as 2017 stays a `DateOrNumber` until its stream is known, and `settled` then decides which it is.
"""

import re
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from typing import TYPE_CHECKING, Any

import click

from ..errors import BadRequestError

if TYPE_CHECKING:
    from ..queries.listing import StreamInfo

_ZONE = "zoomsvd.timezone"
# A year, which may be followed by a month, a day, an hour and minute, and a second. Ten digits are seconds since 1970.
_DATE_DIGITS = re.compile(r"(1[7-9]\d\d|2[01]\d\d)(?:(\d\d)(?:(\d\d)(?:(\d\d)(\d\d)(\d\d)?)?)?)?", re.ASCII)
_FRACTION = re.compile(r"(?<=\d\d)[.,]\d+$")
_DATE_LENGTH = len("2026-03-01")
_YEAR = 365 * 24 * 3600 * 10**9


class DateOrNumber(int):
    """Digits such as 2017 or 20170903: a date, unless the stream counts rows or its rows lie in 1970."""

    def as_text(self) -> str:
        """The date in ISO 8601, without a zone."""
        found = _DATE_DIGITS.fullmatch(str(self))
        assert found is not None
        year, month, day, hour, minute, second = found.groups()
        text = f"{year}-{month or '01'}-{day or '01'}" + (f"T{hour}:{minute}:{second or '00'}" if hour else "")
        try:
            datetime.fromisoformat(text)
        except ValueError:
            raise ValueError(
                f"{self} looks like a date, but there is no {text}; for a number, write {self}.0"
            ) from None
        return text


def zone() -> tzinfo | None:
    """The zone that the running command's --timezone names, if it was given."""
    context = click.get_current_context(silent=True)
    found: tzinfo | None = context.meta.get(_ZONE) if context else None
    return found


def now() -> int:
    """The time in nanoseconds, read once for the whole command, so that now-2h and now-1h are exactly an hour apart."""
    context = click.get_current_context(silent=True)
    nanoseconds: int = (context.meta if context else {}).setdefault("zoomsvd.now", time.time_ns())
    return nanoseconds


def time_text(nanoseconds: int) -> str:
    from ..times import EARLIEST, LATEST, format_time

    if not EARLIEST <= nanoseconds <= LATEST:
        raise ValueError("that is outside the years 1678 to 2261")
    return format_time(nanoseconds)


def number_or_text(text: str) -> int | float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def _typed(text: str) -> int | float | str:
    """A time, in whatever zone it was typed. `now`, `now-2h` and a month such as 2026-03 become ISO 8601."""
    from ..times import anchored

    text = anchored(text.strip(), now())
    if re.fullmatch(r"\d{4}-\d\d", text):
        return f"{text}-01"
    return DateOrNumber(text) if _DATE_DIGITS.fullmatch(text) else number_or_text(text)


def time_value(text: str) -> int | float | str:
    """A time for a query. A number stays one: only the stream knows its unit."""
    value = _typed(text)
    return _with_zone(value) if isinstance(value, str) else value


def moment(text: str) -> int:
    """A time in nanoseconds since 1970, for comparing with Kafka's timestamps. Here 2017 is always the year."""
    from ..times import to_nanoseconds

    value = time_value(text)
    return to_nanoseconds(_with_zone(value.as_text()) if isinstance(value, DateOrNumber) else value)


def file_start(text: str) -> int | float | str:
    """When a file's rows start. 2017 is the year, and the zone is left to the file, which may name its own."""
    value = _typed(text)
    return value.as_text() if isinstance(value, DateOrNumber) else value


def _with_zone(text: str) -> str:
    """ISO 8601 text that names no zone, as the same moment in UTC if --timezone is given. Other text stays as it is."""
    from ..times import to_nanoseconds

    if (given := zone()) is None:
        return text
    try:
        local = datetime.fromisoformat(_FRACTION.sub("", text.upper()))
    except ValueError:  # the query says what is wrong with it, since the cure depends on the stream's clock
        return text
    if local.tzinfo:
        return text
    before, after = (local.replace(tzinfo=given, fold=fold) for fold in (0, 1))
    offset, later_offset = before.utcoffset() or timedelta(), after.utcoffset() or timedelta()
    # A date alone is the day's first moment, even where the clocks change at midnight.
    if offset != later_offset and len(text) > _DATE_LENGTH:
        if offset < later_offset:
            raise ValueError(
                f"{text} does not exist in {given}, as the clocks went forward; give a time before or after that"
            )
        raise ValueError(
            f"{text} comes twice in {given}, as the clocks went back; write {before.isoformat()} for the first, or "
            f"{after.isoformat()} for the second"
        )
    return time_text(to_nanoseconds(text) - offset // timedelta(microseconds=1) * 1000)


def shown(nanoseconds: int) -> str:
    """A time for people to read: ISO 8601, in UTC or with the offset of --timezone."""
    from ..times import format_time

    if (given := zone()) is None:
        return format_time(nanoseconds)
    seconds, rest = divmod(nanoseconds, 10**9)
    text = (datetime.fromtimestamp(0, UTC) + timedelta(seconds=seconds)).astimezone(given).isoformat()
    end = len("2026-03-01T02:00:00")
    return text[:end] + f".{rest:09}".rstrip("0").rstrip(".") + text[end:].replace("+00:00", "Z")


def settled(values: Mapping[str, Any], streams: "Callable[[], Iterable[StreamInfo]]") -> dict[str, Any]:
    """The values, with each `DateOrNumber` as what it is for these streams. They are listed only if there is one."""
    doubtful = {name: value for name, value in values.items() if isinstance(value, DateOrNumber)}
    found = [info for info in streams() if info.n_rows] if doubtful else []
    result = dict(values)
    for name, value in doubtful.items():
        by_reading = {_is_number_for(value, info): info.name for info in found}
        try:
            if len(by_reading) > 1:
                raise ValueError(
                    f"{value} would be a date in {by_reading[False]!r:.60} and a number in {by_reading[True]!r:.60}; "
                    "give an ISO 8601 time, or name streams of one kind"
                )
            result[name] = _with_zone(value.as_text()) if False in by_reading else int(value)
        except ValueError as error:
            raise BadRequestError(f"--{name.replace('_', '-')}: {error}") from None
    return result


def _is_number_for(value: DateOrNumber, info: "StreamInfo") -> bool:
    """Whether the stream counts rows, or its times count from a recording's start and so lie just after 1970.

    One stray row from 1970 does not make it so: all the rows must lie that early.
    """
    from ..times import to_nanoseconds

    if isinstance(info.first_time, int):
        return True
    first, last = to_nanoseconds(info.first_time), to_nanoseconds(info.last_time)
    with suppress(ValueError):
        if first < to_nanoseconds(value.as_text()) <= last:
            return False
    return -_YEAR < first < _YEAR and last < 10 * _YEAR


def offer_timezone(command: click.Command) -> None:
    """Give --timezone to each command, at or below this one, that takes a time or asks a store or its workers.

    A command that has the flag already, for the times in its files or messages, uses that zone here too.
    """
    if isinstance(command, click.Group):
        for each in command.commands.values():
            offer_timezone(each)
        return
    by_flag = {flag: parameter for parameter in command.params for flag in parameter.opts}
    times = [parameter for parameter in command.params if getattr(parameter.type, "func", None) in (time_value, moment)]
    if not times and not {"--store", "--timeout"} <= by_flag.keys():
        return
    if (option := by_flag.get("--timezone")) is None:
        if any(parameter.envvar for parameter in times):  # a service, whose flags all have variables
            return
        about = "The zone in which times are typed and shown, such as Europe/Berlin or +01:00.  [default: UTC]"
        option = click.Option(["--timezone"], metavar="ZONE", help=about, expose_value=False)
        command.params.append(option)
    option.is_eager, option.callback = True, _remember_zone  # eager, so that it is known before any time is read


def _remember_zone(context: click.Context, parameter: click.Parameter, name: object) -> object:
    if name is not None:
        from ..files.time.zones import given_zone

        try:
            context.meta[_ZONE] = given_zone(str(name))
        except BadRequestError as error:
            raise click.UsageError(str(error), context) from None
    return name

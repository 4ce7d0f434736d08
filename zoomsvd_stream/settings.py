"""A stream's settings, and the checks of users' values."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypeGuard

from .errors import BadRequestError
from .lengths import TIME_UNITS, duration, format_duration, length_as_text
from .limits import MAX_AGE_NANOSECONDS, MAX_BLOCK_SIZE, MAX_NAME_BYTES, MAX_SENSORS, MAX_VALUE
from .patterns import first_match

if TYPE_CHECKING:
    from .types import Floats

NORMALIZATIONS = ("zscore", "none")
AGES = ("keep", "keep_summaries")
GRID = ("interval", "hold", "counters")  # the settings that turn readings into rows
CHANGEABLE = ("energy", "tolerance", "missing", *AGES, *GRID)  # by `configure`
OLDER_ROWS_STAY = (
    "The new settings hold from now on, and older rows stay as they are. To make those anew, use "
    "'zoomsvd backfill --rebuild'."
)

MAX_HOLD_INTERVALS = 10**7
_DEFAULT_HOLD = 3600 * 10**9
_DEFAULT_HOLD_INTERVALS = 10, 10_000  # the least and the most
_LONGEST_INTERVAL = duration("1y")


@dataclass(frozen=True, slots=True)
class Settings:
    """A stream's settings. Build them from users' values with `checked`."""

    block_size: int = 1000
    energy: float = 0.98
    normalize: str = "zscore"
    time_unit: str | None = None
    missing: tuple[float, ...] = ()
    tolerance: tuple[tuple[str, float], ...] = ()  # patterns of sensors' names, and their tolerances
    keep: int | None = None  # in nanoseconds; None is for ever
    keep_summaries: int | None = None
    # Sensors that were renamed since `tolerance` was set, each with the name that its patterns know it by.
    matched_as: tuple[tuple[str, str], ...] = ()
    interval: int | None = None  # in nanoseconds; None stores rows at their own times
    hold: int | None = None  # in nanoseconds; None is the default, which depends on the interval
    counters: tuple[str, ...] = ()  # patterns of sensors' names
    counted_as: tuple[tuple[str, str], ...] = ()  # as `matched_as`, for `counters`

    def __post_init__(self) -> None:
        if self.keep and self.keep_summaries and self.keep_summaries < self.keep:
            raise BadRequestError(
                f"{self.shown('keep_summaries')} is shorter than {self.shown('keep')}, but rows need their summaries"
            )
        if self.held_intervals > MAX_HOLD_INTERVALS:
            raise BadRequestError(
                f"{self.shown('hold')} is {self.held_intervals:,} times {self.shown('interval')}, and the limit is "
                f"{MAX_HOLD_INTERVALS:,}; give a shorter hold or a longer interval"
            )

    @property
    def held_intervals(self) -> int:
        """For how many rows after its own a reading is held."""
        if not self.interval:
            return 0
        if self.hold is not None:
            return self.hold // self.interval
        least, most = _DEFAULT_HOLD_INTERVALS
        return min(max(_DEFAULT_HOLD // self.interval, least), most)

    @property
    def derives_rows(self) -> bool:
        """Whether the stored rows are worked out from the readings, and so differ from the rows that were sent."""
        return bool(self.interval or self.counters)

    @classmethod
    def checked(cls, **given: Any) -> "Settings":
        """Settings from the values given; None leaves one at its default."""
        return cls(**{name: _CHECKS[name](value) for name, value in given.items() if value is not None})

    def changed(self, **given: Any) -> "Settings":
        """These settings with other values, which are checked. None gives a setting its default."""
        wanted = Settings.checked(**given)
        values = {name: getattr(wanted, name) for name in given}
        values["matched_as"] = () if "tolerance" in given else self.matched_as
        values["counted_as"] = () if "counters" in given else self.counted_as
        return replace(self, **values)

    def renamed(self, old: str, new: str) -> "Settings":
        """The settings under which a renamed sensor keeps its tolerance, and stays a counter or not."""

        def follow(known_as: tuple[tuple[str, str], ...]) -> tuple[tuple[str, str], ...]:
            names = dict(known_as)
            names[new] = names.pop(old, old)
            return tuple(names.items())

        return replace(
            self,
            matched_as=follow(self.matched_as) if self.tolerance else (),
            counted_as=follow(self.counted_as) if self.counters else (),
        )

    def as_given(self) -> dict[str, Any]:
        """The settings as a user would give them."""
        values = {name: getattr(self, name) for name in _CHECKS}
        ages = {name: format_duration(values[name]) if values[name] else "forever" for name in AGES}
        interval = format_duration(self.interval) if self.interval else "none"
        hold = None
        if self.hold is not None:
            hold = format_duration(self.hold) if self.hold else "0s"
        return values | ages | {"tolerance": dict(self.tolerance), "interval": interval, "hold": hold}

    def shown(self, name: str) -> str:
        """A setting as a user would write it, such as keep='90d'."""
        return f"{name}={self.as_given()[name]!r:.200}"

    def tolerances(self, sensors: Sequence[str]) -> "Floats":
        """Each sensor's tolerance. One that no pattern matches has NaN, for "as `energy` says", or 0 if that is 1."""
        import numpy as np  # --help loads this module

        choices = np.array([*(value for _, value in self.tolerance), 0.0 if self.energy == 1 else np.nan])
        return choices[self._matches(sensors)] if self.tolerance else choices.repeat(len(sensors))

    def are_counters(self, sensors: Sequence[str]) -> list[bool]:
        """Which of these sensors are stored as rates."""
        position, names = first_match(self.counters), map(dict(self.counted_as).get, sensors, sensors)
        return [position(name) < len(self.counters) for name in names]

    def unused_patterns(self, sensors: Sequence[str]) -> tuple[str, ...]:
        """The patterns of `tolerance` that are the first match of none of these sensors."""
        used = set(self._matches(sensors)) if self.tolerance else ()
        return tuple(
            pattern for index, (pattern, _) in enumerate(self.tolerance) if index not in used and pattern != "*"
        )

    def check_row_clock(self, stream: str) -> None:
        """Refuse these settings for a stream that counts rows, if one of them is a length of time."""
        for name in (*AGES, *GRID):
            if getattr(self, name):
                cause = "gives rates a second" if name == "counters" else "is a length of time"
                raise BadRequestError(
                    f"{self.shown(name)} {cause}, but the rows of the stream {stream!r:.200} have no times"
                )

    def _matches(self, sensors: Sequence[str]) -> list[int]:
        names = map(dict(self.matched_as).get, sensors, sensors)
        return list(map(first_match(tuple(pattern for pattern, _ in self.tolerance)), names))


def unused_notice(patterns: Sequence[str], stream: str) -> str:
    """What to tell a user about `Settings.unused_patterns`. They are no error, as such sensors may yet be added."""
    listed = ", ".join(f"{pattern!r:.60}" for pattern in patterns[:8]) + (", ..." if len(patterns) > 8 else "")
    return (
        f"the tolerance for {listed} matches no sensor that the stream {stream!r:.200} has so far; only * is special "
        "in a pattern, and a sensor takes the first that matches"
    )


def is_number(value: object) -> TypeGuard[float]:
    """Whether this is a real number. A bool and a numpy timedelta64 are not, though Python counts them as such."""
    if type(value) in (int, float):  # the usual case, and much quicker than the test for Real
        return True
    return isinstance(value, Real) and not isinstance(value, bool) and type(value).__name__ != "timedelta64"


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """The value as an int, or BadRequestError unless it is a whole number from `least` to `most`."""
    if type(value) is int or (isinstance(value, Integral) and is_number(value)):
        number = int(value)
        if number >= least and (most is None or number <= most):
            return number
    allowed = f"of at least {least}" if most is None else f"from {least} to {most:,}"
    raise BadRequestError(f"{name} must be a whole number {allowed}, not {value!r:.60}")


def share(name: str, value: object) -> float:
    """The value as a float, or BadRequestError unless it is above 0 and at most 1."""
    if is_number(value) and 0 < value <= 1:
        return float(value)
    raise BadRequestError(f"{name} must be above 0 and at most 1, not {value!r:.60}")


def one_of(name: str, value: object, choices: Iterable[str]) -> str:
    """The value, or BadRequestError unless it is among the choices."""
    if isinstance(value, str) and value in choices:
        return value
    raise BadRequestError(f"{name} must be one of {', '.join(choices)}, not {value!r:.60}")


def _sentinels(given: object) -> tuple[float, ...]:
    """The values that mark a gap, sorted. Those beyond `MAX_VALUE` are left out, as they count as gaps anyway."""
    plain = given.tolist() if hasattr(given, "tolist") else given  # an array without dimensions gives its number
    values: list[Any] = list(plain) if isinstance(plain, Iterable) and not isinstance(plain, bytes) else [plain]
    if not all(map(is_number, values)):
        raise BadRequestError(f"missing must be a list of numbers, not {given!r:.60}")
    return tuple(sorted({float(value) for value in values if abs(value) <= MAX_VALUE}))


def _tolerance(given: object) -> tuple[tuple[str, float], ...]:
    """Patterns and their tolerances, from a map, from a list of such pairs, or from one number for all sensors."""
    pairs: Any = given
    if is_number(given):
        pairs = [("*", given)]
    elif isinstance(given, Mapping):
        pairs = list(given.items())
    if not isinstance(pairs, list | tuple) or not all(isinstance(p, list | tuple) and len(p) == 2 for p in pairs):
        raise BadRequestError(f"tolerance must be a number, or a map from patterns to numbers, not {given!r:.60}")
    if len(pairs) > MAX_SENSORS:
        raise BadRequestError(f"tolerance may have {MAX_SENSORS:,} patterns, not {len(pairs):,}")
    found: dict[str, float] = {}
    for pattern, value in pairs:
        _check_pattern("tolerance", pattern)
        if pattern in found:
            raise BadRequestError(f"tolerance has the pattern {pattern!r:.60} twice")
        if not (is_number(value) and 0 <= value < math.inf and int(value) <= MAX_VALUE):
            raise BadRequestError(f"a tolerance must be a number from 0 to {MAX_VALUE:g}, not {value!r:.60}")
        found[str(pattern)] = abs(float(value))  # not -0.0
    return tuple(found.items())


def _check_pattern(setting: str, pattern: object) -> None:
    encoded = pattern.encode(errors="replace") if isinstance(pattern, str) else b""
    if not 0 < len(encoded) <= MAX_NAME_BYTES or encoded.decode() != pattern:
        raise BadRequestError(
            f"a pattern in {setting} must be text of 1 to {MAX_NAME_BYTES:,} bytes, not {pattern!r:.60}"
        )


def _counters(given: object) -> tuple[str, ...]:
    """Patterns, from a list of them or from one alone. Their order means nothing, so they are sorted."""
    if isinstance(given, Mapping) or not isinstance(given, Iterable):
        raise BadRequestError(f"counters must be a list of patterns such as 'bytes_*', not {given!r:.60}")
    patterns = [given] if isinstance(given, str | bytes) else list(given)
    if len(patterns) > MAX_SENSORS:
        raise BadRequestError(f"counters may have {MAX_SENSORS:,} patterns, not {len(patterns):,}")
    for pattern in patterns:
        _check_pattern("counters", pattern)
    return tuple(sorted(set(map(str, patterns))))


def _length(given: Any) -> int:
    """Nanoseconds, from text or a timedelta, or else -1. A bare number is refused, as it has no unit."""
    if isinstance(given, timedelta) or type(given).__name__ == "timedelta64":
        given = length_as_text(given)
    if not isinstance(given, str):
        return -1
    try:
        return duration(given)
    except ValueError:
        return 0 if re.fullmatch("0(?:min|[mun]s|[smhdwy])?", given) else -1


def _interval(given: Any) -> int | None:
    if isinstance(given, str) and given == "none":
        return None
    if not 1000 <= (length := _length(given)) <= _LONGEST_INTERVAL:
        raise BadRequestError(
            f"interval must be a length of time such as 100ms, 1s or 5m, from 1us to 1y, or 'none'; not {given!r:.60}"
        )
    return length


def _hold(given: Any) -> int:
    length = 0 if is_number(given) and given == 0 else _length(given)
    if not 0 <= length <= MAX_AGE_NANOSECONDS:
        raise BadRequestError(f"hold must be a length of time such as 90s or 1h, or 0s for none; not {given!r:.60}")
    return length


def _age(name: str, given: Any) -> int | None:
    """Nanoseconds, or None for "forever"."""
    if isinstance(given, str) and given == "forever":
        return None
    length = _length(given)
    if not 0 < length <= MAX_AGE_NANOSECONDS:
        raise BadRequestError(
            f"{name} must be a length of time such as 12h, 90d or 5y, at most "
            f"{format_duration(MAX_AGE_NANOSECONDS)}, or 'forever'; not {given!r:.60}"
        )
    return length


_CHECKS: dict[str, Any] = {
    "block_size": lambda value: whole_number("block_size", value, 1, MAX_BLOCK_SIZE),
    "energy": lambda value: share("energy", value),
    "normalize": lambda value: one_of("normalize", value, NORMALIZATIONS),
    "time_unit": lambda value: one_of("time_unit", value, TIME_UNITS),
    "missing": _sentinels,
    "tolerance": _tolerance,
    "keep": lambda value: _age("keep", value),
    "keep_summaries": lambda value: _age("keep_summaries", value),
    "interval": _interval,
    "hold": _hold,
    "counters": _counters,
}

"""A stream's settings, which are fixed when it is created, and the checks of users' values."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypeGuard

from .errors import BadRequestError
from .limits import MAX_BLOCK_SIZE, MAX_VALUE

NORMALIZATIONS = ("zscore", "none")
TIME_UNITS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


@dataclass(frozen=True, slots=True)
class Settings:
    """A stream's settings. Build them from users' values with `checked`."""

    block_size: int = 1000
    energy: float = 0.98
    normalize: str = "zscore"
    time_unit: str | None = None
    missing: tuple[float, ...] = ()

    @classmethod
    def checked(cls, **given: Any) -> "Settings":
        """Settings from the values given; None leaves one at its default."""
        return cls(**{name: _CHECKS[name](value) for name, value in given.items() if value is not None})


def is_number(value: object) -> TypeGuard[float]:
    """Whether this is a real number. A bool and a numpy timedelta64 are not, though Python counts them as such."""
    return isinstance(value, Real) and not isinstance(value, bool) and type(value).__name__ != "timedelta64"


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """The value as an int, or BadRequestError unless it is a whole number from `least` to `most`."""
    if isinstance(value, Integral) and is_number(value):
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
    values: list[Any] = list(given) if isinstance(given, Iterable) else [given]
    if not all(map(is_number, values)):
        raise BadRequestError(f"missing must be a list of numbers, not {given!r:.60}")
    return tuple(sorted({float(value) for value in values if abs(value) <= MAX_VALUE}))


_CHECKS: dict[str, Any] = {
    "block_size": lambda value: whole_number("block_size", value, 1, MAX_BLOCK_SIZE),
    "energy": lambda value: share("energy", value),
    "normalize": lambda value: one_of("normalize", value, NORMALIZATIONS),
    "time_unit": lambda value: one_of("time_unit", value, TIME_UNITS),
    "missing": _sentinels,
}

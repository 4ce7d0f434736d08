"""The argument `where`: for each of some sensors, a value that it must have or a range that it must lie in."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..errors import BadRequestError
from ..settings import is_number
from ..types import Floats, Mask

Where: TypeAlias = Mapping[str, float | Sequence[float | None]]


class Allowed(NamedTuple):
    """The values from `low` up to, but without, `high`. A single value reaches up to the next float."""

    low: float
    high: float

    def holds(self, values: Floats) -> Mask:
        """False for NaN."""
        return (self.low <= values) & (values < self.high)


def allowed_values(where: object) -> dict[str, Allowed]:
    """The argument, checked. None is no condition. What this returns is itself a valid `where`.

    >>> allowed_values({"speed": [100, None]})
    {'speed': Allowed(low=100.0, high=inf)}
    """
    if where is None:
        return {}
    if not isinstance(where, Mapping) or not all(isinstance(sensor, str) for sensor in where):
        raise BadRequestError(f'where must be a map such as {{"running": 1, "speed": (100, None)}}, not {where!r:.60}')
    return {str(sensor): _allowed(sensor, wanted) for sensor, wanted in where.items()}


def in_words(where: Where) -> str:
    """The condition as a person would write it.

    >>> in_words({"running": True, "speed": (100, None), "temp": (20, 25.5)})
    'running = 1 and speed >= 100 and 20 <= temp < 25.5'
    """
    return " and ".join(_in_words(sensor, *allowed) for sensor, allowed in allowed_values(where).items())


def _in_words(sensor: str, low: float, high: float) -> str:
    if high == math.nextafter(low, math.inf):
        return f"{sensor} = {low:.15g}"
    # "Over 100" is held as "at least the float after 100", which is the one with more digits.
    is_strict, is_closed = (len(repr(math.nextafter(end, -math.inf))) < len(repr(end)) - 2 for end in (low, high))
    low, high = (0.0 if end == math.ulp(0) else end for end in (low, high))
    under = "" if high == math.inf else f" {'<=' if is_closed else '<'} {high:.15g}"
    if low == -math.inf:
        return f"{sensor}{under or ' has a value'}"
    if under:
        return f"{low:.15g} {'<' if is_strict else '<='} {sensor}{under}"
    return f"{sensor} {'>' if is_strict else '>='} {low:.15g}"


def _allowed(sensor: str, wanted: object) -> Allowed:
    if isinstance(wanted, np.ndarray):
        wanted = wanted.tolist()
    if isinstance(wanted, list | tuple) and len(wanted) == 2:
        low = -math.inf if wanted[0] is None else _number(wanted[0])
        high = math.inf if wanted[1] is None else _number(wanted[1])
        if low < high:
            return Allowed(low, high)
        if low >= high:
            raise BadRequestError(
                f"where: no value of {sensor!r:.200} is at least {low:.15g} and under {high:.15g}; "
                "a pair is (lowest, up to but without)"
            )
    elif math.isfinite(value := _number(wanted)):
        return Allowed(value, math.nextafter(value, math.inf))
    raise BadRequestError(
        f"where: {sensor!r:.200} needs a number, or a pair such as (100, 200) or (100, None), not {wanted!r:.60}"
    )


def _number(value: object) -> float:
    """The value as a float, or NaN if it is none. True is 1, as it is in a stream."""
    try:
        return float(value) if isinstance(value, bool | np.bool_) or is_number(value) else math.nan
    except OverflowError:
        return math.nan

"""The flag --where, for the commands whose query takes a condition."""

import math
import re

import click

from .options import name, option

# A sensor's name may hold these signs too, so the last one counts.
_COMPARISON = re.compile(r"(.*?)\s*(<=|>=|==|!=|=>|=<|<>|<|>|=)\s*([^<>=]*)", re.DOTALL)
_WORDS = {"true": 1.0, "false": 0.0}


def _comparison(text: str) -> tuple[str, float, float]:
    """The sensor, and the values that it may have: from the first number up to, but without, the second."""
    if not (found := _COMPARISON.fullmatch(text.strip())) or not found[1]:
        raise ValueError("need a comparison such as running=1 or 'speed>=100', in quotes if it has < or >")
    sensor, sign, number = found.groups()
    try:
        value = _WORDS[number.lower()] if number.lower() in _WORDS else float(number)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"need a number after {sign}, not {number!r:.60}")
    above = math.nextafter(value, math.inf)
    ranges = {
        "=": (value, above),
        "==": (value, above),
        ">=": (value, math.inf),
        ">": (above, math.inf),
        "<": (-math.inf, value),
        "<=": (-math.inf, above),
    }
    if sign not in ranges:
        raise ValueError(f"compare with =, <, <=, > or >=, not with {sign}")
    return name(sensor), *ranges[sign]


def _condition(
    context: click.Context, parameter: click.Parameter, comparisons: tuple[tuple[str, float, float], ...]
) -> dict[str, tuple[float, float]] | None:
    """The argument `where`, in which all the comparisons hold."""
    found: dict[str, tuple[float, float]] = {}
    for sensor, low, high in comparisons:
        other_low, other_high = found.get(sensor, (low, high))
        found[sensor] = low, high = max(low, other_low), min(high, other_high)
        if low >= high:
            raise click.BadParameter(f"no value of {sensor!r:.200} passes all its comparisons")
    return found or None


where = option(
    "--where CONDITION",
    "Use only the rows in which this holds: running=1, 'speed>=100'. It may repeat, and then all must hold.",
    type=_comparison,
    multiple=True,
    callback=_condition,
)

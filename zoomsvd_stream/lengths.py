"""Lengths of time as users write them. The command line's --help loads this, so it needs no numpy."""

import re
from fractions import Fraction

TIME_UNITS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_NANOSECONDS = {**TIME_UNITS, "min": 60 * 10**9, "m": 60 * 10**9, "h": 3600 * 10**9, "d": 86_400 * 10**9}
_NANOSECONDS["w"] = 7 * _NANOSECONDS["d"]
_NANOSECONDS["y"] = 1461 * _NANOSECONDS["d"] // 4  # 365.25 days
_LENGTH = r"(\d{1,30}(?:\.\d{1,30})?)(min|[mun]s|[smhdwy])"


def duration(text: str) -> int:
    """A length of time in nanoseconds.

    >>> duration("1m30s"), duration("0.5s")
    (90000000000, 500000000)
    """
    parts = re.findall(_LENGTH, text) if re.fullmatch(f"(?:{_LENGTH})+", text) else []
    length = sum(int(Fraction(number) * _NANOSECONDS[unit]) for number, unit in parts)
    if not length:
        raise ValueError(f"need a length of time such as 90s, 15m, 1h30m or 7d, not {text!r:.60}")
    return length


def format_duration(length: int) -> str:
    """Nanoseconds in the largest unit that divides them.

    >>> format_duration(duration("90d")), format_duration(duration("1h30m"))
    ('90d', '90m')
    """
    unit = next(unit for unit in ("y", "d", "h", "m", *TIME_UNITS) if length % _NANOSECONDS[unit] == 0)
    return f"{length // _NANOSECONDS[unit]}{unit}"

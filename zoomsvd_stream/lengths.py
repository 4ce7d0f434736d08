"""Lengths of time as users write them. The command line's --help loads this, so it needs no numpy."""

import re
from fractions import Fraction

from .settings import TIME_UNITS

_NANOSECONDS = {**TIME_UNITS, "min": 60 * 10**9, "m": 60 * 10**9, "h": 3600 * 10**9, "d": 86_400 * 10**9}
_NANOSECONDS["w"] = 7 * _NANOSECONDS["d"]
_LENGTH = r"(\d{1,30}(?:\.\d{1,30})?)(min|[mun]s|[smhdw])"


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

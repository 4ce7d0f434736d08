"""Lengths of time as users write them. The command line's --help loads this, so numpy is loaded only if needed."""

import re
from datetime import timedelta
from fractions import Fraction
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np

TIME_UNITS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_NANOSECONDS = {**TIME_UNITS, "min": 60 * 10**9, "m": 60 * 10**9, "h": 3600 * 10**9, "d": 86_400 * 10**9}
_NANOSECONDS["w"] = 7 * _NANOSECONDS["d"]
_NANOSECONDS["y"] = 1461 * _NANOSECONDS["d"] // 4  # 365.25 days
_LENGTH = r"(\d{1,30}(?:\.\d{1,30})?)(min|[mun]s|[smhdwy])"
# ISO 8601, as Java writes a Duration. Its years and months are left out, since they have no fixed length.
_ISO_LENGTH = re.compile(r"P(?=.)((?:[\d.]+W)?(?:[\d.]+D)?)(?:T(?=.)((?:[\d.]+H)?(?:[\d.]+M)?(?:[\d.]+S)?))?")


def duration(text: str) -> int:
    """A length of time in nanoseconds.

    >>> duration("1m30s"), duration("0.5s"), duration("PT1M30S")
    (90000000000, 500000000, 90000000000)
    """
    iso = _ISO_LENGTH.fullmatch(text.upper().replace(",", "."))
    plain = "".join(iso.groups("")).lower() if iso else text
    parts = re.findall(_LENGTH, plain) if re.fullmatch(f"(?:{_LENGTH})+", plain) else []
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


def length_as_text(length: "timedelta | np.timedelta64") -> str:
    """A length of time as text, which `duration` reads and a request can carry.

    >>> import numpy as np
    >>> length_as_text(timedelta(seconds=2)), length_as_text(np.timedelta64(3, "us"))
    ('2000000000ns', '3000ns')
    """
    import numpy as np

    if isinstance(length, timedelta):
        return f"{length // timedelta(microseconds=1) * 1000 + getattr(length, 'nanoseconds', 0)}ns"
    unit = np.datetime_data(length.dtype)[0]
    if unit in ("generic", "Y", "M") or np.isnat(length):
        return str(length)  # which is refused, having no fixed length
    return f"{int(length.astype(np.int64)) * int(np.timedelta64(1, unit) // np.timedelta64(1, 'ns'))}ns"  # type: ignore[call-overload]

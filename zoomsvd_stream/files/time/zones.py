"""Time zones: as flags and headers name them, and local times in UTC."""

import re
from contextlib import suppress
from datetime import datetime, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...errors import BadRequestError, BadRowError
from ...types import Ints

# Hours ahead of UTC.
ABBREVIATIONS: dict[str, float] = {
    "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2,
    "EEST": 3, "SAST": 2, "MSK": 3, "HKT": 8, "SGT": 8, "AWST": 8, "JST": 9, "KST": 9, "ACST": 9.5, "ACDT": 10.5,
    "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "BRT": -3, "EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7,
    "PDT": -7, "PST": -8, "AKDT": -8, "AKST": -9, "HST": -10,
}  # fmt: skip
# Each of these is the name of several zones.
_UNCLEAR = {"CST", "IST", "AST"}
_OFFSET = r"([-+])(0?\d|1[0-4])(?::?([0-5]\d))?(?!\d)"


def zone_in(text: str) -> tzinfo | None:
    """The zone that a header names.

    >>> print(zone_in("Date Time, GMT-04:00"), zone_in("time_utc"), zone_in("Zeit (Europe/Berlin)"), zone_in("MST"))
    UTC-04:00 UTC Europe/Berlin UTC-07:00
    """
    for name in re.findall(r"[A-Z][a-zA-Z]+(?:/[A-Z][\w+-]+)+", text):
        with suppress(LookupError, ValueError, OSError):
            return ZoneInfo(name)
    text = text.replace("\N{MINUS SIGN}", "-")
    if offset := re.search(rf"(?:(?:UTC|GMT) ?|^|[(\[]){_OFFSET}", text, re.IGNORECASE):
        sign, hours, minutes = offset.groups("0")
        return timezone(int(f"{sign}1") * timedelta(hours=int(hours), minutes=int(minutes)))
    words = re.findall(r"[A-Z]{3,}", re.sub(r"Utc|UTC", " UTC ", text).upper())
    offsets = {ABBREVIATIONS[word] for word in words if word in ABBREVIATIONS}
    in_words = re.search("(Standard|Daylight|Summer) Time", text) and not offsets
    unsigned = re.search(r"(?i)(UTC|GMT) ?\d", text)
    if len(offsets) > 1 or in_words or unsigned or _UNCLEAR.intersection(words):
        raise unclear_zone(f"{text!r:.80}")
    return timezone(timedelta(hours=offsets.pop())) if offsets else None


def unclear_zone(name: str) -> BadRowError:
    return BadRowError(f"it is not clear which zone {name} is in; give --timezone, such as America/Chicago or +08:00")


def given_zone(text: str) -> tzinfo:
    """The zone that --timezone or a plan names."""
    # The database's CET has summer time, which is what a user who says so expects.
    with suppress(LookupError, ValueError, OSError):
        if not re.search(r"[-+]\d", text) or "/" in text:
            return ZoneInfo(text)
    if re.fullmatch(rf"(?i:UTC|GMT)?{_OFFSET}|[A-Za-z]+", text) and (zone := zone_in(text.upper())):
        return zone
    raise BadRequestError(f"--timezone: {text!r:.60} is not a known zone; give a name such as Europe/Berlin, or +01:00")


def to_utc(local: Ints, zone: tzinfo) -> tuple[Ints, Ints]:
    """The earlier and the later reading of each time; they differ in the hour that comes twice as clocks go back."""
    index = pd.DatetimeIndex(local.view("datetime64[ns]"))
    one, other = (index.tz_localize(zone, np.full(len(local), summer), "NaT") for summer in (True, False))
    if one.hasnans:
        raise BadRowError(
            f"{index[one.isna()][0]} does not exist in {zone}, as the clocks went forward; if the logger's clock "
            "does not change, give --timezone as an offset such as +01:00"
        )
    moments, others = (times.to_numpy("datetime64[ns]").view(np.int64) for times in (one, other))
    return np.minimum(moments, others), np.maximum(moments, others)


def has_unclear_name(moment: int, zone: tzinfo) -> bool:
    """Whether at that moment the zone goes by an abbreviation that has several meanings."""
    return datetime.fromtimestamp(moment // 10**9, zone).tzname() in _UNCLEAR


def second_passes(local: Ints, series: NDArray[Any], descending: bool) -> tuple[NDArray[np.bool_], int]:
    """Of times that come twice, in the file's order: which are the later ones, and how many cannot be told.

    Each series passes through the hour twice, so the later pass begins where its clock steps back.
    """
    later, n_undecided = np.zeros(len(local), bool), 0
    nights = local.view("datetime64[ns]").astype("datetime64[M]").view(np.int64)
    for rows in pd.Series(local).groupby([nights, series]).indices.values():
        rows = rows[::-1] if descending else rows
        steps = np.diff(local[rows])
        if np.count_nonzero(steps < 0) == 1:
            later[rows[steps.argmin() + 1 :]] = True
        elif not steps.any() and len(rows) % 2 == 0:
            later[rows[len(rows) // 2 :]] = True
        else:
            n_undecided += len(rows)
    return later, n_undecided

"""Time zones: as flags and headers name them, and local times in UTC."""

import re
from contextlib import suppress
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...errors import BadRequestError, BadRowError
from ...types import Ints
from . import NO_TIME

# Hours ahead of UTC.
ABBREVIATIONS: dict[str, float] = {
    "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2,
    "EEST": 3, "SAST": 2, "MSK": 3, "HKT": 8, "SGT": 8, "AWST": 8, "JST": 9, "KST": 9, "ACST": 9.5, "ACDT": 10.5,
    "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "BRT": -3, "EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7,
    "PDT": -7, "PST": -8, "AKDT": -8, "AKST": -9, "HST": -10,
}  # fmt: skip
# Each of these is the name of several zones.
_UNCLEAR = {"CST", "IST", "AST"}
PLAIN_WORDS = re.compile(r"(?<![a-z])(west|wet|est|ist)(?![a-z])", re.IGNORECASE)
# Where each of these is the name for a part of the year. People also use it for the local time all year round.
SEASONAL = {
    name: region
    for region, names in {
        "Europe/Berlin": "CET CEST MEZ MESZ", "Europe/Athens": "EET EEST", "Europe/Lisbon": "WET WEST",
        "Europe/London": "BST", "America/New_York": "EST EDT", "America/Chicago": "CDT", "America/Denver": "MDT",
        "America/Los_Angeles": "PST PDT", "America/Anchorage": "AKST AKDT", "Pacific/Auckland": "NZST NZDT",
    }.items()
    for name in names.split()
}  # fmt: skip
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
        length = timedelta(hours=int(hours), minutes=int(minutes))
        return timezone(-length if sign == "-" else length)
    words = abbreviations_in(text)
    offsets = {ABBREVIATIONS[word] for word in words if word in ABBREVIATIONS}
    in_words = re.search("(Standard|Daylight|Summer) Time", text) and not offsets
    unsigned = re.search(r"(?i)(UTC|GMT) ?\d", text)
    if len(offsets) > 1 or in_words or unsigned or _UNCLEAR.intersection(words):
        raise unclear_zone(f"{text!r:.80}")
    return timezone(timedelta(hours=offsets.pop())) if offsets else None


def abbreviations_in(text: str) -> list[str]:
    """The words of a header that may be zones. Those that are plain words too count only if their capitals stand out.

    >>> abbreviations_in("time_jst"), abbreviations_in("Time (EST)"), abbreviations_in("timestamp_west")
    (['JST'], ['EST'], [])
    """
    found = re.findall(r"[A-Za-z]{3,}", re.sub(r"Utc|UTC", " UTC ", text))
    is_shouted = text.isupper() and "_" in text
    found = [word for word in found if not PLAIN_WORDS.fullmatch(word) or (word.isupper() and not is_shouted)]
    return [word for word in map(str.upper, found) if word in ABBREVIATIONS or word in _UNCLEAR]


def out_of_season(name: str, local: Ints) -> NDArray[np.bool_]:
    """Which of these times are written with an abbreviation that was not in use at the time, as CET in July."""
    moments = pd.DatetimeIndex((local - int(ABBREVIATIONS[name] * 3600) * 10**9).view("datetime64[ns]"), tz="UTC")
    shown = moments.tz_convert(ZoneInfo(SEASONAL[name])).tz_localize(None)
    return np.asarray(shown.to_numpy("datetime64[ns]").view(np.int64) != local)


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
    """The earlier and the later reading of each time; they differ in the hour that comes twice as clocks go back.

    Meters stamp an interval with its end, by the clock that it began with. So the very moment at which clocks change
    may be written either way: as 03:00 in summer time in autumn, and as 02:00 in winter time in spring.
    """
    earlier, later = _localized(local, zone)
    if zone.utcoffset(None) is None:
        half_hours = np.flatnonzero(local % (1800 * 10**9) == 0)  # clocks change at such times only
        just_before = _localized(local[half_hours] - 1, zone)[0]
        ends = np.where(just_before == NO_TIME, earlier[half_hours], just_before + 1)
        # If the same moment is there under its proper name too, the clock did not go forward.
        usable = (earlier[half_hours] != NO_TIME) | ~np.isin(ends, earlier[half_hours])
        earlier[half_hours[usable]] = ends[usable]
        later = np.maximum(earlier, later)
    if (lost := earlier == NO_TIME).any():
        raise BadRowError(
            f"{pd.Timestamp(local[lost][0])} does not exist in {zone}, as the clocks went forward; if the logger's "
            "clock does not change, give --timezone as an offset such as +01:00"
        )
    return earlier, later


def _localized(local: Ints, zone: tzinfo) -> tuple[Ints, Ints]:
    index = pd.DatetimeIndex(local.view("datetime64[ns]"))
    both = [index.tz_localize(zone, np.full(len(local), summer), "NaT") for summer in (True, False)]
    moments, others = (times.to_numpy("datetime64[ns]").view(np.int64) for times in both)
    return np.minimum(moments, others), np.maximum(moments, others)


def ends_repeated_hour(local: Ints, zone: tzinfo) -> NDArray[np.bool_]:
    """Of times that have two readings: which are the end of the hour, and so lie in it only as an interval's end."""
    return np.asarray(np.equal(*_localized(local, zone)))


def has_unclear_name(moment: int, zone: tzinfo) -> bool:
    """Whether at that moment the zone goes by an abbreviation that has several meanings."""
    return datetime.fromtimestamp(moment // 10**9, zone).tzname() in _UNCLEAR


def second_passes(local: Ints, series: Ints, zone: tzinfo, descending: bool) -> tuple[NDArray[np.bool_], list[str]]:
    """Of times that come twice, in the file's order: which are the later ones; and warnings, if that is not certain.

    Each series passes through the hour twice, so the later pass begins where its clock steps back. In a file that
    was sorted by its local times, each time comes twice in a row instead.
    """
    later, n_undecided, n_sorted = ends_repeated_hour(local, zone), 0, 0
    # Clocks go back at most once in a month, so the month tells one such night from another.
    nights = local.view("datetime64[ns]").astype("datetime64[M]").view(np.int64)
    for found in pd.Series(local).groupby([nights, series]).indices.values():
        rows = found[::-1] if descending else found
        steps = np.diff(local[rows])
        if np.count_nonzero(steps < 0) == 1:
            later[rows] = np.arange(len(rows)) > steps.argmin()
            continue
        same = pd.Series(rows).groupby(local[rows])
        size, turn = same.transform("size").to_numpy(), same.cumcount().to_numpy()
        twins = (size % 2 == 0) & (steps >= 0).all()
        n_undecided += int(np.count_nonzero(~twins & ~later[rows]))
        n_sorted += int(twins.sum()) if len(set(local[rows[twins]])) > 1 else 0
        later[rows[twins]] = (2 * turn >= size)[twins]
    doubts = []
    if n_undecided:
        doubts.append(
            f"The order of the lines does not tell whether {n_undecided:,} of them came before or after the clocks "
            "went back, so they were taken as before; if the logger's clock does not change, give --timezone as an "
            "offset."
        )
    if n_sorted:
        doubts.append(
            f"{n_sorted:,} lines of the hour that came twice as clocks went back are sorted by their local time. Of "
            "two with the same time, the first was taken as the earlier; the file does not tell."
        )
    return later, doubts

"""Finds the entry that holds a reading's quality, and the values of it that mean good."""

from collections import Counter

from . import vocabulary as words
from .entries import (
    EACH,
    Entry,
    is_numeric,
)

_CLASSIC_GOOD = range(192, 220)  # OPC's quality byte, with the top two bits set
_STATUS_DIGITS = 10  # of OPC UA's uncertain and bad codes, which have one of the top bits set


def quality_among(entries: list[Entry], *, is_single: bool) -> Entry | None:
    """In a row, a number called quality may be a sensor, and a status may be the machine's. So more is asked there."""

    def is_verdict(value: object) -> bool:
        if isinstance(value, str) and not is_numeric(value):
            return value in words.GOOD or value in words.BAD
        return type(value) in (int, bool, str) if is_single else value == _CLASSIC_GOOD.start

    for kind in (words.QUALITY, words.LESSER_QUALITY) if is_single else (words.QUALITY,):
        for entry in entries:
            is_coded = is_single or entry.n_distinct <= 8
            is_named = entry.name in kind or entry.full_name in kind
            if is_named and EACH not in entry.path and is_coded and any(map(is_verdict, entry.values)):
                return entry
    return None


def good_values(quality: Entry, n_records: int, is_sample: bool) -> tuple[str, ...]:
    """Quality has no common scale. Where no value is known to be good, the commonest is taken to be."""
    counts = Counter(str(value).lower() if isinstance(value, bool) else str(value) for value in quality.values)
    known = [text for text in counts if text in words.GOOD or (text.isdecimal() and int(text[:9]) in _CLASSIC_GOOD)]
    commonest = counts.most_common(1)[0][0]
    if known:
        return tuple(sorted(known)[:8])
    if commonest in words.BAD:
        return ("true" if commonest == "false" else "Good",)
    # A status of 0 is good, and one that most records leave out is there only when something is wrong.
    is_status = quality.full_name in words.STATUS and all(type(value) is int for value in quality.values)
    is_failure = commonest.isdecimal() and len(commonest) >= _STATUS_DIGITS
    if is_failure or 2 * len(quality.values) < n_records or (is_status and "0" in counts):
        return ("0",)
    return (commonest if is_sample else "VALUE",)  # one message may well be a bad one

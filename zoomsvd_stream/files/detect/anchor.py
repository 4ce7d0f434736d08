"""What ties a file's times to UTC: a zone, and a start for rows without dates. Flags come before the file."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ...errors import BadRequestError, BadRowError
from ...times import to_nanoseconds
from ...types import Ints
from .. import words
from ..cells import read_number
from ..plan import TimeRule
from ..time import NO_TIME
from ..time.stamps import ORDERS, fields_of, read_stamps
from ..time.zones import (
    PLAIN_WORDS,
    SEASONAL,
    abbreviations_in,
    given_zone,
    out_of_season,
    to_utc,
    unclear_zone,
    zone_in,
)
from .head import Head

_UTC = re.compile(r"(Etc/)?(UTC|GMT|Z)?[-+]?[0:.]*")


def find_start(head: Head) -> tuple[int | None, bool]:
    """The start that --start or the preamble gives, if any, and whether it is in UTC already."""
    if (start := head.choices.start) is not None:
        try:
            return to_nanoseconds(start), not isinstance(start, str) or bool({"zone", "sign"} & fields_of(start))
        except ValueError as error:
            raise BadRequestError(f"--start: {error}") from None
    text = head.preamble.start()
    if "H" not in fields_of(text):
        return None, True
    moments = read_stamps([text]).moments()
    starts = {int(moments.read_as(order)[0]) for order in ORDERS if head.choices.date_order in (None, order)}
    starts.discard(NO_TIME)
    if len(starts) != 1:
        raise BadRowError(f"its start, {text!r}, is not one clear time; give --day-first, --month-first or --start")
    if moments.unclear[0] and not head.choices.timezone:
        raise unclear_zone(f"its start, {text!r},")
    if doubt := head.preamble.doubt_of_start():
        head.account.warnings.append(f"{doubt}; check the span, which --start moves.")
    return starts.pop(), bool(moments.zoned[0])


def with_origin(rule: TimeRule, head: Head) -> TimeRule:
    """The rule with the moment in UTC from which its rows count, if that is known."""
    start, in_utc = find_start(head)
    if not in_utc:
        rule = with_zone(rule, head, [np.array([start])])
        start = int(to_utc(np.array([start]), given_zone(str(rule.zone)))[0][0])
    return replace(rule, origin=start)


def with_zone(rule: TimeRule, head: Head, local: Iterable[Ints]) -> TimeRule:
    """The rule with a zone for its local times: the flag's, the header's, the preamble's, or else UTC."""
    if head.choices.timezone:
        return replace(rule, zone=str(given_zone(head.choices.timezone)), zone_from="flag")
    places = [(head.columns[index].heading, "header") for index in rule.columns]
    for text, place in [*places, (head.preamble.zone(), "preamble")]:
        if zone := zone_in(text):
            seasonal = [name for name in abbreviations_in(text) if name in SEASONAL and not re.search(r"\d|/", text)]
            if seasonal and any(out_of_season(seasonal[0], times).any() for times in local):
                raise BadRowError(
                    f"its {place} says {seasonal[0]}, which some of its dates do not have; give --timezone "
                    f"{SEASONAL[seasonal[0]]} or the like if its clock follows summer time, or --timezone "
                    f"{str(zone).removeprefix('UTC') or 'UTC'} if it does not"
                )
            return replace(rule, zone=str(zone), zone_from=place)
        if text and place == "preamble":
            raise unclear_zone(f"the preamble's {text!r:.60}")
        if word := PLAIN_WORDS.search(text):
            head.account.warnings.append(f"{word[0]!r} in {text!r:.60} was not taken for a zone; see --timezone.")
    for column in head.columns:
        name, cells = column.full_name, column.cells
        torque = words.plain(name) == "tz" and any(read_number(cell, ".") for cell in cells)
        if words.is_named(name, words.ZONE) and not torque and not all(map(_UTC.fullmatch, cells)):
            raise BadRowError(f"{name!r:.60} says {cells[0]!r:.60}; give the zone of the times with --timezone")
    return replace(rule, zone="UTC", zone_from="default")

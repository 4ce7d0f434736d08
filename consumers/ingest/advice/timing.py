"""Finds the entry that holds a record's time."""

from . import vocabulary as words
from .entries import (
    EACH,
    Entry,
    Path,
    dotted,
    is_numeric,
)
from .entry_roles import Roles

NO_TIME = "The messages have no time of their own, so each reading gets the time of its Kafka record."
_NO_ZONE = "The times in {} have no zone, and are taken as UTC. If they are local, add --timezone, as in Europe/Berlin."
_WHOLE_SECONDS = "The times are read in whole seconds: no flag adds the fraction in {}."


def find_time(roles: Roles, inside: Path, own: set[Path], is_sample: bool) -> None:
    """Prefers the record's own time to its message's, and that of the reading to that of its handling."""

    def is_of_one_sensor(entry: Entry) -> bool:
        within = entry.path[len(inside) : -1] if entry.is_under(inside) and entry.path in own else ()
        return any(all(part not in kind for kind in (words.VALUE, words.ENVELOPE, words.TIME)) for part in within)

    def rank(entry: Entry) -> tuple[object, ...]:
        is_usual = len(entry.path) == 1 and entry.name in words.USUAL_TIMES
        is_fixed = is_sample and entry.n_distinct == 1
        is_rare = 2 * len(entry.values) < len(roles.records)
        order = words.USUAL_TIMES.index(entry.name) if is_usual else len(entry.path)
        is_handling = entry.name in words.HANDLING
        return is_rare, entry.path not in own, not is_usual, is_fixed, is_handling, entry.name not in words.TIME, order

    entries = [each for each in roles.entries.values() if EACH not in each.path and not is_of_one_sensor(each)]
    times = [each for each in entries if each.is_time]
    if is_sample and len(roles.records) >= 10:
        times = [each for each in times if each.n_distinct > 1 or each.name in words.TIME]
        times = times or [each for each in entries if _rises_like_a_clock(each)]
    roles.notes = [NO_TIME] if not times and all(path[0] != "times" for path in roles.entries) else []
    if not times:
        return
    roles.time = min(times, key=rank)
    is_usual = len(roles.time.path) == 1 and roles.time.name in words.USUAL_TIMES
    roles.time_field = None if is_usual else dotted(roles.time.path)
    if fractions := [each for each in entries if each.is_fraction and each.path[:-1] == roles.time.path[:-1]]:
        roles.notes.append(_WHOLE_SECONDS.format(dotted(fractions[0].path)))
    if roles.time.lacks_zone:
        roles.notes.append(_NO_ZONE.format(dotted(roles.time.path)))


def _rises_like_a_clock(entry: Entry) -> bool:
    """A counter can pass through a clock's range too, so this is only for messages that have no better time."""
    if not (entry.looks_like_time and entry.is_numeric and entry.n_distinct > 1) or entry.name in words.VALUE:
        return False
    numbers = [float(value) for value in entry.values if is_numeric(value)]
    leading_digits = float(f"{numbers[0]:e}"[:4])  # in any unit, the years 2014 to 2039 start with 1.4 to 2.2
    return 1.4 < leading_digits < 2.2 and max(numbers) < 1.01 * min(numbers)

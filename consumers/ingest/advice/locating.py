"""Finds the records in messages: the maps that each hold one row, or one reading."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice, takewhile
from typing import Any

from . import vocabulary as words
from .entries import (
    EACH,
    Entry,
    Path,
    Record,
    entries_of,
    is_list_of_maps,
    leaves,
)
from .entry_roles import Roles

MOST_RECORDS = 20_000

KeyedMap = tuple[dict[Any, Any], bytes | None]  # a message and its key


def unwrapped(message: object) -> list[Any]:
    """The messages inside one that the ingester opens without any flag."""
    if isinstance(message, dict):
        if message.keys() == {"schema", "payload"}:
            return [message["payload"]]
        if is_list_of_maps(metrics := message.get("metrics")) and "fields" in metrics[0]:
            return metrics
    return message if is_list_of_maps(message) else [message]


def is_measured(entry: Entry, depth: int = 0) -> bool:
    """Whether it is a reading that is not part of an envelope. The first `depth` maps on its path are not judged."""
    return entry.is_reading and not any(part in words.ENVELOPE for part in entry.path[depth:-1])


def find_container(entries: dict[Path, Entry]) -> Path:
    """The path of the innermost map that holds all the readings."""
    has_fields = any(path[:-1] == ("fields",) for path in entries)
    if has_fields and (("name",) in entries or any(path[0] == "tags" for path in entries)):  # a Telegraf metric
        return ("fields",)
    if any(path[0] == "rows" and EACH not in path for path in entries) or has_list(entries, "values"):
        return ()
    readings = [each for each in entries.values() if is_measured(each) and each.name not in words.QUALITY]
    readings = readings or [each for each in entries.values() if each.is_reading]
    homes = [_home(each, entries) for each in readings]
    # A map that is called a payload is taken at its word, unless most moving numbers are outside it. This repeats
    # inward, for a payload within a payload.
    moving = {home for home, each in zip(homes, readings, strict=True) if each.n_distinct > 1 or len(each.values) < 10}
    depth = 0
    while homes:
        while all(len(home) > depth and home[depth] == homes[0][depth] for home in homes):
            depth += 1
        payloads = [home for home in homes if any(part in words.PAYLOAD or part == EACH for part in home[depth:])]
        n_outside = sum(home in moving for home in homes) - sum(home in moving for home in payloads)
        if depth == 0 and (own_form := [home for home in homes if home[:1] == ("values",)]):
            payloads, n_outside = own_form, 0
        if payloads and all(EACH in home[depth:] for home in payloads):
            # No flag reads two lists, so the one with the most kinds of readings is taken.
            lists = [home[: home.index(EACH, depth) + 1] for home in payloads]
            largest = Counter(lists).most_common(1)[0][0]
            payloads = [home for home, start in zip(payloads, lists, strict=True) if start == largest]
        if len(payloads) in (0, len(homes)) or len(payloads) < n_outside:
            break
        homes = payloads
    return homes[0][:depth] if homes else ()


def has_list(entries: dict[Path, Entry], name: str) -> bool:
    return (name,) in entries and isinstance(entries[name,].values[0], list)


def _home(reading: Entry, entries: dict[Path, Entry]) -> Path:
    """The map that has the reading. For {"temp": {"value": 20.1}} that is the map that has `temp`."""
    home = reading.path[:-1]
    if not home or home[-1] == EACH or not (reading.name in words.VALUE or reading.name in words.LESSER_QUALITY):
        return home
    if home[-1] in words.VALUE and reading.name in words.VALUE and _has_tag(entries, home[:-1]):
        return home[:-1]
    return home if home[-1] in words.PAYLOAD or _has_tag(entries, home) else home[:-1]


def _has_tag(entries: dict[Path, Entry], home: Path) -> bool:
    return any((*home, name) in entries for name in ("tag", "name", "id", "NodeId", "nodeId", "metric", "sensor"))


def maps_at(value: object, path: Path) -> Iterator[dict[Any, object]]:
    """The maps at a path."""
    if not path:
        if isinstance(value, dict):
            yield value
    elif path[0] == EACH:
        for inner in value if isinstance(value, list) else ():
            yield from maps_at(inner, path[1:])
    elif isinstance(value, dict):
        yield from maps_at(value.get(path[0]), path[1:])


def find_records(maps: list[KeyedMap], container: Path) -> Roles:
    """A record is each map of the container's list, or a container that has its own time, or else the message."""
    if EACH in container:
        start = container[: len(container) - container[::-1].index(EACH)]  # up to its last list
    else:
        start = container if container not in (("fields",), ("values",)) and _has_own_time(maps, container) else ()

    def flattened() -> Iterator[tuple[Record, bytes | None]]:
        around = tuple(takewhile(lambda part: part != EACH, start))
        for message, key in maps:
            outer = {path: value for path, value in leaves(message) if path[: len(around)] != around}
            for record in _with_surroundings(message, start, outer):
                yield record, key

    pairs = list(islice(flattened(), MOST_RECORDS))
    records = [record for record, _ in pairs]
    entries = entries_of(leaf for record in records for leaf in record.items())
    return Roles(records, [key for _, key in pairs], entries, records_from=start)


def _with_surroundings(holder: dict[Any, object], path: Path, outer: Record) -> Iterator[Record]:
    """The records at a path. One in a list within a list also gets the entries of the map that holds its list."""
    step = path[: path.index(EACH) + 1] if EACH in path else path
    rest = path[len(step) :]
    for inner in maps_at(holder, step):
        own = {place: value for place, value in leaves(inner) if not rest or place[0] != rest[0]}
        yield from _with_surroundings(inner, rest, outer | own) if rest else [outer | own]


def _has_own_time(maps: list[KeyedMap], container: Path) -> bool:
    inner = entries_of(
        leaf for message, _ in maps[:100] for each in maps_at(message, container) for leaf in leaves(each)
    )
    return any(len(path) == 1 and entry.is_time for path, entry in inner.items())

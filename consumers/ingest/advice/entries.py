"""Messages as flat records, and what the values under each path look like."""

import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from functools import cached_property
from itertools import islice
from typing import Any, TypeAlias, TypeGuard

import msgpack

from . import vocabulary as words

Path: TypeAlias = tuple[str, ...]
Record: TypeAlias = dict[Path, object]

EACH = "[]"  # in a path: each map of a list
# A list of [time, value] pairs is looked at as a list of maps with these names. Flags know the two by position.
_OF_A_PAIR = {"[time]": "0", "[value]": "1"}
_MOST_DEPTH = 10
_MOST_ENTRIES = 5000  # of one message; the rest is not looked at
_MOST_LOOKED_AT = 200  # of one path's values, to tell their kind
_NUMBER = re.compile(r"\s*[-+]?(?!00\d)(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_DATE_AND_TIME = re.compile(r"\d{4}-?\d\d-?\d\d[T ]\d\d:?\d\d[\d:.,]*(?P<zone> ?(Z|[-+][\d:]+))?", re.IGNORECASE)


def dotted(path: Path) -> str:
    """A path as the flags take it."""
    return ".".join(_OF_A_PAIR.get(part, part) for part in path if part != EACH) or "."


def with_pairs_named(message: dict[Any, object]) -> dict[Any, object]:
    """The message, with maps in place of the [time, value] pairs in its lists."""

    def are_pairs(value: Any) -> bool:
        is_list = isinstance(value, list) and bool(value)
        return is_list and all(isinstance(each, list) and len(each) == 2 for each in value) and is_moment(value[0][0])

    lists: dict[Any, Any] = {name: value for name, value in message.items() if name != "rows" and are_pairs(value)}
    return message | {name: [dict(zip(_OF_A_PAIR, each, strict=True)) for each in lists[name]] for name in lists}


def leaves(message: object) -> Iterator[tuple[Path, object]]:
    """Every value in a message that is neither a map nor a list of maps, with its path."""
    return islice(_leaves(message, ()), _MOST_ENTRIES)


def _leaves(value: object, path: Path) -> Iterator[tuple[Path, object]]:
    if len(path) > _MOST_DEPTH:
        return
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _leaves(inner, (*path, name.decode(errors="replace") if isinstance(name, bytes) else str(name)))
    elif is_list_of_maps(value):
        for inner in value:
            yield from _leaves(inner, (*path, EACH))
    else:
        yield path, value


def is_list_of_maps(value: object) -> TypeGuard[list[Any]]:
    """By its first item."""
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def is_numeric(value: object) -> TypeGuard[float | str]:
    """Whether it is a number, a boolean, or a number in quotes."""
    if isinstance(value, str):
        return len(value) < 40 and bool(_NUMBER.fullmatch(value))
    return isinstance(value, int | float)


def is_moment(value: object) -> bool:
    """Whether it could be a time of our age: a date, or 2001 to 2096 in any unit since 1970."""
    if isinstance(value, str) and _DATE_AND_TIME.fullmatch(value[:50]):
        return True
    if is_numeric(value):
        number = float(value) if isinstance(value, str) else value
        return any(10**power <= number < 4 * 10**power for power in (9, 12, 15, 18))
    return isinstance(value, datetime | msgpack.Timestamp)


class Entry:
    """The values that the records have under one path, without the nulls."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.name = next((part for part in reversed(path) if part != EACH), "")
        self.full_name = " ".join([part for part in path if part != EACH][-2:])  # as in "host name" or "status code"
        self.values: list[object] = []
        self.is_beside_value = False  # in a map that has an entry called "value", or the like

    @cached_property
    def _some(self) -> list[object]:
        return self.values[:: len(self.values) // _MOST_LOOKED_AT + 1]

    @cached_property
    def is_numeric(self) -> bool:
        """A tag's value may be text now and then, so a value's name needs fewer numbers than another."""
        share = sum(map(is_numeric, self._some)) / len(self._some)
        return share > (0 if self.name in words.VALUE or self.name in words.LESSER_VALUE else 0.5)

    @cached_property
    def is_quoted(self) -> bool:
        return any(isinstance(value, str) and is_numeric(value) for value in self.values)

    @cached_property
    def looks_like_time(self) -> bool:
        return all(map(is_moment, self._some))

    @cached_property
    def is_time(self) -> bool:
        if self.name in words.USUAL_TIMES:
            return True
        return self.looks_like_time and (self.name in words.TIME or self.is_in_time or not self.is_numeric)

    @property
    def is_in_time(self) -> bool:
        """Whether it is in a map that is called a time, as in {"stamp": {"sec": 1772330400, "nanosec": 5}}."""
        return len(self.path) > 1 and self.path[-2] in words.TIME

    @property
    def is_fraction(self) -> bool:
        return self.is_in_time and self.name in words.FRACTION

    @property
    def lacks_zone(self) -> bool:
        found = _DATE_AND_TIME.fullmatch(str(self.values[0])[:50])
        return found is not None and not found["zone"]

    @cached_property
    def is_id(self) -> bool:
        is_named = self.name in words.IDENTIFIER or self.name in words.NUMBERED_DEVICE
        if self.is_beside_value and (self.name in words.TAG or self.name.lower() == "sensor"):
            return self.is_numeric and all(
                isinstance(value, str) or (type(value) is int and value >= 0) for value in self._some
            )
        return is_named and all(type(value) in (int, str) for value in self._some)

    @cached_property
    def is_device(self) -> bool:
        return self.name in words.DEVICE or self.full_name in words.DEVICE

    @cached_property
    def is_label(self) -> bool:
        """Whether it could name something."""
        if self.is_time:
            return False
        return self.is_id or (not self.is_numeric and all(isinstance(value, str) for value in self._some))

    @cached_property
    def is_reading(self) -> bool:
        """Whether it is a number that was measured, as far as its own name and values tell."""
        return self.is_numeric and not (
            self.is_time or self.is_fraction or self.is_id or self.name in words.BOOKKEEPING
        )

    @cached_property
    def n_distinct(self) -> int:
        return len(set(map(repr, self.values)))

    def is_under(self, path: Sequence[str]) -> bool:
        return self.path[: len(path)] == tuple(path)


def entries_of(pairs: Iterable[tuple[Path, object]]) -> dict[Path, Entry]:
    entries: dict[Path, Entry] = {}
    for path, value in pairs:
        if value is not None:
            if path not in entries:
                entries[path] = Entry(path)
            entries[path].values.append(value)
    with_value = {path[:-1] for path, entry in entries.items() if entry.name in words.VALUE}
    for path, entry in entries.items():
        entry.is_beside_value = path[:-1] in with_value
    return entries

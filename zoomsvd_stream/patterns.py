"""Patterns of names, in which `*` stands for any text and nothing else is special."""

import fnmatch
import glob
import re
from collections.abc import Callable
from functools import lru_cache

from .limits import MAX_SENSORS


def matches(pattern: str, name: str) -> bool:
    """Whether the whole name fits the pattern.

    >>> matches("pump-*.flow", "pump-7.flow"), matches("pump-?", "pump-7"), matches("ab*ba", "aba")
    (True, False, False)
    """
    return bool(_compiled(pattern).match(name))


@lru_cache(64)
def first_match(patterns: tuple[str, ...]) -> Callable[[str], int]:
    """A function from a name to the position of the first pattern that matches it, or to `len(patterns)`.

    >>> [first_match(("temp[1]", "temp*"))(name) for name in ("temp[1]", "temp1", "flow")]
    [0, 1, 2]
    """
    compiled = list(map(_compiled, patterns))

    @lru_cache(2 * MAX_SENSORS)
    def position(name: str) -> int:
        return next((index for index, pattern in enumerate(compiled) if pattern.match(name)), len(compiled))

    return position


@lru_cache(2 * MAX_SENSORS)
def _compiled(pattern: str) -> re.Pattern[str]:
    # fnmatch's expressions never backtrack over a `*`, so many stars cost no more than few.
    return re.compile(fnmatch.translate("*".join(map(glob.escape, pattern.split("*")))))

"""The header of the CSV that `export` writes. Any names come back from it exactly, and none runs as a formula."""

import csv
import io
import re
from collections.abc import Sequence
from typing import IO

from ..words import CELL_START, FORMULA

_FORMULA = re.compile(FORMULA)


def header_of(names: Sequence[str]) -> str:
    return ",".join(name if re.fullmatch(r"\w+", name) else _quoted(name) for name in names)


def _quoted(name: str) -> str:
    """A name as a CSV cell. A spreadsheet runs a formula even if it is quoted, but not after an apostrophe."""
    return '"' + re.sub(f"{CELL_START}(?={FORMULA})", "'", name).replace('"', '""') + '"'


def names_in(content: IO[bytes], encoding: str) -> list[str]:
    """The names in a file's header. The usual lines will not do, as they have lost returns and control characters."""
    content.seek(0)
    text = io.TextIOWrapper(content, encoding, "replace", newline="")
    try:
        first, *others = next(csv.reader(text))
    finally:
        text.detach()
    return [first.lstrip("\ufeff"), *map(_unescaped, others)]


def _unescaped(cell: str) -> str:
    """From right to left, since whether an apostrophe was added depends on the name's own text after it."""
    name = ""
    for part in reversed(re.split(CELL_START, cell)):
        name = part + name
        if part.startswith("'") and _FORMULA.match(name, 1):
            name = name[1:]
    return name

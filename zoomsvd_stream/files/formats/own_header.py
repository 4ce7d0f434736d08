"""The header of the CSV that `export` writes. Any names come back from it exactly, and none runs as a formula."""

import csv
import io
import re
from collections.abc import Sequence
from typing import IO

from ...limits import MAX_NAME_BYTES
from ..words import CELL_START, FORMULA

_FORMULA = re.compile(FORMULA)


def header_of(names: Sequence[str]) -> str:
    return ",".join(name if re.fullmatch(r"\w+", name) else _quoted(name) for name in names)


def _quoted(name: str) -> str:
    """A name as a CSV cell. A spreadsheet runs a formula even if it is quoted, but not after an apostrophe."""
    return '"' + re.sub(f"{CELL_START}(?={FORMULA})", "'", name).replace('"', '""') + '"'


def names_in(content: IO[bytes], encoding: str) -> list[str]:
    """The names in a file's header, from its bytes. `lines.blocks` would drop returns and control characters."""
    content.seek(0)
    text = io.TextIOWrapper(content, encoding, "replace", newline="")
    try:
        first, *others = next(csv.reader(text))
    except csv.Error:  # a quotation mark is never closed, so export did not write it
        return [""]
    finally:
        text.detach()
    return [first.lstrip("\ufeff"), *map(unescaped, others)]


def unescaped(cell: str) -> str:
    """A name without the apostrophes that kept a spreadsheet from running it."""
    if "'" not in cell or len(cell) > 2 * MAX_NAME_BYTES:
        return cell
    name = ""  # from right to left, since whether one was added depends on the name's own text after it
    for part in reversed(re.split(CELL_START, cell)):
        name = part + name
        if part.startswith("'") and _FORMULA.match(name, 1):
            name = name[1:]
    return name

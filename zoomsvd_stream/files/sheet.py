"""What every format is turned into first: named columns of cells, whose meaning is still to be found."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field

import pandas as pd

from ..errors import BadRowError

HEAD_ROWS = 1000


@dataclass
class Sheet:
    names: list[str]  # "" where a column has none
    head: list[list[str]]  # each column's first cells that are not empty, as text
    # Columns are numbered from 0 and rows by their line. The columns given stay text, even if they hold numbers.
    frames: Callable[[Collection[int]], Iterator[pd.DataFrame]]
    captions: list[str] = field(default_factory=list)  # for each column, what stands below its name: units, a zone
    preamble: list[str] = field(default_factory=list)
    decimal: str | None = "."  # None if the first lines did not tell
    place: str = "line"

    def label(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    def heading(self, column: int) -> str:
        return f"{self.names[column]} {self.captions[column] if self.captions else ''}".strip()

    def release(self) -> None:
        """Let go of the first cells, which would add up over thousands of files."""
        self.head, self.frames = [], lambda texts: iter(())

    def fault(self, line: int, cause: str) -> BadRowError:
        return BadRowError(f"{self.place} {line}: {cause}")


def distinct(names: list[str]) -> list[str]:
    """Repeated names are numbered.

    >>> distinct(["a", "a", "", "a_2", ""])
    ['a', 'a_3', '', 'a_2', '']
    """
    taken, seen, result = set(names), set(), []
    for name in names:
        new, number = name, 1
        while name and name in seen and new in taken:
            number += 1
            new = f"{name}_{number}"
        seen.add(name)
        taken.add(new)
        result.append(new)
    return result

"""The pieces that answers are laid out with: lines, tables, bars and times.

Users' text stays text: control characters are escaped, and rich's markup is off.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ...escaping import printable
from ...queries.caveats import Caveat
from ...times import Time, to_nanoseconds
from ...types import Floats
from ..typed_times import shown
from .terminal import warning_line

# What a layout yields for `show` to print. An empty string is an empty line.
Paragraphs: TypeAlias = Iterator[str | Text | Table]

_LEADING_SENSORS = 3


def show(*paragraphs: str | Text | Table) -> None:
    """Print each, wrapped to the terminal's width."""
    console = Console(markup=False, emoji=False, highlight=False)
    for paragraph in paragraphs:
        console.print(line(paragraph) if isinstance(paragraph, str) else paragraph)


def line(text: str, style: str = "") -> Text:
    """Escaped text in one of rich's styles, such as "bold"."""
    return Text(printable(text), style)


def warnings(found: Iterable[Caveat]) -> Paragraphs:
    """A result's warnings, which follow its layout."""
    return (line(warning_line(warning), "yellow") for warning in found)


def table(headings: Sequence[str], rows: Iterable[Sequence[str | Text]]) -> Table:
    """A heading that starts with '>' marks a column of numbers, aligned right. Other cells wrap, and are never cut."""
    made = Table(box=None, header_style="dim", pad_edge=False)
    for heading in headings:
        numeric = heading.startswith(">")
        made.add_column(heading.lstrip(">"), justify="right" if numeric else "left", no_wrap=numeric, overflow="fold")
    for row in rows:
        made.add_row(*(line(cell) if isinstance(cell, str) else cell for cell in row))
    return made


def bar(share: float, width: int) -> Text:
    """A bar that is `width` characters long when `share` is 1."""
    block = "■" if Console().encoding.startswith("utf") else "#"
    return Text(block * round(share * width), "cyan")


def when(time: Time | str | None) -> str:
    """A time in ISO 8601 and in the zone of --timezone, or "row 12" for a stream without times."""
    if isinstance(time, str):  # as in an alert
        return shown(to_nanoseconds(time))
    if isinstance(time, np.datetime64):
        return shown(int(time.astype("datetime64[ns]").astype(np.int64)))
    return "" if time is None else f"row {time}"


def leading_sensors(vector: Floats, sensors: Sequence[str]) -> str:
    """The sensors with the largest weights in a component, as "flow +0.80, temp -0.60"."""
    order = np.argsort(-np.abs(vector), kind="stable")[:_LEADING_SENSORS]
    return ", ".join(f"{sensors[i]} {vector[i]:+.2f}" for i in order if abs(vector[i]) >= 0.005)

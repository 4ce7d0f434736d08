"""`lay_out`, with which each type of result registers its layout, and the paragraphs that several layouts have."""

from functools import singledispatch

import numpy as np
from rich.text import Text

from ...escaping import listed
from ...monitoring.check import Check
from ...queries.compare import Comparison
from ...queries.results import RangeResult
from ...queries.timeline import Timeline
from .render import Paragraphs, line, when
from .terminal import counted


@singledispatch
def lay_out(result: object, stream: str) -> Paragraphs:
    """The lines and tables for a query's result."""
    raise NotImplementedError(type(result))


def range_heading(title: str, result: RangeResult) -> Paragraphs:
    yield line(f"{title}: {counted(result.n_rows, 'row')} of {counted(len(result.sensors), 'sensor')}", "bold")
    yield from (f"from {when(result.first_time)} to {when(result.last_time)}", "")


def range_notes(result: RangeResult) -> Paragraphs:
    """Notes on whatever makes the answer differ from one on complete, raw rows."""
    if result.coverage.min() < 1:
        worst = int(result.coverage.argmin())
        percent = np.floor(1000 * result.coverage[worst]) / 10  # never rounded up to 100
        yield caution(f"Gaps were filled; the most in {result.sensors[worst]}, which has {percent:g}% of its values.")
    if result.left_out:
        yield caution(f"Left out, as never observed in this range: {listed(result.left_out)}.")
    if result.widened:
        yield caution("The range was widened to whole blocks, because their rows were pruned.")


def widening_note(result: Timeline | Check | Comparison) -> Paragraphs:
    if result.widened:
        yield caution("Some windows were widened to whole blocks, because their rows were pruned.")


def caution(text: str) -> Text:
    return line(text, "yellow")


def rounded(value: float, digits: int = 4) -> str:
    """About that many significant digits, with no exponent from 1 to ten million. NaN and infinity are a dash."""
    if not np.isfinite(value):
        return "-"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e7 else f"{value:.{digits}g}"

"""The decimal mark: guessed from the first cells, and checked against the whole of each column."""

import re

import numpy as np

from ...errors import BadRowError
from ..cells import EITHER_MARK, read_number, split_unit
from ..scan import Scan
from ..tally import Tally
from .candidates import Candidate

_EITHER = "may separate thousands or decimals; give --decimal . or --decimal ,"


def find_decimal(columns: list[Candidate], separator: str) -> str | None:
    """The mark that most of the first cells need, or None if they do not tell."""
    # Spread over the first lines, since a column may have whole numbers for a long time.
    sample = (cell for column in columns for cell in column.cells[:: 1 + len(columns) * len(column.cells) // 4000])
    numbers = (read_number(cell, ".") for cell in map(_digits, sample) if _tells(cell))
    if lead := sum(-1 if number.foreign else 1 for number in numbers if number):
        return "." if lead > 0 else ","
    # Semicolons are used where the comma is the decimal mark.
    return "," if separator == ";" and any("," in cell for column in columns for cell in column.cells) else None


def _digits(cell: str) -> str:
    return (split_unit(cell) or (cell,))[0]


def _tells(digits: str) -> bool:
    """Whether a number has a mark, and can be read in one way only."""
    return ("." in digits or "," in digits) and not EITHER_MARK.fullmatch(digits)


def check_other_mark(tally: Tally, scan: Scan, is_given: bool) -> None:
    """Report the numbers of a column that have the mark which is not the file's decimal one."""
    decimal = scan.plan.decimal
    if tally.doubtful and not is_given:
        line, cell = tally.doubtful
        mark = f"mark in {cell!r} of {tally.label!r:.60}"
        if tally.foreign or not decimal:
            raise BadRowError(f"{scan.plan.place} {line}: the {mark} {_EITHER}")
        scan.account.notes.append(f"The {mark} was taken to separate thousands; if it does not, give --decimal.")
    if tally.foreign and decimal:
        scan.account.warnings.append(
            f"{tally.label!r:.60} has numbers with another decimal mark than {decimal!r}, and was read with that "
            "other mark; if its cells are not numbers, give --exclude."
        )


def check_thousands(values: list[Tally], scan: Scan, columns: list[Candidate]) -> None:
    """Look for 1,360 beside 955. A spreadsheet formats each column in its own way, so others' decimals do not tell."""
    plan = scan.plan
    if not plan.separator or (plan.separator == "," and plan.decimal != ","):
        return
    paired = [cell for index, _ in plan.pairs for cell in columns[index].cells]
    cells = {tally: paired or columns[tally.index].cells for tally in values if not tally.doubtful}
    untold = [tally for tally in cells if not any(map(_tells, map(_digits, cells[tally])))]
    whole = fraction = np.zeros(len(untold))  # the largest of each kind
    for sizes in map(np.abs, scan.values([tally.index for tally in untold]) if untold else ()):
        is_whole = sizes == np.floor(sizes)
        whole = np.fmax(whole, np.fmax.reduce(np.where(is_whole, sizes, 0)))
        fraction = np.fmax(fraction, np.fmax.reduce(np.where(is_whole, 0, sizes)))
    for tally, most, small in zip(untold, whole.tolist(), fraction.tolist(), strict=True):
        first = list(map(_digits, cells[tally])) if 100 <= most < 1000 else []
        marked = next(filter(EITHER_MARK.fullmatch, first), None)
        if marked and (bare := next((cell for cell in first if re.fullmatch(r"\d{3}", cell)), None)):
            raise BadRowError(f"{tally.label!r:.60} has both {bare} and {marked}, whose mark {_EITHER}")
        if first and 1 < small < most / 10:
            scan.account.warnings.append(
                f"{tally.label!r:.60} has whole numbers up to {most:g}, and fractions only up to {small:g}. If that "
                f"stands for {1000 * small:g}, give the other --decimal; --decimal {plan.decimal or '.'} says it does "
                "not."
            )

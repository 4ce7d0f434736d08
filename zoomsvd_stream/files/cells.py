"""What one cell holds: a number as people and locales write it, perhaps with a unit; or text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Container
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from . import words

Cells: TypeAlias = "pd.Series[Any]"

_OTHER = {".": ",", ",": "."}
PLAIN = {mark: re.compile(rf"[-+]?(?:\d++\{mark}?\d*+|\{mark}\d+)(?:[eE][-+]?\d+)?") for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d?\d?(?P<by>[ '’{_OTHER[mark]}])\d{{3}}((?P=by)\d{{3}})*(\{mark}\d*)?", re.ASCII)  # noqa: RUF001
    for mark in ".,"
}
EITHER_MARK = re.compile(r"[-+]?[1-9]\d?\d?[.,]\d{3}")
_NEGATIVE = re.compile(r"\(([\d., ]+)\)|([\d., ]+)-")
_FORTRAN = re.compile(r"(?<=\.)(\d+)d(?=[-+]\d)")
_WITH_UNIT = re.compile(r"([-+\N{MINUS SIGN}]?\d(?:[\d.,'\s]*\d)?(?:[eE][-+]?\d+)?)\s*([^\d\s/.,:-]\S{0,11})")
_PREFIXES = {
    "": 1, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "k": 1e3, "K": 1e3, "M": 1e6,
    "G": 1e9, "T": 1e12, "Ki": 2**10, "Mi": 2**20, "Gi": 2**30, "Ti": 2**40,
}  # fmt: skip
# Dashboards shorten 1200 to 1.2 K. A plain number has the unit "1".
MULTIPLES = {"1": 1.0, "K": 1e3, "k": 1e3, "Mil": 1e6, "Bil": 1e9, "Tri": 1e12}
_WORDS = {"true": 1.0, "false": 0.0, "inf": float("inf"), "+inf": float("inf"), "-inf": -float("inf")}


class Number(NamedTuple):
    value: float
    doubtful: bool = False  # as 1,234, whose mark was taken to separate thousands
    foreign: bool = False  # it can only be read with the other decimal mark


def read_number(text: str, decimal: str) -> Number | None:
    """Read a cell with the given decimal mark, or failing that with the other. None if it is no number.

    >>> [read_number(text, ",").value for text in ("1.234,5", "(2,5)", "1.234", "1.25")]
    [1234.5, -2.5, 1234.0, 1.25]
    """
    if not text.isascii():
        if re.search("[²³¹]", text):
            return None
        text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    text = text.strip().lower()
    if text.startswith(("+ ", "- ")):  # loggers align the digits, and leave the sign at the left
        text = text[0] + text[1:].lstrip()
    if text in _WORDS:
        return Number(_WORDS[text])
    if negative := _NEGATIVE.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    if "d" in text:
        text = _FORTRAN.sub(r"\1e", text)
    for mark in (decimal, _OTHER[decimal]):
        if PLAIN[mark].fullmatch(text):
            return Number(float(text.replace(",", ".")), foreign=mark != decimal)
        if grouped := _GROUPED[mark].fullmatch(text):
            value = float(text.replace(grouped["by"], "").replace(",", "."))
            return Number(value, bool(EITHER_MARK.fullmatch(text)), mark != decimal)
    return None


def split_unit(cell: str, more_units: Container[str] = ()) -> tuple[str, str] | None:
    """The number and the unit of a cell such as `21.5 °C`."""
    found = _WITH_UNIT.fullmatch(cell)
    return (found[1], found[2]) if found and (words.UNIT.fullmatch(found[2]) or found[2] in more_units) else None


def conversion(unit: str, target: str) -> float | None:
    """What to multiply by, to go from one unit to another. None unless they differ only in their prefixes.

    >>> conversion("kW", "W"), conversion("MWh", "kWh"), conversion("min", "in"), conversion("°F", "°C")
    (1000.0, 1000.0, None, None)
    """
    if unit in MULTIPLES and target in MULTIPLES:
        return MULTIPLES[unit] / MULTIPLES[target]
    for (one, size), (other, target_size) in product(_PREFIXES.items(), repeat=2):
        base = unit.removeprefix(one)
        # A prefix before m³ is cubed too, and a minute is no thousandth of an inch.
        if (one + base, other + base) == (unit, target) and not re.match(r"$|in|m\^?[23²³]", base):
            return size / target_size
    return 1.0 if unit == target else None


def are_states(counts: Counter[str]) -> bool:
    """Whether a sensor's words are states such as on and off. Among other words, one `off` is not enough."""
    states = {word: count for word, count in counts.items() if word.lower() in words.STATES}
    n_others = sum(count for word, count in counts.items() if word not in states and not words.STATUS.fullmatch(word))
    both = len({words.STATES[word.lower()] for word in states}) == 2
    return sum(states.values()) > n_others and (both or not n_others)


def as_text(cells: Cells) -> Cells:
    """Cells of any type as they would stand in a text file. Gaps stay gaps."""
    if pd.api.types.infer_dtype(cells) in ("string", "empty"):
        return cells.astype(object)
    return cells.astype(object).map(_text, na_action="ignore")


def _text(cell: object) -> str:
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)

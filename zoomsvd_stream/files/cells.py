"""What one cell holds: a number as people and locales write it, perhaps with a unit; or text."""

import re
import unicodedata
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


def split_unit(cell: str) -> tuple[str, str] | None:
    """The number and the unit of a cell such as `21.5 °C`."""
    found = re.fullmatch(r"([-+]?\d[\d.,]*)\s*([^\d\s/.,:-]\S{0,7})", cell)
    return (found[1], found[2]) if found and words.UNIT.fullmatch(found[2]) else None


def as_text(cells: Cells) -> Cells:
    """Cells of any type as they would stand in a text file. Gaps stay gaps."""
    if pd.api.types.infer_dtype(cells) in ("string", "empty"):
        return cells.astype(object)
    return cells.astype(object).map(_text, na_action="ignore")


def _text(cell: object) -> str:
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)

"""Numbers as people and locales write them."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

_OTHER = {".": ",", ",": "."}
_PLAIN = {mark: re.compile(rf"[-+]?(\d+\{mark}?\d*|\{mark}\d+)(e[-+]?\d+)?", re.ASCII) for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d?\d?(?P<by>[ '’{_OTHER[mark]}])\d{{3}}((?P=by)\d{{3}})*(\{mark}\d*)?", re.ASCII)  # noqa: RUF001
    for mark in ".,"
}
_EITHER = re.compile(r"[-+]?[1-9]\d?\d?[.,]\d{3}")
_NEGATIVE = re.compile(r"\(([\d., ]+)\)|([\d., ]+)-")
_FORTRAN = re.compile(r"(?<=\.)(\d+)d(?=[-+]\d)")
_WORDS = {"true": 1.0, "false": 0.0, "inf": float("inf"), "+inf": float("inf"), "-inf": -float("inf")}


class Number(NamedTuple):
    value: float
    doubtful: bool = False  # 1,234: its mark was taken to part thousands
    foreign: bool = False  # it can only be read with the other decimal mark


def read_number(text: str, decimal: str) -> Number | None:
    """None for what is no number under either decimal mark.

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
        if _PLAIN[mark].fullmatch(text):
            return Number(float(text.replace(",", ".")), foreign=mark != decimal)
        if grouped := _GROUPED[mark].fullmatch(text):
            value = float(text.replace(grouped["by"], "").replace(",", "."))
            return Number(value, bool(_EITHER.fullmatch(text)), mark != decimal)
    return None


def find_decimal(cells: Iterable[str]) -> str | None:
    """The mark that most of these cells need, if any needs one."""
    lead = 0
    for cell in cells:
        if ("." in cell or "," in cell) and not _EITHER.fullmatch(cell) and (number := read_number(cell, ".")):
            lead += -1 if number.foreign else 1
    return None if not lead else "." if lead > 0 else ","

"""Blocks of lines to frames. pandas parses a block at once; only one with odd lines is gone through line by line."""

import io
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import chain, pairwise
from typing import Any

import pandas as pd

from ..errors import BadRowError
from . import words
from .cells import SPACES, Kind, Record, has_values, is_summary, kind, records
from .choices import Choices
from .layout import Layout
from .table import Account

_FOOTER_LINES = 30
_JOINT = "\x1f"
_COMMENT = re.compile(r"^ *(#|//)", re.MULTILINE)
# Before 3.1, pandas was a last digit off unless asked.
_EXACT: dict[str, Any] = (
    {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
)


class Parser:
    def __init__(self, layout: Layout, decimal: str, choices: Choices, account: Account) -> None:
        self._layout, self._decimal, self._bad_lines, self._account = layout, decimal, choices.bad_lines, account
        self._width = len(layout.names)
        self._above = {tuple(cells) for _, cells in layout.above}
        self._header = next((cells for line, cells in layout.above if line == layout.header_line), [])
        self._names = {name for name in self._header if kind(name) == Kind.WORD}
        self._commented = not layout.rows[0].cells[0].startswith("#")  # rows may start with #1, #2
        self._labels = {cells[0] for _, cells in layout.rows[:-_FOOTER_LINES] or layout.rows[:1]}

    def frames(self, blocks: Iterator[str], texts: Collection[int]) -> Iterator[pd.DataFrame]:
        line, first = 1, self._layout.rows[0].line
        for block, following in pairwise(chain(_with_whole_end(blocks), [None])):
            assert block is not None
            if line < first:
                *passed, block = block.split("\n", first - line)
                line += len(passed)
            if following is None:
                block = self._without_footer(block, line)
            n_lines = block.count("\n")
            if block.strip():
                frame = self._at_once(block, line, n_lines, texts)
                yield self._line_by_line(block, line, texts) if frame is None else frame
            line += n_lines

    def _parse(self, block: str, separator: str, width: int, texts: Collection[int], **more: Any) -> pd.DataFrame:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)  # it would cut long lines
            frame: pd.DataFrame = pd.read_csv(
                io.BytesIO(block.encode()),
                sep=separator,
                names=range(width),
                index_col=False,
                dtype=dict.fromkeys(texts, object),
                decimal="." if separator == self._decimal else self._decimal,
                keep_default_na=False,
                na_values=words.GAPS,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
                **_EXACT,
                **more,
            )
        return frame

    def _at_once(self, block: str, line: int, n_lines: int, texts: Collection[int]) -> pd.DataFrame | None:
        """None unless every line is plainly a row."""
        layout = self._layout
        if layout.separator.isascii() and not (("#" in block or "//" in block) and _COMMENT.search(block)):
            with suppress(pd.errors.ParserError, pd.errors.ParserWarning, OverflowError):
                frame = self._parse(block, layout.separator.replace(SPACES, r"\s+"), layout.width, texts)
                even = (
                    layout.separator != SPACES
                    and block.count(layout.separator) == n_lines * (layout.width - 1)
                    and not self._has_quoted_separator(block)
                )
                whole = even or frame[layout.needed - 1].notna().all()
                if len(frame) == n_lines and whole and not self._may_hold_other_lines(frame):
                    frame.index = pd.RangeIndex(line, line + n_lines)
                    return frame if layout.width == self._width else frame.reindex(columns=range(self._width))
        return None

    def _has_quoted_separator(self, block: str) -> bool:
        return '"' in block and self._layout.separator in "".join(block.split('"')[1::2])

    def _may_hold_other_lines(self, frame: pd.DataFrame) -> bool:
        """A line that is empty or all words leaves no number in any column."""
        numeric = frame.select_dtypes("number")
        if numeric.shape[1] and numeric.iloc[:, 0].notna().all():
            return False
        return not numeric.shape[1] or any(
            not has_values(str(cell) for cell in cells) for cells in frame[numeric.isna().all(axis=1)].to_numpy()
        )

    def _line_by_line(self, block: str, first: int, texts: Collection[int]) -> pd.DataFrame:
        lines = list(io.StringIO(block))
        kept = [record for record in records(lines, self._layout.separator, first) if self._is_row(record)]
        joined = "".join(_JOINT.join(cells[: self._width]).replace("\n", " ") + "\n" for _, cells in kept)
        if joined.count(_JOINT) != sum(len(cells[: self._width]) - 1 for _, cells in kept):
            raise BadRowError(f"from line {first} on, it holds control characters; check --encoding")
        frame = self._parse(joined, _JOINT, self._width, texts, quoting=3)
        frame.index = pd.Index([line for line, _ in kept], dtype="int64")
        return frame

    def _is_row(self, record: Record) -> bool:
        line, cells = record
        layout, skipped = self._layout, self._account.skipped_lines
        if not any(cells):
            skipped["empty"] += 1
            return False
        if tuple(cells) in self._above:
            skipped["repeated header"] += 1
            return False
        if any("\n" in cell and cell.count(layout.separator) >= layout.width - 1 for cell in cells):
            raise BadRowError(f"line {line}: a quotation mark is never closed; remove it")
        fits = len(cells) >= layout.needed and not any(cells[self._width :])
        if _COMMENT.match(cells[0]) and not (fits and (words.STATUS.fullmatch(cells[0]) or not self._commented)):
            skipped["comment"] += 1
            return False
        if not has_values(cells):
            if len(self._names.intersection(cells)) >= min(2, len(self._header)) > 0:
                raise BadRowError(f"line {line}: the columns change here; cut the file in two at this line")
            if not fits:
                skipped["text"] += 1
                return False
        if fits or (self._bad_lines == "pad" and len(cells) < layout.needed):
            return True
        if self._bad_lines == "skip":
            skipped["bad"] += 1
            return False
        cure = "--bad-lines skip leaves such lines out" + (
            ", and pad ends them with gaps" * (len(cells) < layout.needed)
        )
        raise BadRowError(f"line {line}: {len(cells)} fields, where the rows have {layout.width}; {cure}")

    def _without_footer(self, block: str, first: int) -> str:
        """Totals and closing words are not rows, nor is a line that the logger never finished."""
        unfinished, in_totals = not block.endswith("\n"), False
        lines = block.rstrip("\n").rsplit("\n", _FOOTER_LINES)
        while len(lines) > 1 and lines[-1].count('"') % 2 == 0:
            (_, cells), *_ = records([lines[-1] + "\n"], self._layout.separator)
            word, short = next(filter(None, cells), ""), len(cells) < self._layout.needed
            foreign = word not in self._labels and kind(word) == Kind.WORD
            if short and unfinished and has_values([word]) and self._bad_lines != "pad":
                number = first + block.count("\n")
                self._account.warnings.append(f"Line {number}, the last, is cut short and was left out.")
            elif foreign and (short or is_summary(cells) or (in_totals and not has_values(cells))):
                self._account.skipped_lines["footer"] += 1
                in_totals |= is_summary(cells)
            elif word:
                break
            lines.pop()
            unfinished = False
        return "\n".join(lines) + "\n"


def _with_whole_end(blocks: Iterator[str]) -> Iterator[str]:
    """The last two blocks as one, so that a footer is all in the last."""
    held: list[str] = []
    for block in blocks:
        held.append(block)
        if len(held) > 2:
            yield held.pop(0)
    yield "".join(held)

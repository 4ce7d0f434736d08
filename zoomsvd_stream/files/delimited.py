"""A text file as a sheet. pandas parses a block at once; only a block with odd lines is gone through line by line."""

import io
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import chain, pairwise
from typing import IO, Any

import pandas as pd

from ..errors import BadRowError
from . import text, words
from .choices import Choices
from .layout import SPACES, Kind, Layout, Record, find_layout, has_values, kind, records
from .numbers import find_decimal
from .sheet import HEAD_ROWS, Sheet, distinct
from .table import Account

_HEAD_CHARACTERS = 2**20
_FOOTER_LINES = 30
_JOINT = "\x1f"
_COMMENT = re.compile(r"^ *(#|//)", re.MULTILINE)
_GARBLED = re.compile(r"[^\x00-\x7f]{3}")


def read_text(content: IO[bytes], choices: Choices, account: Account) -> Sheet:
    encoding = account.encoding = choices.encoding or text.find_encoding(content)
    lines = _first_lines(text.blocks(content, encoding, not choices.encoding), choices)
    layout = find_layout(lines, choices)
    if not choices.encoding and encoding == text.WINDOWS and any(map(_GARBLED.search, layout.names)):
        raise BadRowError("its names are in neither UTF-8 nor Windows-1252; give --encoding, such as cp1251 or gbk")
    rows = [cells for _, cells in layout.rows if len(cells) >= layout.needed and has_values(cells)]
    head = [
        [cells[column] for cells in rows if column < len(cells) and cells[column] not in words.GAPS]
        for column in range(len(layout.names))
    ]
    sample = chain.from_iterable(cells[: 1 + 20_000 // len(head)] for cells in head)
    decimal = choices.decimal or find_decimal(sample)
    # Semicolons are used where the comma is taken.
    if not decimal and layout.separator == ";" and any("," in cell for cells in head for cell in cells):
        decimal = ","
    account.separator, account.decimal = layout.separator, decimal or "."
    account.header_line, account.data_line = layout.header_line, layout.rows[0].line
    if layout.above and not any(layout.names) and choices.header_line is None:
        account.notes.append("No line above the rows fits as their names; --header-line or --names gives some.")
    parser = _Parser(layout, decimal or ".", choices, account)
    return Sheet(
        distinct(layout.names),
        head,
        lambda texts: parser.frames(text.blocks(content, encoding, not choices.encoding), texts),
        layout.captions,
        lines[: (layout.header_line or layout.rows[0].line) - 1],
        decimal,
    )


def _first_lines(blocks: Iterator[str], choices: Choices) -> list[str]:
    skipped = max(choices.header_line or 0, choices.data_line or 0)
    lines: list[str] = []
    size = 0
    for line in chain.from_iterable(map(io.StringIO, blocks)):
        lines.append(line)
        size += len(line)
        if len(lines) >= skipped + (HEAD_ROWS if size < _HEAD_CHARACTERS else 50):
            break
    return lines


class _Parser:
    def __init__(self, layout: Layout, decimal: str, choices: Choices, account: Account) -> None:
        self._layout, self._decimal, self._bad_lines, self._account = layout, decimal, choices.bad_lines, account
        self._width = len(layout.names)
        self._above = {tuple(cells) for _, cells in layout.above}
        self._header = next((cells for line, cells in layout.above if line == layout.header_line), [])
        self._names = {name for name in self._header if kind(name) == Kind.WORD}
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
        if cells[0].startswith(("#", "//")) and not (fits and words.STATUS.fullmatch(cells[0]) and " " not in cells[0]):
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
        unfinished = not block.endswith("\n")
        lines = block.rstrip("\n").rsplit("\n", _FOOTER_LINES)
        n_lines = block.rstrip("\n").count("\n") + 1
        while (
            len(lines) > (first == self._layout.rows[0].line or n_lines > len(lines)) and lines[-1].count('"') % 2 == 0
        ):
            cells = next(records(lines[-1:], self._layout.separator), Record(0, [])).cells
            word = next(filter(None, cells), "")
            short = len(cells) < self._layout.needed
            total = words.SUMMARY.fullmatch(word) and word not in self._labels and Kind.TIME not in map(kind, cells)
            if short and unfinished and has_values([word]) and self._bad_lines != "pad":
                self._account.warnings.append(f"Line {first + n_lines - 1}, the last, is cut short and was left out.")
            elif total or (short and kind(word) == Kind.WORD and word not in self._labels):
                self._account.skipped_lines["footer"] += 1
            elif word:
                break
            lines.pop()
            n_lines -= 1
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


# Before 3.1, pandas was a last digit off unless asked.
_EXACT: dict[str, Any] = (
    {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
)

"""CSV and the like to frames. pandas parses a block at once; only one with odd lines is gone through line by line."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import IO, Any

import numpy as np
import pandas as pd

from ...errors import BadRowError
from .. import words
from ..plan import Plan
from ..table import Account
from .lines import (
    SEGMENT_END,
    SPACES,
    TORN,
    CellKind,
    SplitLine,
    blocks,
    first_lines,
    has_values,
    is_summary,
    kind,
    second_segment_error,
    split_lines,
)

BLOCK_CHARACTERS = 2**21

_FOOTER_LINES = 30
_JOINT = "\x1f"
_COMMENT = re.compile(r"^ *(#|//)", re.MULTILINE)
# Before 3.1, pandas was a last digit off unless asked.
_EXACT: dict[str, Any] = (
    {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
)


class TextParser:
    """Parses the rows of a text file. Lines that are not rows are counted in the account, or refused."""

    def __init__(self, content: IO[bytes], plan: Plan, account: Account) -> None:
        self._content, self._plan, self._account = content, plan, account
        self._width = plan.width
        self._texts = [*plan.time.columns, *(index for _, columns in plan.pairs for index in columns)]
        self._texts += [column.index for column in plan.columns[: plan.width] if column.labelled]
        head = list(split_lines(first_lines(content, plan.encoding, plan.data_line), plan.separator))
        self._above = {tuple(cells) for line, cells in head if line < plan.data_line}
        self._header = next((cells for line, cells in head if line == plan.header_line), [])
        self._names = {name for name in self._header if kind(name) == CellKind.WORD}
        # A line that starts like the first rows is neither a comment nor a footer: rows may be labelled #1, or Mean.
        starts = [cells[0] for line, cells in head if line >= plan.data_line and any(cells)] or [""]
        self._hash_marks_comments = not starts[0].startswith("#")
        self._row_labels = set(starts[:-_FOOTER_LINES] or starts[:1])

    def __iter__(self) -> Iterator[pd.DataFrame]:
        """A frame for each block. The columns of the time and the labelled ones are left as text."""
        # pandas pays for each column of each block, so a wide file gets longer blocks.
        size = BLOCK_CHARACTERS * min(1 + self._width // 256, 4)
        line = self._plan.data_line
        texts = blocks(self._content, self._plan.encoding, size, line)
        held = list(islice(texts, 2))  # the last two blocks are joined, so that a footer is all in one
        for following in texts:
            block, held = held[0], [held[1], following]
            yield self._frame(block, line)
            line += block.count("\n")
        yield self._frame(self._without_footer("".join(held), line), line)

    def _parse(self, block: str, separator: str, width: int, **more: Any) -> pd.DataFrame:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)  # it would cut long lines
            frame: pd.DataFrame = pd.read_csv(
                io.BytesIO(block.encode()),
                sep=separator,
                names=range(width),
                index_col=False,
                dtype=dict.fromkeys(self._texts, object),
                decimal="," if self._plan.decimal == "," and separator != "," else ".",
                keep_default_na=False,
                na_values=words.GAPS,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
                **_EXACT,
                **more,
            )
        return frame

    def _frame(self, block: str, first: int) -> pd.DataFrame:
        """Parse a block with pandas alone if every line is plainly a row, and otherwise line by line."""
        plan, n_lines = self._plan, block.count("\n")
        if not block.strip():
            return pd.DataFrame()
        has_comments = ("#" in block or "//" in block) and _COMMENT.search(block)
        if plan.separator.isascii() and not has_comments and TORN not in block:
            with suppress(pd.errors.ParserError, pd.errors.ParserWarning, OverflowError):
                frame = self._parse(block, plan.separator.replace(SPACES, r"\s+"), plan.n_fields)
                if len(frame) == n_lines and self._has_only_rows(block, frame):
                    frame.index = pd.RangeIndex(first, first + n_lines)
                    return frame.reindex(columns=range(self._width))
        return self._line_by_line(block, first)

    def _has_only_rows(self, block: str, frame: pd.DataFrame) -> bool:
        """Whether no line is too short, empty or all words. pandas takes those for rows with gaps."""
        plan, numeric = self._plan, frame.select_dtypes("number")
        if frame[plan.min_fields - 1].isna().any():
            unquoted = "".join(block.split('"')[::2])
            if plan.separator == SPACES or unquoted.count(plan.separator) != len(frame) * (plan.n_fields - 1):
                return False
        without_numbers = frame[numeric.isna().all(axis=1)]
        if plan.time.columns:  # a line whose time starts with a digit is no header, and a date is checked later
            starts = without_numbers[plan.time.columns[0]].to_numpy("U1")
            without_numbers = without_numbers[~np.char.isdigit(starts)]
        return all(has_values(map(str, cells)) for cells in without_numbers.to_numpy())

    def _line_by_line(self, block: str, first: int) -> pd.DataFrame:
        """Pick the rows of a block, then let pandas parse those, so that cells are read as in any other block."""
        lines = list(io.StringIO(block))
        kept = [record for record in split_lines(lines, self._plan.separator, first) if self._is_row(record)]
        joined = "".join(_JOINT.join(cells[: self._width]).replace("\n", " ") + "\n" for _, cells in kept)
        if joined.count(_JOINT) != sum(len(cells[: self._width]) - 1 for _, cells in kept):
            raise BadRowError(f"from line {first} on, it holds control characters; check --encoding")
        frame = self._parse(joined, _JOINT, self._width, quoting=csv.QUOTE_NONE)
        frame.index = pd.Index([line for line, _ in kept], dtype="int64")
        return frame

    def _is_row(self, record: SplitLine) -> bool:
        """Whether a line is a row. Any other line is counted in the account, or refused."""
        line, cells = record
        plan, skipped = self._plan, self._account.skipped_lines
        if not any(cells):
            skipped["empty"] += 1
            return False
        if cells[0] == SEGMENT_END and plan.bad_lines != "skip":
            raise second_segment_error(line)
        if tuple(cells) in self._above:
            skipped["repeated header"] += 1
            return False
        if any("\n" in cell and cell.count(plan.separator) >= plan.n_fields - 1 for cell in cells):
            raise BadRowError(f"line {line}: a quotation mark is never closed; remove it")
        if any(TORN in cell for cell in cells):
            return self._bad_line(f"line {line}: a piece of it is lost, as by a power cut")
        fits = len(cells) >= plan.min_fields and not any(cells[self._width :])
        if _COMMENT.match(cells[0]) and not (
            fits and (words.STATUS.fullmatch(cells[0]) or not self._hash_marks_comments)
        ):
            skipped["comment"] += 1
            return False
        if not has_values(cells):
            if len(self._names.intersection(cells)) >= min(2, len(self._header)) > 0:
                raise BadRowError(f"line {line}: the columns change here; cut the file in two at this line")
            if not fits:
                skipped["text"] += 1
                return False
        if fits or (self._plan.bad_lines == "pad" and len(cells) < plan.min_fields):
            return True
        more = ", and pad ends them with gaps" if len(cells) < plan.min_fields else ""
        return self._bad_line(f"line {line}: {len(cells)} fields, where the rows have {plan.n_fields}", more)

    def _bad_line(self, fault: str, more_cures: str = "") -> bool:
        if self._plan.bad_lines != "skip":
            raise BadRowError(f"{fault}; --bad-lines skip leaves such lines out{more_cures}")
        self._account.skipped_lines["bad"] += 1
        return False

    def _without_footer(self, block: str, first: int) -> str:
        """The last block without its totals and closing words, and without a line that the logger never finished."""
        unfinished, in_totals = not block.endswith("\n"), False
        lines = block.rstrip("\n").rsplit("\n", _FOOTER_LINES)
        while len(lines) > 1 and lines[-1].count('"') % 2 == 0:
            (_, cells), *_ = split_lines([lines[-1] + "\n"], self._plan.separator)
            word, short = next(filter(None, cells), ""), len(cells) < self._plan.min_fields
            foreign = word not in self._row_labels and kind(word) == CellKind.WORD
            is_cut = TORN in lines[-1] or (short and has_values([word]) and self._plan.bad_lines != "pad")
            if unfinished and is_cut:
                number = first + block.count("\n")
                self._account.warnings.append(f"Line {number}, the last, is cut short and was left out.")
            elif (
                foreign
                and TORN not in lines[-1]
                and (short or is_summary(cells) or (in_totals and not has_values(cells)))
            ):
                self._account.skipped_lines["footer"] += 1
                in_totals |= is_summary(cells)
            elif word:
                break
            lines.pop()
            unfinished = False
        return "\n".join(lines) + "\n"

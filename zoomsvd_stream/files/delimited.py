"""A text file as a sheet."""

import io
import re
from collections.abc import Iterator
from itertools import chain
from typing import IO

from ..errors import BadRowError
from . import text, words
from .cells import has_values, is_summary
from .choices import Choices
from .layout import find_layout
from .numbers import find_decimal
from .parsing import Parser
from .sheet import HEAD_ROWS, Sheet, distinct
from .table import Account

_HEAD_CHARACTERS = 2**20
_GARBLED = re.compile(r"[^\x00-\x7f]{3}")


def read_text(content: IO[bytes], choices: Choices, account: Account) -> Sheet:
    encoding = account.encoding = choices.encoding or text.find_encoding(content)
    lines = _first_lines(text.blocks(content, encoding, not choices.encoding), choices)
    layout = find_layout(lines, choices)
    if not choices.encoding and encoding == text.WINDOWS and any(map(_GARBLED.search, layout.names)):
        raise BadRowError("its names are in neither UTF-8 nor Windows-1252; give --encoding, such as cp1251 or gbk")
    rows = [cells for _, cells in layout.rows if len(cells) >= layout.needed and has_values(cells)]
    while len(rows) > 1 and is_summary(rows[-1]):
        rows.pop()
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
    parser = Parser(layout, decimal or ".", choices, account)
    return Sheet(
        distinct(layout.names),
        head,
        lambda texts: parser.frames(text.blocks(content, encoding, not choices.encoding, len(head)), texts),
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

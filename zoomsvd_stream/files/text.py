"""Bytes to text, in blocks of whole lines."""

import codecs
import io
from collections.abc import Iterator
from typing import IO

from ..errors import BadRequestError, BadRowError

BLOCK_CHARACTERS = 2**21
WINDOWS = "windows-1252"

_LONGEST_LINE = 2**24
_LINES_IN_A_CELL = 200
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode(WINDOWS, "replace"), error.end


# A file that looks like UTF-8 may have its first "°" of another encoding far down.
codecs.register_error("zoomsvd-windows", _as_windows)


def find_encoding(content: IO[bytes]) -> str:
    start = content.read(2**16)
    content.seek(0)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    if sum(map(start.count, [*range(1, 9), *range(14, 26)])) > len(start) / 50:
        raise BadRowError("it is neither text nor Parquet nor .npy; if it is text, give --encoding")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return WINDOWS
    return "utf-8"


def blocks(content: IO[bytes], encoding: str, guessed: bool, n_columns: int = 1) -> Iterator[str]:
    """Lines end in a line feed, whatever they ended in, and no block ends inside quotation marks."""
    content.seek(0)
    lenient = guessed and encoding in ("utf-8", WINDOWS)
    try:
        text = io.TextIOWrapper(content, encoding, "zoomsvd-windows" if lenient else "strict")
    except LookupError:
        raise BadRequestError(f"--encoding: {encoding!r:.60} is not known; try cp1252, cp1251 or shift_jis") from None
    try:
        # pandas pays for each column of each block, so a wide file gets longer blocks.
        while block := text.read(BLOCK_CHARACTERS * min(1 + n_columns // 256, 4)):
            lines = [block, text.readline(_LONGEST_LINE)]
            if len(lines[1]) == _LONGEST_LINE:
                raise BadRowError("a line has over 16 million characters; a row must be a line")
            quotes = block.count('"') + lines[1].count('"')
            while quotes % 2 and len(lines) < _LINES_IN_A_CELL:
                lines.append(text.readline(_LONGEST_LINE))
                quotes += lines[-1].count('"')
            # Files joined end to end have several byte-order marks; a power cut leaves NULs, and DOS a Ctrl-Z.
            yield "".join(lines).replace("\ufeff", "").replace("\0", "").replace("\x1a", "")
    except UnicodeError:
        raise BadRowError(f"it is not {encoding} text throughout; give the right --encoding") from None
    finally:
        if not content.closed:
            text.detach()

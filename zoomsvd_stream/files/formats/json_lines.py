"""JSON Lines: an object on each line. Its keys are columns, with dots between the keys of objects inside it."""

import io
import json
import re
from collections.abc import Callable, Iterator
from typing import IO, Any, TypeAlias

import numpy as np
import pandas as pd

from ...errors import BadRowError, TooLargeError
from ...limits import MAX_MESSAGE_BYTES, MAX_SENSORS
from .. import table
from ..spool import Spool
from ..table import Account
from .converting import ReadingFlags, write_frames
from .growth import check_cells

MAX_DEPTH = 32
MAX_KEYS = 4 * MAX_SENSORS  # some may be text, or be left out
MAX_KEY_LENGTH = 1024
# The entries beside a list of objects are copied into each of its rows: so many entries, and so many copies in all.
MAX_OUTER_ENTRIES, MAX_COPIES = 256, 2**20

_Record: TypeAlias = dict[str, Any]
_NUMBERS = ("integer", "floating", "mixed-integer-float", "empty")
_ONE_A_LINE = "each line must be one JSON object, as `jq -c .` writes them"


def is_json_lines(start: bytes) -> bool:
    return bool(re.match(r'[\s\x1e]*(\{\s*\}\s*)*\{\s*"', start.decode(json.detect_encoding(start), "ignore")))


def convert(content: IO[bytes], out: IO[bytes], flags: ReadingFlags, account: Account) -> None:
    """Write the lines as frames. A key has a column from the first row on, however late it appears."""
    spool, keys, n_values = Spool(), dict[str, int](), 0
    batches: list[Callable[[], pd.DataFrame]] = []
    lines: list[int] = []
    records: list[_Record] = []
    n_rows = 0
    for line, record in _records(content, flags, account):
        if not record.keys() <= keys.keys():
            _add_keys(keys, record, line)
        lines.append(line)
        records.append(record)
        n_rows, n_values = n_rows + 1, n_values + len(record)
        # Cells are Python objects here, each several times the size of a number.
        if len(records) * max(len(keys), 8) >= table.CHUNK_VALUES // (4 if len(keys) < 256 else 1):
            check_cells(n_rows * len(keys), n_values)
            if n_values > MAX_COPIES + content.tell():
                raise TooLargeError(f"line {line}: its lists' outer entries pass the limit of one value for each byte")
            batches.append(spool.put(_frame(records, lines, keys)))
            lines, records = [], []
    if records:
        batches.append(spool.put(_frame(records, lines, keys)))
    check_cells(n_rows * len(keys), n_values)
    step = max(1, table.CHUNK_VALUES // max(len(keys), 1))  # an early batch is wider now than it was
    whole = (load() for load in batches)
    frames = (frame.iloc[row : row + step] for frame in whole for row in range(0, len(frame), step))
    write_frames(out, list(keys), frames)


def _add_keys(keys: dict[str, int], record: _Record, line: int) -> None:
    for key in record:
        keys.setdefault(key, len(keys))
        if key.encode(errors="replace").decode() != key:
            raise BadRowError(f"line {line}: the key {key!r:.60} has half of a surrogate pair, and is not text")
    if len(keys) > MAX_KEYS:
        raise TooLargeError(f"line {line}: the lines have over {MAX_KEYS:,} different keys, which is the limit")


def _frame(records: list[_Record], lines: list[int], keys: dict[str, int]) -> pd.DataFrame:
    columns = {}
    for key, cells in pd.DataFrame(records, lines, dtype=object).items():
        # A time in nanoseconds has more digits than a float, so large numbers stay as they were written.
        is_numbers = pd.api.types.infer_dtype(cells) in _NUMBERS and not (cells.dropna().abs() > 2**53).any()
        columns[keys[str(key)]] = cells.to_numpy(np.float64, na_value=np.nan) if is_numbers else cells.to_numpy()
    return pd.DataFrame(columns, lines)


def _records(content: IO[bytes], flags: ReadingFlags, account: Account) -> Iterator[tuple[int, _Record]]:
    for number, line in enumerate(_lines(content, flags.encoding), 1):
        if not (text := line.strip("\ufeff\x1a\x1e \t\r\n")):
            continue
        try:
            parsed = json.loads(text)
            if not isinstance(parsed, dict):
                raise ValueError("it is not an object")
            records = _flattened(parsed, "", 0)
        except (RecursionError, TooLargeError) as error:
            limit = error if isinstance(error, TooLargeError) else f"{MAX_DEPTH} levels of nesting"
            raise TooLargeError(f"line {number}: it passes the limit of {limit}") from None
        except ValueError as error:
            cause = f"it is not JSON ({error.msg})" if isinstance(error, json.JSONDecodeError) else f"{error!s:.200}"
            if isinstance(error, json.JSONDecodeError) and number > 1 and not line.endswith("\n"):
                account.warnings.append(f"Line {number}, the last, is cut short and was left out.")
            elif flags.bad_lines == "skip":
                account.skipped_lines["bad"] += 1
            else:
                cure = _ONE_A_LINE if number == 1 else "--bad-lines skip leaves such lines out"
                raise BadRowError(f"line {number}: {cause}; {cure}") from None
        else:
            yield from ((number, record) for record in records if record)


def _lines(content: IO[bytes], encoding: str | None) -> Iterator[str]:
    encoding = encoding or json.detect_encoding(content.read(4))
    content.seek(0)
    text = io.TextIOWrapper(content, encoding)
    try:
        while line := text.readline(MAX_MESSAGE_BYTES):
            if len(line) == MAX_MESSAGE_BYTES:
                raise TooLargeError(f"a line has over 16 million characters; {_ONE_A_LINE}")
            yield line
    except UnicodeError:
        raise BadRowError(f"it is not {encoding} text throughout; give the right --encoding, such as cp1252") from None
    finally:
        if not content.closed:
            text.detach()


def _flattened(parsed: _Record, prefix: str, depth: int) -> list[_Record]:
    """An object's rows. It is one row, unless it has a list of objects: each is then a row, with the outer entries.

    Such objects do not get columns by their place in the list, since the next line may list other sensors.
    """
    record: _Record = {}
    lists: list[tuple[str, list[_Record]]] = []
    _add_entries(record, lists, parsed, prefix, depth)
    if not lists:
        return [record]
    if len(lists) > 1:
        raise ValueError(f"both {lists[0][0]!r:.60} and {lists[1][0]!r:.60} list objects, and only one can give rows")
    name, items = lists[0]
    inner = [row for item in items for row in _flattened(item, f"{name}.", depth + 1)]
    if len(record) > MAX_OUTER_ENTRIES or len(record) * len(inner) > MAX_COPIES:
        raise TooLargeError(f"{MAX_OUTER_ENTRIES} entries beside a list of objects, and {MAX_COPIES:,} copies of them")
    return [record | row for row in inner]


def _add_entries(
    record: _Record, lists: list[tuple[str, list[_Record]]], entries: _Record, prefix: str, depth: int
) -> None:
    if depth >= MAX_DEPTH or len(prefix) > MAX_KEY_LENGTH or len(record) + len(entries) > MAX_KEYS:
        raise TooLargeError(
            f"{MAX_DEPTH} levels of nesting, {MAX_KEYS:,} keys, or {MAX_KEY_LENGTH:,} characters a path"
        )
    for key, value in entries.items():
        name = prefix + key
        if isinstance(value, dict):
            _add_entries(record, lists, value, f"{name}.", depth + 1)
        elif not isinstance(value, list):
            if name in record:
                raise ValueError(f"two of its entries are both called {name!r:.60}")
            record[name] = value
        elif value and all(isinstance(item, dict) for item in value):
            lists.append((name, value))
        else:
            by_place = {str(place): item for place, item in enumerate(value[: MAX_KEYS + 1])}
            _add_entries(record, lists, by_place, f"{name}.", depth + 1)

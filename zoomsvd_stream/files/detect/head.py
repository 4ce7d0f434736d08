"""The start of a file: its encoding and layout, and the first cells of each column, by which the rest is judged."""

import codecs
import math
import re
from dataclasses import replace
from functools import partial
from itertools import filterfalse, islice
from typing import IO, NamedTuple

import pandas as pd
from charset_normalizer import from_bytes

from ...errors import BadRequestError, BadRowError
from ..cells import as_text
from ..formats import typed
from ..formats.annotated import INFLUX, as_one_table
from ..formats.lines import HEAD_LINES, SEGMENT_END, first_lines, second_segment_error
from ..formats.own_header import names_in
from ..formats.unpacking import OpenFile
from ..plan import SENSOR, TAG, Plan
from ..scan import Scan
from ..table import Account, distinct
from . import makers
from .candidates import Candidate
from .choices import Choices
from .decimal_marks import find_decimal
from .header import find_header
from .preamble import Preamble

# In order of preference. With a free choice, charset_normalizer takes Western names for other scripts.
_ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_WINDOWS = "windows-1252"
_NUMBER = re.compile(r"[0-9][0-9.,;\t\r\n]")  # 8-bit text read as UTF-16 has none, nor has the reverse
_GARBLED = re.compile(r"[^\x00-\x7f]{3}|ÿþ|þÿ")  # another script, or the start of damaged UTF-16, read as Windows-1252


class Head(NamedTuple):
    """What detection knows of a file before it is parsed."""

    columns: list[Candidate]
    preamble: Preamble
    choices: Choices
    account: Account


def read_head(file: OpenFile, choices: Choices, account: Account) -> tuple[Plan, Head]:
    """A plan that says how to get at the cells, but nothing yet about the columns; and the first cells."""
    choices = replace(choices, **file.known)
    plan = Plan(file.format, file.compression, choices.sheet, bad_lines=choices.bad_lines)
    if file.format != "text":
        maker, columns = _typed_columns(file.content, plan, choices)
        choices = makers.flags(maker, columns, choices)
        return replace(plan, maker=maker), Head(columns, Preamble([], ""), choices, account)

    plan = replace(plan, encoding=choices.encoding or _find_encoding(file))
    n_skipped = max(choices.header_line or 0, choices.data_line or 0)
    lines = first_lines(file.content, plan.encoding, n_skipped)
    maker, choices = makers.in_text(lines, choices, partial(names_in, file.content, plan.encoding))
    if maker == INFLUX and choices.separator:
        as_one_table(file, plan.encoding, choices.separator)
        lines = first_lines(file.content, plan.encoding, n_skipped)
    if choices.bad_lines != "skip" and len(ends := [n for n, one in enumerate(lines, 1) if SEGMENT_END in one]) > 2:
        raise second_segment_error(ends[2])
    plan, columns = find_header(lines, plan, choices, account)
    if maker == makers.HOME_ASSISTANT:  # only thermostats and the like have more than three fields
        plan = replace(plan, min_fields=min(plan.min_fields, 3))
    if not choices.encoding and plan.encoding == _WINDOWS and any(_GARBLED.search(c.full_name) for c in columns):
        raise BadRowError("its names are in neither UTF-8 nor Windows-1252; give --encoding, such as cp1251 or gbk")
    plan = replace(plan, maker=maker, decimal=choices.decimal or find_decimal(columns, plan.separator))
    preamble = Preamble(lines[: (plan.header_line or plan.data_line) - 1], plan.separator)
    return plan, Head(columns, preamble, makers.flags(maker, columns, choices), account)


def check_encoding(plan: Plan, scan: Scan, choices: Choices) -> None:
    """Any bytes are text in some code page, so only the user can tell whether names came out right in a guessed one."""
    names = [column.name for column in plan.with_role(SENSOR)]
    names += [label for column in plan.with_role(TAG) for label in scan.tallies[column.index].labels]
    if not choices.encoding and plan.encoding == _WINDOWS and (name := next(filterfalse(str.isascii, names), None)):
        scan.account.warnings.append(
            f"Names such as {name!r:.60} were read as Windows-1252. If that is garbled, give --encoding, such as "
            "cp1251, cp1250 or gbk; --encoding cp1252 says that it is right."
        )


def _find_encoding(file: OpenFile) -> str:
    """Judge by the start of the file, and by its first piece that is not plain ASCII: the first "°" may be far down."""
    # A packed file is searched for 2 MB only, or it would be unpacked twice.
    pieces = islice(iter(partial(file.content.read, 2**16), b""), 32 if file.compression else None)
    sample = next(pieces, b"")
    if sample.isascii():
        sample += next(filterfalse(bytes.isascii, pieces), b"")
    while not sample[-1:].isascii() and len(sample) < 2**18 and (more := file.content.read(4)):
        sample += more  # so as not to end inside a character
    # The library scores text as prose, and would refuse a column of `9.8℃`. So it lists all that decode the sample.
    matches = from_bytes(sample, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    if not matches:
        raise BadRowError(
            "it is neither text in a usual encoding nor Parquet nor .npy; give --encoding, such as cp1251"
        )
    n_numbers = {match.encoding: len(_NUMBER.findall(str(match))) for match in matches}
    best = max(sorted(n_numbers, key=_ENCODINGS.index), key=n_numbers.__getitem__)
    return _WINDOWS if best == "cp1252" else codecs.lookup(best).name


def _typed_columns(content: IO[bytes], plan: Plan, choices: Choices) -> tuple[str | None, list[Candidate]]:
    first = next(typed.READERS[plan.format](content), pd.DataFrame())
    if first.empty:
        raise BadRowError("it has no rows")
    names = choices.given_names() or list(map(str, first.columns))
    if len(names) > first.shape[1]:
        raise BadRequestError(f"--names gives {len(names)} names for {first.shape[1]} columns")
    maker = makers.in_frame(first, plan.format)
    names += [""] * (first.shape[1] - len(names))
    names = makers.own_names(names) if maker == makers.OWN else distinct(names)
    sample = first.iloc[: min(HEAD_LINES, 50 + 50_000 // len(names))]
    columns = [Candidate(i, name, as_text(sample.iloc[:, i]).dropna().tolist()) for i, name in enumerate(names)]
    return maker, columns

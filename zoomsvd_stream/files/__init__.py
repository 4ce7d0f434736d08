"""Files to rows and back.

`detect/` guesses how a file is written, and gives a `Plan`. `scan` and `read` follow a plan, and guess nothing.
Some guesses need the whole file, which is parsed only once, so the two take turns: see `detect`.
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import ZoomSVDError
from .detect import detect
from .detect.choices import Choices
from .formats.annotated import INFLUX, as_one_table
from .formats.unpacking import open_file
from .plan import Plan
from .read import build_tables
from .scan import Scan
from .spool import Spool
from .table import Account, Chunk, Table

__all__ = ["Chunk", "Plan", "Table", "read_table", "read_tables"]


def read_table(path: Path, plan: Plan | None = None, **more: Any) -> Table:
    """`read_tables`, for a file that goes to one stream."""
    (table,) = read_tables(path, plan, **more)
    return table


def read_tables(
    path: Path,
    plan: Plan | None = None,
    *,
    max_values: int | None = None,
    spool: Spool | None = None,
    watch: Callable[[int, int], None] = lambda done, total: None,
    **choices: Any,
) -> list[Table]:
    """Check a file to its end, and return its rows: a table for each stream that it names. `-` is standard input.

    Without a `plan`, one is detected, and `choices` (the fields of `Choices`) overrule the guesses. A plan that is
    given is trusted: it is not checked against the file as a guess is.

    With `max_values`, only the first rows are returned, up to that many values. `watch` is told the bytes read and
    the file's size. Files that are read together should share a `spool`, which holds one temporary file open.
    """
    account = Account("standard input" if str(path) == "-" else str(path))
    try:
        with open_file(path, account, plan or Choices(**choices)) as file:

            def parse(by: Plan) -> Scan:
                return Scan(by, account, spool or Spool()).run(file, watch, max_values)

            if plan and plan.maker == INFLUX and plan.separator:
                as_one_table(file, plan.encoding, plan.separator)
            plan, scan = (plan, parse(plan)) if plan else detect(file, Choices(**choices), account, parse)
        return build_tables(plan, scan, file.digest, max_values)
    except ZoomSVDError as error:
        if str(error).startswith("cannot read"):  # which names the file already
            raise
        joint = "," if re.match(r"(line|row) \d", str(error)) else ":"
        raise type(error)(f"{account.file}{joint} {error}") from None

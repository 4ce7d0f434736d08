"""A file's bytes to cells. A format whose columns have types is a function in `typed.READERS`; the rest is text."""

from collections.abc import Iterator
from typing import IO

import pandas as pd

from ..plan import Plan
from ..table import Account
from . import typed
from .delimited import TextParser


def read_frames(content: IO[bytes], plan: Plan, account: Account) -> Iterator[pd.DataFrame]:
    """The cells, a chunk at a time. Columns are numbered from 0, and rows by their line or their place, from 1."""
    if plan.format == "text":
        yield from TextParser(content, plan, account).frames()
        return
    first = 1
    for frame in typed.READERS[plan.format](content):
        frame.columns, frame.index = pd.RangeIndex(frame.shape[1]), pd.RangeIndex(first, first + len(frame))
        first += len(frame)
        yield frame

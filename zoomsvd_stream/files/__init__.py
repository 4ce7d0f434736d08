"""Files to rows: `read_table` checks a file and gives a `Table`, and that is all that callers know."""

from .csv_reader import read_table
from .table import Chunk, Table

__all__ = ["Chunk", "Table", "read_table"]

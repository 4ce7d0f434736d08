"""Files to rows and back. `read_table` checks a file and gives a `Table`, whatever its format and shape."""

from .reader import read_table
from .table import Chunk, Table

__all__ = ["Chunk", "Table", "read_table"]

"""A file's rows as a stream with an interval or counters would have them, for the commands that store nothing."""

from collections.abc import Iterator, Sequence
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ..errors import BadRequestError, EmptyRangeError
from ..store import Store
from . import exporting, importing
from .spool import Spool, scratch_folder
from .table import Chunk, Table


def on_grid(tables: Sequence[Table], grid: dict[str, Any]) -> Table:
    """Import the tables into a scratch store, so that their rows are made by the code that makes a stream's.

    `grid` has settings such as `interval`, `hold` and `counters`, as a user gives them.
    """
    if tables[0].span is None:
        raise BadRequestError(
            f"{tables[0].account.file} has no times, which an interval and counters need; give --start and --rate"
        )
    spool, parts, ends, n_rows, n_gaps = Spool(), [], [], 0, 0
    with TemporaryDirectory(dir=scratch_folder()) as folder, Store(folder) as store:
        stream = store.stream("file", tolerance=0, **grid)
        importing.run(store._database, "file", importing.prepare(None, "file", tables, "add"), "add", lambda done: None)
        sensors = stream.sensors
        try:
            listing = exporting.rows(stream, sensors, {})
        except EmptyRangeError:
            raise EmptyRangeError("the files' readings make no row; a counter needs two of them") from None
        for moments, rows in listing.parts:
            times = moments.astype("datetime64[ns]").view(np.int64)
            parts.append(spool.put(Chunk(times, rows)))
            ends += [int(times[0]), int(times[-1])]
            n_rows, n_gaps = n_rows + len(rows), n_gaps + int(np.isnan(rows).sum())

    def chunks() -> Iterator[Chunk]:
        return (load() for load in parts)

    return Table(tuple(sensors), n_rows, n_gaps, (ends[0], ends[-1]), chunks)

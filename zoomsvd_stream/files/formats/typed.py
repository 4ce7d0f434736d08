"""Formats whose columns have names and types: Parquet, .npy, the .npz that `export` writes, and converted ones."""

import io
import json
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from tokenize import TokenError
from typing import IO, Any

import numpy as np
import pandas as pd
from numpy.lib import format as npy

from ...errors import BadRowError
from .. import table
from ..plan import Plan
from .converting import converted_frames, require_extra
from .growth import check_unpacked

OWN_NAMES = b"zoomsvd.names"  # in a Parquet file's metadata


def require_pyarrow() -> Any:
    """The pyarrow module with its Parquet part, or an error that says how to install it."""
    require_extra("Parquet", "parquet", "pyarrow")
    import pyarrow.parquet

    return pyarrow


def _parquet_frames(content: IO[bytes]) -> Iterator[pd.DataFrame]:
    pyarrow, size = require_pyarrow(), content.seek(0, io.SEEK_END)
    try:
        about = pyarrow.parquet.read_metadata(content)
        groups = map(about.row_group, range(about.num_row_groups))
        parts = [group.column(index) for group in groups for index in range(group.num_columns)]
        n_bytes = sum(max(part.total_uncompressed_size, part.num_values) for part in parts)
        check_unpacked(n_bytes, size)
        # A text that repeats is stored once, and is measured before it is copied into each row.
        texts = {part.path_in_schema for part in parts if part.physical_type == "BYTE_ARRAY"}
        file = pyarrow.parquet.ParquetFile(content, read_dictionary=texts, buffer_size=2**16, pre_buffer=False)
        names = _own_names(file.schema_arrow)
        for batch in file.iter_batches(_rows_at_once(len(file.schema_arrow)), use_threads=False):
            frame = batch.to_pandas(ignore_metadata=True, integer_object_nulls=True)
            for _, cells in frame.select_dtypes("category").items():
                n_bytes += sum(n * len(str(text)) for text, n in cells.value_counts().items() if len(str(text)) > 256)
            check_unpacked(n_bytes, size)
            yield frame.set_axis(names, axis=1) if names else frame.rename(columns={"__index_level_0__": "index"})
    except (pyarrow.ArrowException, OSError) as error:
        raise BadRowError(f"it is a damaged or unfinished Parquet file ({error!s:.100}); copy it again") from None


def _own_names(schema: Any) -> list[str] | None:
    """The names that `export` recorded. Another program may have changed the columns and kept the metadata."""
    with suppress(ValueError, TypeError, RecursionError):
        names = [str(name) for name in json.loads((schema.metadata or {}).get(OWN_NAMES, ""))]
        if table.distinct(names) == schema.names:
            return names
    return None


def _npz_frames(content: IO[bytes]) -> Iterator[pd.DataFrame]:
    with zipfile.ZipFile(content) as archive:
        if not {"rows.npy", "times.npy", "sensors.npy"} <= set(archive.namelist()):
            raise BadRowError("an .npz file needs the arrays rows, times and sensors; or save one as .npy")
        sensors = [str(name) for frame in _npy_frames(archive.open("sensors.npy")) for name in frame.iloc[:, 0]]
        rows, times = (
            _npy_frames(archive.open(name), _rows_at_once(len(sensors))) for name in ("rows.npy", "times.npy")
        )
        is_export = archive.namelist() == ["times.npy", "rows.npy", "sensors.npy"]
        try:
            for frame, clock in zip(rows, times, strict=True):
                frame.columns = pd.Index(sensors)
                moments = clock.iloc[:, 0].to_numpy()
                counts_rows = moments.dtype.kind == "i" and moments[0] < 1e9
                in_utc = is_export and moments.dtype == "datetime64[ns]"  # numpy's times cannot say so themselves
                first = pd.DatetimeIndex(moments, tz="UTC") if in_utc else moments
                frame.insert(0, "row" if counts_rows else "time", first, allow_duplicates=True)
                yield frame
        except BadRowError:
            raise
        except (ValueError, TypeError):
            raise BadRowError("its rows, times and sensors do not fit each other") from None


def _rows_at_once(width: int) -> int:
    return max(1, table.CHUNK_VALUES // max(width, 4))


def _npy_frames(file: IO[bytes], step: int | None = None) -> Iterator[pd.DataFrame]:
    """An array, `step` rows at a time. `np.load` would hold all of it in memory, and cannot map a packed file."""
    file.seek(0)
    try:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, by_column, dtype = read_header(file)
    except (ValueError, TokenError) as error:
        raise BadRowError(f"it is a damaged .npy file ({error!s:.100})") from None
    kinds = {(dtype[name] if name else dtype).kind for name in dtype.names or [""]}
    if len(shape) not in ((1,) if dtype.names else (1, 2)) or not kinds <= set("biufMUS"):
        raise BadRowError(f"it holds an array of {dtype} in the shape {shape}; save real numbers, a row for each time")
    n_rows, width, start = shape[0], math.prod(shape[1:]), file.tell()
    table.check_width(width // 8)  # some may be left out, but a transposed array is refused before it is read

    def take(first: int, count: int) -> Any:
        file.seek(start + first * dtype.itemsize)
        data = file.read(count * dtype.itemsize)
        if len(data) < count * dtype.itemsize:
            raise BadRowError("it is an unfinished .npy file; copy it again")
        return np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))

    step = step or _rows_at_once(width * len(dtype.names or [""]))
    for row in range(0, n_rows if width else 0, step):
        count = min(step, n_rows - row)
        if dtype.names:
            yield pd.DataFrame(take(row, count))
        elif by_column:
            columns = [take(column * n_rows + row, count) for column in range(width)]
            yield pd.DataFrame(np.column_stack(columns), columns=[""] * width)
        else:
            yield pd.DataFrame(take(row * width, count * width).reshape(count, width), columns=[""] * width)


_Reader = Callable[[IO[bytes]], Iterator[pd.DataFrame]]
READERS: dict[str, _Reader] = {
    "parquet": _parquet_frames,
    "npy": _npy_frames,
    "npz": _npz_frames,
    "tdms": converted_frames,
    "jsonl": converted_frames,
}


def typed_frames(content: IO[bytes], plan: Plan) -> Iterator[pd.DataFrame]:
    """A file's cells, with numbers in place of the columns' names."""
    first = 1
    for frame in READERS[plan.format](content):
        frame.columns = pd.RangeIndex(frame.shape[1])
        if READERS[plan.format] is not converted_frames:  # those have their lines' numbers
            frame.index = pd.RangeIndex(first, first + len(frame))
        first += len(frame)
        yield frame

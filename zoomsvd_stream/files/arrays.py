"""Files whose columns have types, as sheets: Parquet, .npy, and the .npz that `export` writes."""

import math
import zipfile
from collections.abc import Callable, Collection, Iterator
from typing import IO, Any

import numpy as np
import pandas as pd
from numpy.lib import format as npy

from ..errors import BadRequestError, BadRowError
from . import table
from .choices import Choices
from .sheet import HEAD_ROWS, Sheet, distinct


def parquet_module() -> Any:
    try:
        import pyarrow.parquet
    except ImportError:
        raise BadRequestError("Parquet needs pyarrow: pip install 'zoomsvd-stream[parquet]'") from None
    return pyarrow.parquet


def read_parquet(content: IO[bytes], choices: Choices) -> Sheet:
    parquet = parquet_module()
    from pyarrow import ArrowException

    def frames() -> Iterator[pd.DataFrame]:
        try:
            file = parquet.ParquetFile(content, buffer_size=2**16, pre_buffer=False)
            for batch in file.iter_batches(_rows_at_once(len(file.schema_arrow)), use_threads=False):
                frame = batch.to_pandas(ignore_metadata=True, integer_object_nulls=True)
                yield frame.rename(columns={"__index_level_0__": "index"})
        except (ArrowException, OSError) as error:
            raise BadRowError(f"it is a damaged or unfinished Parquet file ({error!s:.100}); copy it again") from None

    return _sheet(frames, choices)


def read_npy(content: IO[bytes], choices: Choices) -> Sheet:
    return _sheet(lambda: _array_frames(content), choices)


def read_npz(content: IO[bytes], choices: Choices) -> Sheet:
    def frames() -> Iterator[pd.DataFrame]:
        with zipfile.ZipFile(content) as archive:
            if not {"rows.npy", "times.npy", "sensors.npy"} <= set(archive.namelist()):
                raise BadRowError("an .npz file needs the arrays rows, times and sensors; or save one as .npy")
            with archive.open("sensors.npy") as file:
                sensors = [str(name) for frame in _array_frames(file) for name in frame.iloc[:, 0]]
            with archive.open("rows.npy") as rows, archive.open("times.npy") as times:
                step = _rows_at_once(len(sensors))
                try:
                    for frame, clock in zip(_array_frames(rows, step), _array_frames(times, step), strict=True):
                        frame.columns = pd.Index(sensors)
                        moments = clock.iloc[:, 0].to_numpy()
                        counts_rows = moments.dtype.kind == "i" and moments[0] < 1e9
                        frame.insert(0, "row" if counts_rows else "time", moments, allow_duplicates=True)
                        yield frame
                except BadRowError:
                    raise
                except (ValueError, TypeError):
                    raise BadRowError("its rows, times and sensors do not fit each other") from None

    return _sheet(frames, choices)


def _rows_at_once(width: int) -> int:
    return max(1, table.CHUNK_VALUES // max(width, 4))


def _array_frames(file: IO[bytes], step: int | None = None) -> Iterator[pd.DataFrame]:
    file.seek(0)
    try:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, by_column, dtype = read_header(file)
    except ValueError as error:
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
        values = np.frombuffer(data, dtype)
        return values.astype(dtype.newbyteorder("="))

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


def _sheet(source: Callable[[], Iterator[pd.DataFrame]], choices: Choices) -> Sheet:
    first = next(source(), pd.DataFrame())
    if first.empty:
        raise BadRowError("it has no rows")
    names = [name.strip() for name in choices.names.split(",")] if choices.names else list(map(str, first.columns))
    if len(names) > first.shape[1]:
        raise BadRequestError(f"--names gives {len(names)} names for {first.shape[1]} columns")
    names += [""] * (first.shape[1] - len(names))
    sample = first.iloc[: min(HEAD_ROWS, 50 + 50_000 // len(names))]
    head = [as_text(cells).dropna().tolist() for _, cells in sample.items()]

    def frames(texts: Collection[int]) -> Iterator[pd.DataFrame]:
        done = 0
        for frame in source():
            frame.columns, frame.index = pd.RangeIndex(len(names)), pd.RangeIndex(done + 1, done + 1 + len(frame))
            done += len(frame)
            yield frame

    return Sheet(distinct(names), head, frames, place="row")


def as_text(cells: "pd.Series[Any]") -> "pd.Series[Any]":
    """Cells of any type as they would stand in a text file. Gaps stay gaps."""
    if pd.api.types.infer_dtype(cells) in ("string", "empty"):
        return cells.astype(object)
    return cells.astype(object).map(_text, na_action="ignore")


def _text(cell: object) -> str:
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)

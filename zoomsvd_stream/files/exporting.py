"""Export: a range's rows, factors or scores as a `Listing`, and a listing as CSV, Parquet or .npz."""

import json
import os
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import fields
from datetime import tzinfo
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.lib import format as npy
from numpy.typing import NDArray

from ..errors import BadRequestError, EmptyRangeError, TooLargeError
from ..lengths import TIME_UNITS
from ..protocol.operations import StreamQueries
from ..queries.results import SVDResult
from ..times import Time
from ..types import Floats
from .formats.own_header import header_of
from .formats.typed import OWN_NAMES, require_pyarrow
from .spool import Spool
from .table import distinct

STRETCH_VALUES = 2**20
_PROBED_SENSORS = 8
_LABELS = {"M": "time", "i": "row", "U": "component"}  # the first column's name, by its dtype
_CSV_VALUES = 2**16


class Listing(NamedTuple):
    """A table whose first column labels its lines: by a time, a row number or a word."""

    names: Sequence[str]  # of the other columns
    parts: Iterator[tuple[NDArray[Any], Floats]]
    n_lines: int


def rows(stream: StreamQueries, sensors: list[str], bounds: dict[str, Any], rounded: bool = False) -> Listing:
    """A range's rows, fetched a stretch at a time. Only public queries are used, so the stream may be behind Kafka.

    With `rounded` they have only the digits that mean something.
    """
    whole = _extent(stream, sensors, bounds)
    most = max(1, STRETCH_VALUES // (len(sensors) + 1))

    def stretches(first: int, last: int, n_rows: int) -> Iterator[tuple[NDArray[Any], Floats]]:
        """The rows from `first` to `last`, both included. The range is split until each stretch is small enough."""
        if n_rows <= most or first == last:
            try:
                with suppress(EmptyRangeError):
                    yield stream.reconstruct(moment(first), moment(last + 1), sensors=sensors, **options)
                return
            except TooLargeError:
                if first == last:
                    raise
        n_parts = min(2 + 3 * n_rows // (2 * most), last + 1 - first)
        for part in range(n_parts):
            start, end = (first + (last + 1 - first) * edge // n_parts for edge in (part, part + 1))
            try:
                found = _extent(stream, sensors, {"start": moment(start), "end": moment(end)})
            except EmptyRangeError:  # though it may have rows that are all gaps
                yield from stretches(start, end - 1, 0)
            else:
                # Rows of gaps count too, so these are the stretch's true ends.
                yield from stretches(
                    max(start, _as_integer(found.first_time)), min(end - 1, _as_integer(found.last_time)), found.n_rows
                )

    def moment(count: int) -> Time:
        return np.datetime64(count, "ns") if isinstance(whole.first_time, np.datetime64) else count

    first, last = _as_integer(whole.first_time), _as_integer(whole.last_time)
    options: dict[str, Any] = {}
    # A worker that gives no `error` is too old to round.
    if rounded and stream.reconstruct(moment(first), moment(first + 1), sensors=sensors[:1]).error is not None:
        options["rounded"] = True
    return Listing(sensors, stretches(first, last, whole.n_rows), whole.n_rows)


def _extent(stream: StreamQueries, sensors: list[str], bounds: dict[str, Any]) -> SVDResult:
    """A result that tells a range's ends and its number of rows. Any SVD does, and one of few sensors is quick."""
    with suppress(EmptyRangeError):
        return stream.svd(**bounds, k=1, compute_u=False, sensors=sensors[:_PROBED_SENSORS] or None)
    return stream.svd(**bounds, k=1, compute_u=False, sensors=sensors or None)


def _as_integer(time: Time) -> int:
    return int(time.astype("datetime64[ns]").astype(np.int64)) if isinstance(time, np.datetime64) else int(time)


def factors(result: SVDResult) -> Listing:
    """A line for each right singular vector, then the sensors' means and scales."""
    labels = np.array([*map(str, range(1, len(result.s) + 1)), "mean", "scale"])
    values = np.column_stack([[*result.s, np.nan, np.nan], np.vstack([result.Vt, result.mean, result.scale])])
    return Listing(["singular_value", *result.sensors], iter([(labels, values)]), len(labels))


def scores(result: SVDResult) -> Listing:
    """A line for each row, with its time and its row of U times s."""
    left, times = result.U, result.times
    assert left is not None
    assert times is not None
    step = STRETCH_VALUES // (len(result.s) + 1)
    parts = ((times[row : row + step], left[row : row + step] * result.s) for row in range(0, len(left), step))
    return Listing([f"component_{number}" for number in range(1, len(result.s) + 1)], parts, len(left))


@contextmanager
def new_file(path: Path, replace: bool) -> Iterator[IO[bytes]]:
    """Open a file to write. It appears under its name only when the block ends without an error."""
    if path.is_dir() or (os.path.lexists(path) and not replace):
        raise _taken(path)
    try:
        if path.exists() and not path.is_file():  # a pipe or a device must not be renamed over
            with path.open("wb") as file:
                yield file
            return
        target = path.resolve()
        with TemporaryDirectory(".partial", ".", target.parent) as folder:
            with Path(folder, target.name).open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if not replace and target.exists():
                raise _taken(path)
            Path(folder, target.name).replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        raise BadRequestError(f"cannot write {path}: {error.strerror}") from None


def _taken(path: Path) -> BadRequestError:
    return BadRequestError(
        f"{path} is a folder; name a file" if path.is_dir() else f"{path} exists; --force replaces it"
    )


def _with_names(listing: Listing) -> tuple[list[str], Iterator[tuple[NDArray[Any], NDArray[Any]]]]:
    """The names of all the columns, the first included, and the listing's parts."""
    first = next(listing.parts)
    return [_LABELS[first[0].dtype.kind], *listing.names], chain([first], listing.parts)


def write_csv(file: IO[bytes], listing: Listing, piped: bool = False, zone: tzinfo | None = None) -> None:
    names, parts = _with_names(listing)
    header = header_of(names)
    # Without the mark, Excel takes UTF-8 for a Windows encoding.
    file.write(f"{header}\n".encode("utf-8" if header.isascii() or piped else "utf-8-sig"))
    step = max(1, _CSV_VALUES // len(names))
    for labels, values in parts:
        texts = _time_texts(labels, zone) if labels.dtype.kind == "M" else labels
        for row in range(0, len(values), step):
            lines = zip(texts[row : row + step].tolist(), values[row : row + step].tolist(), strict=True)
            block = "".join(f"{label},{','.join(map(repr, numbers))}\n" for label, numbers in lines)
            file.write(block.replace(",nan", ",").encode())


def _time_texts(times: NDArray[Any], zone: tzinfo | None) -> NDArray[Any]:
    """ISO 8601, with no more decimals than these times need, in UTC or with the zone's offset."""
    counts = times.view(np.int64)
    unit: Any = next(unit for unit, length in TIME_UNITS.items() if not (counts % length).any())
    if zone is None:
        return np.datetime_as_string(times, unit, "UTC")
    local = pd.DatetimeIndex(times, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()
    # An offset is written in whole minutes, which those of the 19th century were not.
    minutes = (local - times).astype("timedelta64[m]")
    offsets, which = np.unique(minutes.view(np.int64), return_inverse=True)
    endings = np.array([f"{'-' if each < 0 else '+'}{abs(each) // 60:02}:{abs(each) % 60:02}" for each in offsets])
    return np.strings.add(np.datetime_as_string(times + minutes, unit), endings[which])


def write_parquet(file: IO[bytes], listing: Listing) -> None:
    pyarrow = require_pyarrow()
    names, parts = _with_names(listing)
    # Readers of Parquet need distinct names. So a sensor called "time" is "time_2", and the metadata has its own name.
    columns, metadata = distinct(names), {OWN_NAMES: json.dumps(names)}
    with ExitStack() as stack:
        writer = None
        for labels, values in parts:
            first = pyarrow.array(labels, pyarrow.timestamp("ns", "UTC") if labels.dtype.kind == "M" else None)
            arrays = [first, *(pyarrow.array(column, from_pandas=True) for column in values.T)]
            table = pyarrow.table(arrays, columns, metadata=metadata)
            writer = writer or stack.enter_context(pyarrow.parquet.ParquetWriter(file, table.schema))
            writer.write_table(table)


def write_npz(file: IO[bytes], listing: Listing) -> None:
    if cut := [name for name in listing.names if name.endswith("\0")]:
        raise BadRequestError(f"numpy would drop the NUL that ends the name {cut[0]!r:.60}; export CSV or Parquet")
    # An array's header gives its length, and rows may arrive while a stream is being read.
    spool = Spool()
    parts = [(spool.put(part), len(part[0])) for part in listing.parts]
    with zipfile.ZipFile(file, "w") as archive:
        for position, name in enumerate(("times", "rows")):
            header = npy.header_data_from_array_1_0(np.ascontiguousarray(parts[0][0]()[position]))
            header["shape"] = (sum(n_rows for _, n_rows in parts), *header["shape"][1:])
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array_header_1_0(member, header)
                for load, _ in parts:
                    member.write(load()[position].tobytes())
        with archive.open("sensors.npy", "w") as member:
            npy.write_array(member, np.array(listing.names), allow_pickle=False)


def write_result(file: IO[bytes], result: SVDResult) -> None:
    """An .npz with every field of the Python result."""
    arrays: dict[str, Any] = {field.name: getattr(result, field.name) for field in fields(result)}
    arrays |= {name: np.array(value, str) for name, value in arrays.items() if isinstance(value, list)}
    np.savez(file, **arrays)

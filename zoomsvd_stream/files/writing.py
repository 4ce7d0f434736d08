"""Tables written as CSV, Parquet or .npz, to a file that appears only when it is whole."""

import os
import re
import secrets
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from ..errors import BadRequestError
from ..queries.results import SVDResult
from .arrays import parquet_module
from .exporting import Listing
from .sheet import distinct
from .spool import Spool
from .words import CELL_START, FORMULA

_LABELS = {"M": "time", "i": "row", "U": "component"}
_CSV_VALUES = 2**16


@contextmanager
def new_file(path: Path, replace: bool) -> Iterator[IO[bytes]]:
    if path.is_dir() or (os.path.lexists(path) and not replace):
        raise _taken(path)
    try:
        if path.exists() and not path.is_file():  # a pipe or a device must not be renamed over
            with path.open("wb") as file:
                yield file
            return
        target = path.resolve()
        partial = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.partial")
        try:
            with partial.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if not replace and target.exists():
                raise _taken(path)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        if error.errno is None:
            raise
        raise BadRequestError(f"cannot write {path}: {error.strerror}") from None


def _taken(path: Path) -> BadRequestError:
    return BadRequestError(
        f"{path} is a folder; name a file" if path.is_dir() else f"{path} exists; --force replaces it"
    )


def _with_names(listing: Listing) -> tuple[list[str], Iterator[tuple[NDArray[Any], NDArray[Any]]]]:
    first = next(listing.parts)
    return distinct([_LABELS[first[0].dtype.kind], *listing.names]), chain([first], listing.parts)


def _quoted(name: str) -> str:
    """A spreadsheet runs a cell that starts like a formula even if it is quoted, but not after an apostrophe."""
    return '"' + re.sub(f"{CELL_START}(?={FORMULA})", "'", name).replace('"', '""') + '"'


def write_csv(file: IO[bytes], listing: Listing, piped: bool = False) -> None:
    names, parts = _with_names(listing)
    header = ",".join(name if re.fullmatch(r"\w+", name) else _quoted(name) for name in names)
    # Without the mark, Excel takes UTF-8 for a Windows encoding.
    file.write(f"{header}\n".encode("utf-8" if header.isascii() or piped else "utf-8-sig"))
    step = max(1, _CSV_VALUES // len(names))
    for labels, values in parts:
        texts = _time_texts(labels) if labels.dtype.kind == "M" else labels
        for row in range(0, len(values), step):
            lines = zip(texts[row : row + step].tolist(), values[row : row + step].tolist(), strict=True)
            block = "".join(f"{label},{','.join(map(repr, numbers))}\n" for label, numbers in lines)
            file.write(block.replace(",nan", ",").encode())


def _time_texts(times: NDArray[Any]) -> NDArray[Any]:
    counts = times.view(np.int64)
    units: dict[Any, int] = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
    unit = next(unit for unit, length in units.items() if not (counts % length).any())
    return np.datetime_as_string(times, unit, "UTC")


def write_parquet(file: IO[bytes], listing: Listing) -> None:
    parquet = parquet_module()
    import pyarrow

    names, parts = _with_names(listing)
    with ExitStack() as stack:
        writer = None
        for labels, values in parts:
            first = pyarrow.array(labels, pyarrow.timestamp("ns", "UTC") if labels.dtype.kind == "M" else None)
            table = pyarrow.table([first, *(pyarrow.array(column, from_pandas=True) for column in values.T)], names)
            writer = writer or stack.enter_context(parquet.ParquetWriter(file, table.schema))
            writer.write_table(table)


def write_npz(file: IO[bytes], listing: Listing) -> None:
    # An array's header gives its length, and rows may arrive while a stream is being read.
    spool = Spool()
    times, rows = zip(*((spool.put(labels), spool.put(values)) for labels, values in listing.parts), strict=True)
    with zipfile.ZipFile(file, "w") as archive:
        for name, parts in (("times", times), ("rows", rows)):
            shape = (sum(part.shape[0] for part in parts), *parts[0].shape[1:])
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                header = {"descr": npy.dtype_to_descr(parts[0].dtype), "fortran_order": False, "shape": shape}
                npy.write_array_header_1_0(member, header)
                for part in parts:
                    member.write(part.get().tobytes())
        with archive.open("sensors.npy", "w") as member:
            npy.write_array(member, np.array(listing.names), allow_pickle=False)


def write_result(file: IO[bytes], result: SVDResult) -> None:
    """An .npz with every field of the Python result."""
    values = {field.name: getattr(result, field.name) for field in fields(result)}
    arrays: Mapping[str, Any] = {
        name: np.array(value, str) if isinstance(value, list) else value for name, value in values.items()
    }
    np.savez(file, **arrays)

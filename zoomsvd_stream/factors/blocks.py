"""A block's rows as queries see them, exact or compressed, and the record that holds them."""

import zlib
from abc import ABC, abstractmethod
from itertools import accumulate
from struct import Struct
from typing import NamedTuple

import numpy as np

from .._ext.incremental import centre
from .._ext.linalg import multiply
from .._ext.seal import pack
from .._ext.stitch import StoredRows
from .arrays import Floats, Ints, Mask
from .clock import decode_times, encode_times
from .summary import HIGH, LOW, OBSERVED, Summary

# Rows, sensors, rank (-1: exact), runs, then where each section after the first begins.
_HEADER = Struct("<IIiI6I")
_NUMBERS, _TIMES, _GAPS, _RUNS, _LOADINGS, _BODY = range(6)
_EXACT = -1


class Projection(NamedTuple):
    """What makes left vectors of rows: (rows - centre) @ basis. A sensor absent from a block takes `mean` there."""

    basis: Floats
    mean: Floats
    centre: Floats


class Factors(NamedTuple):
    """Compressed rows: offset + scores @ (unit * loadings).T, with whole numbers for scores and loadings."""

    scores: Floats
    loadings: Floats
    numbers: Floats  # for each sensor: offset, unit, the 2-norm of its error, and its largest error in one row


class Block(ABC):
    """Rows in time order, their gaps filled. Methods take the rows from `start` up to `stop`."""

    n_rows: int
    width: int

    @abstractmethod
    def times(self) -> Ints: ...

    @abstractmethod
    def gaps(self) -> Mask | None:
        """Which values were missing, a row for each sensor; None if none was."""

    @abstractmethod
    def rows(self, start: int, stop: int, clip: bool = False) -> Floats:
        """NaN for a sensor that is absent. `clip` keeps values within the block's true limits."""

    @abstractmethod
    def summary(self, start: int, stop: int) -> Summary: ...

    @abstractmethod
    def project(self, start: int, stop: int, projection: Projection, out: Floats) -> None: ...

    def _summary(self, start: int, stop: int, table: Floats, factor: Floats) -> Summary:
        if (gaps := self.gaps()) is not None:
            table[:, OBSERVED] = stop - start - gaps[:, start:stop].sum(axis=1)
        return Summary(stop - start, table, factor)


class ExactBlock(Block):
    """Open rows, or a sealed block that lost nothing."""

    def __init__(self, times: Ints, values: Floats, gaps: Mask | None) -> None:
        self._times, self._values, self._gaps = times, values, gaps
        self.n_rows, self.width = values.shape

    def times(self) -> Ints:
        return self._times

    def gaps(self) -> Mask | None:
        return self._gaps

    def rows(self, start: int, stop: int, clip: bool = False) -> Floats:
        return self._values[start:stop]

    def summary(self, start: int, stop: int) -> Summary:
        """Its factor is the centred rows themselves."""
        return self._summary(start, stop, *centre(self._values[start:stop]))

    def project(self, start: int, stop: int, projection: Projection, out: Floats) -> None:
        rows = np.empty((stop - start, len(projection.mean)), order="F")
        rows[:] = projection.mean
        np.copyto(rows[:, : self.width], self._values[start:stop], where=~np.isnan(self._values[0]))
        rows -= projection.centre
        multiply(rows, projection.basis, out=out)


class CompressedBlock(Block):
    """Reads each part of its record only when asked for it."""

    def __init__(self, record: bytes, n_rows: int, width: int, rank: int, n_runs: int, starts: list[int]) -> None:
        self._record, self.n_rows, self.width, self._starts = record, n_rows, width, starts
        self._stored = StoredRows(record, n_rows, width, rank, n_runs, starts[_NUMBERS], *starts[_RUNS:])

    def times(self) -> Ints:
        return _read_times(self._record, self._starts, self.n_rows)

    def gaps(self) -> Mask | None:
        return _read_gaps(self._record, self._starts, self.n_rows, self.width)

    def rows(self, start: int, stop: int, clip: bool = False) -> Floats:
        return self._stored.rows(start, stop, clip)

    def summary(self, start: int, stop: int) -> Summary:
        return self._summary(start, stop, *self._stored.partial(start, stop))

    def project(self, start: int, stop: int, projection: Projection, out: Floats) -> None:
        self._stored.stitch(start, stop, *projection, out)


def encode_exact(block: ExactBlock, summary: Summary) -> bytes:
    """Holds the first row, and then the columns that vary."""
    values, varies = block.rows(0, block.n_rows), summary.varies
    body = values[:, varies].tobytes("F")
    return _encode(block, _EXACT, 0, values[0].tobytes() + varies.tobytes(), b"", b"", body)


def encode_compressed(block: ExactBlock, summary: Summary, factors: Factors, runs: Floats) -> bytes:
    numbers = factors.numbers.tobytes("F") + summary.table[:, LOW : HIGH + 1].tobytes("F") + runs[:, 3].tobytes()
    packed = pack(runs[:, :3]), pack(factors.loadings), pack(factors.scores)
    return _encode(block, factors.scores.shape[1], len(runs), numbers, *packed)


def decode_block(record: bytes) -> Block:
    n_rows, width, rank, n_runs, *starts = _HEADER.unpack_from(record)
    if rank != _EXACT:
        return CompressedBlock(record, n_rows, width, rank, n_runs, starts)
    values = np.empty((n_rows, width), order="F")
    values[:] = np.frombuffer(record, np.float64, width, starts[_NUMBERS])
    varies = np.frombuffer(record, np.bool_, width, starts[_NUMBERS] + 8 * width)
    values[:, varies] = np.frombuffer(record[starts[_BODY] :]).reshape(-1, n_rows).T
    return ExactBlock(_read_times(record, starts, n_rows), values, _read_gaps(record, starts, n_rows, width))


def _encode(block: Block, rank: int, n_runs: int, numbers: bytes, runs: bytes, loadings: bytes, body: bytes) -> bytes:
    gaps = block.gaps()
    packed_gaps = b"" if gaps is None else zlib.compress(np.packbits(gaps).data, 3, wbits=-15)
    sections = (numbers, encode_times(block.times()), packed_gaps, runs, loadings)
    starts = accumulate(map(len, sections), initial=_HEADER.size)
    return b"".join((_HEADER.pack(block.n_rows, block.width, rank, n_runs, *starts), *sections, body))


def _read_times(record: bytes, starts: list[int], n_rows: int) -> Ints:
    return decode_times(record, starts[_TIMES], starts[_GAPS] - starts[_TIMES], n_rows)


def _read_gaps(record: bytes, starts: list[int], n_rows: int, width: int) -> Mask | None:
    if starts[_GAPS] == starts[_RUNS]:
        return None
    bits = np.frombuffer(zlib.decompress(record[starts[_GAPS] : starts[_RUNS]], wbits=-15), np.uint8)
    return np.unpackbits(bits, count=n_rows * width).view(np.bool_).reshape(width, n_rows)

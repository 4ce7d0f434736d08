"""The paper's four experiments on one data set. Each gives, for every method, a series of points."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TypeAlias

import numpy as np

from zoomsvd_stream import Store, Stream
from zoomsvd_stream.types import Floats

from ..measure import compacted_bytes, medians, new_store, seconds
from .rivals import Factors, LiteralZoomSVD, lapack, randomized, rank_for, tall_and_skinny

Series: TypeAlias = dict[str, list[tuple[float, ...]]]

OURS, OURS_RAW, OURS_NO_U = "zoomsvd", 'zoomsvd, normalize="none"', "zoomsvd, without U"
CUT_ONCE, CUT_EACH_ROW = "literal Zoom-SVD, cut once", "literal Zoom-SVD, cut each row"
LAPACK, TALL, RANDOMIZED = "LAPACK", "tall and skinny", "randomized"

THRESHOLD = 0.98
THRESHOLDS = (0.95, 0.98, 0.99)
LENGTHS = (10_000, 20_000, 40_000, 80_000, 160_000, 320_000)
TRADE_OFF_ROWS = 180_000
BLOCK_SIZES = (10, 100, 1000, 10_000, 100_000)
_ROW_BY_ROW_UP_TO = 40_000


@contextmanager
def _stored(rows: Floats, **settings: float | str) -> Iterator[tuple[Store, Stream]]:
    with new_store() as store:
        stream = store.stream("s", **settings)
        stream.append(rows)
        yield store, stream


def _our_svd(stream: Stream, start: int, end: int) -> Factors:
    answer = stream.svd(start, end)
    return answer.U, answer.s, answer.Vt


def _from_raw_rows(rows: Floats, threshold: float, length: int) -> dict[str, Callable[[int, int], Factors]]:
    k = rank_for(np.linalg.svd(rows[:length], compute_uv=False), threshold)
    return {
        LAPACK: lambda start, end: lapack(rows[start:end], threshold),
        TALL: lambda start, end: tall_and_skinny(rows[start:end], threshold),
        RANDOMIZED: lambda start, end: randomized(rows[start:end], k),
    }


def _timed(methods: dict[str, Callable[[int, int], object]], length: int, starts: int) -> dict[str, float]:
    runs = {name: lambda first, method=method: method(first, first + length) for name, method in methods.items()}
    return medians(runs, starts, rounds=2, calls=3)


def query_time(rows: Floats) -> Series:
    """Rows in the range, and seconds."""
    series: Series = defaultdict(list)
    with _stored(rows) as (_, stream):
        methods = {
            OURS: stream.svd,
            OURS_NO_U: partial(stream.svd, compute_u=False),
            CUT_ONCE: LiteralZoomSVD(rows, THRESHOLD).svd,
        }
        for length in LENGTHS:
            taken = _timed(methods | _from_raw_rows(rows, THRESHOLD, length), length, len(rows) - length)
            for name, value in taken.items():
                series[name].append((length, value))
    return series


def storage_time(rows: Floats) -> Series:
    """Rows stored, and seconds. Ours are durable, and the others in memory."""
    series: Series = defaultdict(list)
    for length in LENGTHS:
        with new_store() as store:
            taken = [seconds(store.stream(name).append, rows[:length]) for name in "abc"]
        series[OURS].append((length, float(np.median(taken))))
        series[CUT_ONCE].append((length, seconds(LiteralZoomSVD, rows[:length], THRESHOLD)))
        if length <= _ROW_BY_ROW_UP_TO:
            literal = partial(LiteralZoomSVD, cut_each_row=True)
            series[CUT_EACH_ROW].append((length, seconds(literal, rows[:length], THRESHOLD)))
    return series


def trade_off(rows: Floats) -> Series:
    """At each threshold: the squared relative error of U s Vt, the query's seconds, and the bytes kept."""
    series: Series = defaultdict(list)
    rows = rows[: TRADE_OFF_ROWS + 1000]
    start, end = 377, 377 + TRADE_OFF_ROWS
    for threshold in THRESHOLDS:
        once, each_row = LiteralZoomSVD(rows, threshold), LiteralZoomSVD(rows, threshold, cut_each_row=True)
        with _stored(rows, energy=threshold) as ours, _stored(rows, energy=threshold, normalize="none") as raw:
            methods = {OURS: partial(_our_svd, ours[1]), OURS_RAW: partial(_our_svd, raw[1])}
            sizes = {OURS: compacted_bytes(ours[0]), OURS_RAW: compacted_bytes(raw[0])}
            methods |= {CUT_ONCE: once.svd, CUT_EACH_ROW: each_row.svd} | _from_raw_rows(rows, threshold, len(rows))
            sizes |= {CUT_ONCE: once.n_bytes, CUT_EACH_ROW: each_row.n_bytes}
            for name, taken in _timed(methods, TRADE_OFF_ROWS, 1000).items():
                left, values, right = methods[name](start, end)
                error = (np.linalg.norm(rows[start:end] - left * values @ right) / np.linalg.norm(rows[start:end])) ** 2
                series[name].append((error, taken, sizes.get(name, rows.nbytes)))
    return series


def space(rows: Floats) -> Series:
    """How many times smaller than the rows, and the share of its variance that the worst sensor loses."""

    def point(n_bytes: int, kept: Floats) -> list[tuple[float, ...]]:
        return [(rows.nbytes / n_bytes, float((((rows - kept) ** 2).mean(axis=0) / rows.var(axis=0)).max()))]

    series: Series = {}
    for name, normalize in ((OURS, "zscore"), (OURS_RAW, "none")):
        with _stored(rows, normalize=normalize) as (store, stream):
            series[name] = point(compacted_bytes(store), stream.reconstruct(fill=True).rows)
    literal = LiteralZoomSVD(rows, THRESHOLD)
    series[CUT_ONCE] = point(literal.n_bytes, literal.rows())
    return series


def block_size(rows: Floats) -> Series:
    """Rows in a block, the query's seconds, and the bytes kept."""
    series: Series = defaultdict(list)
    for size in BLOCK_SIZES:
        literal = LiteralZoomSVD(rows, THRESHOLD, size)
        with _stored(rows, block_size=size) as (store, stream):
            methods = {OURS: stream.svd, OURS_NO_U: partial(stream.svd, compute_u=False), CUT_ONCE: literal.svd}
            ours = compacted_bytes(store)
            for name, taken in _timed(methods, TRADE_OFF_ROWS, len(rows) - TRADE_OFF_ROWS).items():
                series[name].append((size, taken, literal.n_bytes if name == CUT_ONCE else ours))
    return series

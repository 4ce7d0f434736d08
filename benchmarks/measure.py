"""How everything is timed and reported."""

import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy._core._multiarray_umath import __cpu_features__

from zoomsvd_stream import Store
from zoomsvd_stream.maintenance.backup import back_up

K = 15


class Figure(NamedTuple):
    work: str
    beside: str
    ours: str
    theirs: str
    result: str


def vector_path() -> str:
    """Which of our kernels an ordinary build chooses on this processor."""
    return "AVX-512" if __cpu_features__["AVX512_SKX"] else "AVX2" if __cpu_features__["AVX2"] else "plain C"


def medians(
    contenders: Mapping[str, Callable[[int], object]], starts: int, rounds: int, calls: int = 1
) -> dict[str, float]:
    """Each one's median seconds. They take turns, `calls` at a time, on the same random first rows below `starts`.

    No first row is on a block's edge, and a first call of each goes untimed.
    """
    rng = np.random.default_rng(0)
    taken: dict[str, list[float]] = {name: [] for name in contenders}
    for run in contenders.values():
        run(1)
    for _ in range(rounds):
        firsts = [int(first) + (first % 1000 == 0) for first in rng.integers(0, starts - 1, calls).tolist()]
        for name, run in contenders.items():
            taken[name] += [seconds(run, first) for first in firsts]
    return {name: statistics.median(values) for name, values in taken.items()}


def seconds(run: Callable[..., object], *arguments: object) -> float:
    began = time.perf_counter()
    run(*arguments)
    return time.perf_counter() - began


def faster(work: str, beside: str, ours: float, theirs: float) -> Figure:
    ratio = f"{theirs / ours:.1f}x faster" if ours <= theirs else f"{ours / theirs:.1f}x slower"
    return Figure(work, beside, duration(ours), duration(theirs), ratio)


def duration(value: float) -> str:
    return f"{value * 1000:.3g} ms" if value < 1 else f"{value:.3g} s"


def megabytes(n_bytes: float) -> str:
    return f"{n_bytes / 1e6:,.1f} MB"


@contextmanager
def scratch() -> Iterator[Path]:
    """A folder under build/, because the system's temporary folder may be in memory, where syncing is free."""
    Path("build").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir="build") as folder:
        yield Path(folder).absolute()


@contextmanager
def new_store() -> Iterator[Store]:
    with scratch() as folder, Store(folder) as store:
        yield store


def compacted_bytes(store: Store) -> int:
    with scratch() as folder:
        return back_up(store._database, folder)

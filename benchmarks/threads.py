"""Each call as users run it, with BLAS free to use every core, beside the same call with BLAS pinned to one thread."""

import os
import statistics
from collections.abc import Callable, Iterator
from contextlib import ExitStack

from threadpoolctl import threadpool_limits

from tests import datasets
from zoomsvd_stream import IncrementalSVD

from .measure import Figure, K, duration, new_store, seconds
from .queries import LENGTH
from .services import process

CORES = os.cpu_count() or 1
MIN_ROUNDS, MIN_SECONDS = 7, 2.0


def run() -> Iterator[Figure]:
    _, rows = datasets.dsads()
    with new_store() as store:
        stream, wide, growing = store.stream("dsads"), store.stream("wide"), store.stream("growing")
        stream.append(rows)
        wide.append(datasets.generated(10_000, 200))
        baseline = stream.fit_baseline("normal", 0, 7500)

        def incremental() -> None:
            updater = IncrementalSVD(rows.shape[1])
            updater.update(rows[:5000])
            updater.svd()

        calls: dict[str, Callable[[], object]] = {
            "pca": lambda: [stream.pca(first, first + LENGTH, K) for first in range(377, 20_000, 1000)],
            "pca, 200 sensors": lambda: wide.pca(377, 9377, K),
            "svd with U": lambda: stream.svd(377, 377 + LENGTH, K),
            "similar": lambda: stream.similar(377, 7877),
            "timeline": lambda: stream.timeline(377, 100_377, 5000),
            "changes": lambda: stream.changes(377, 50_377),
            "fit_baseline": lambda: stream.fit_baseline("other", 377, 7500),
            "score": lambda: baseline.score(rows[:20_000]),
            "append": lambda: growing.append(rows[:20_000]),
            "IncrementalSVD": incremental,
        }
        for machine, n_spinning in (("quiet", 0), ("busy", CORES)):
            with ExitStack() as others:
                for _ in range(n_spinning):
                    others.enter_context(process("-m", __name__))
                for name, call in calls.items():
                    yield _compared(f"{name}, {CORES} threads, {machine} machine", call)


def _compared(work: str, call: Callable[[], object]) -> Figure:
    """Means over many rounds: on a busy machine a short call gets a whole core or half of one, and a median jumps."""
    call()
    free, pinned = [], []
    while len(pinned) < MIN_ROUNDS or sum(pinned) < MIN_SECONDS:
        pinned.append(seconds(call))
        with threadpool_limits(CORES, user_api="blas"):
            free.append(seconds(call))
    ours, theirs = statistics.mean(free), statistics.mean(pinned)
    return Figure(work, "one thread", duration(ours), duration(theirs), f"{ours / theirs:.2f}x the time")


if __name__ == "__main__":  # keeps a core busy
    parent = os.getppid()
    while os.getppid() == parent:
        pass

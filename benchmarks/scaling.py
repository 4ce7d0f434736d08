"""How a store's time and memory grow with rows, streams and sensors, and where numpy on raw rows is quicker."""

import tracemalloc
from collections.abc import Callable, Iterator

from tests import datasets
from zoomsvd_stream import Store
from zoomsvd_stream.types import Floats

from .measure import Figure, K, compacted_bytes, duration, faster, medians, megabytes, new_store, seconds
from .queries import LENGTH
from .query_rivals import gram_pca, gram_svd

ROW_BY_ROW = 300_000


def run() -> Iterator[Figure]:
    _, rows = datasets.dsads()
    yield from _more_rows(rows)
    yield from _more_streams(rows)
    yield from _more_sensors()
    with new_store() as store:
        stream = store.stream("s")
        for row in rows[:ROW_BY_ROW]:
            stream.append(row)
        size, compacted = store._database.size_bytes(), compacted_bytes(store)
    work = f"a store of {ROW_BY_ROW:,} rows, one a commit"
    yield Figure(work, "itself, compacted", megabytes(size), megabytes(compacted), f"{size / compacted:.2f}x the size")


def _more_rows(rows: Floats) -> Iterator[Figure]:
    with new_store() as store:
        stream = store.stream("s")
        for _ in range(240):  # 102.6 million rows
            stream.append(rows)
        with new_store() as other:
            runs = {
                name: lambda first, target=target: target.append(rows[first : first + 50_000])
                for name, target in (("large", stream), ("small", other.stream("s")))
            }
            yield _times("append to 100 million rows", "to under a million", *medians(runs, 100_000, 15).values())
        pca = {n: lambda first, n=n: stream.pca(first, first + n, K) for n in (10**8, 10**7)}
        yield _times("pca of 100 million rows", "of 10 million", *medians(pca, len(rows), 10, 20).values())
        long, short = (_peak(stream.pca, 377, n, K) for n in (10**8, LENGTH))
        yield _memory("pca of 100 million rows, memory", "of 320,000", long, short)
        svd = {n: lambda first, n=n: stream.svd(first, first + n, K) for n in (10 * LENGTH, LENGTH)}
        yield _times("svd of 3.2 million rows", "of 320,000", *medians(svd, len(rows), 3, 3).values())
        for n in (LENGTH, 10 * LENGTH):
            yield _memory(f"svd of {n:,} rows, memory", "its U", _peak(stream.svd, 377, 377 + n, K), 8 * n * K)
        for n in (1000, 10_000):
            yield from _beside_numpy(store, rows, n)


def _more_streams(rows: Floats) -> Iterator[Figure]:
    with new_store() as few, new_store() as many:
        for store, count in ((few, 1000), (many, 10_000)):
            for number in range(count):
                store.stream(str(number)).append(rows[number : number + 1100, :16])
        stores = {"many": many, "few": few}
        for work, act in (
            ("pca", lambda stream: stream.pca(50, 1050)),
            ("append", lambda stream: stream.append(rows[:1, :16])),
        ):
            runs = {name: lambda n, store=store, act=act: act(store[str(n)]) for name, store in stores.items()}
            yield _times(f"{work}, one of 10,000 streams", "one of 1,000", *medians(runs, 1000, 10, 20).values())


def _more_sensors() -> Iterator[Figure]:
    length, taken = 80_000, {}
    for width in (45, 450):
        rows = datasets.generated(100_000, width)
        with new_store() as store:
            stream = store.stream("s")
            appending = seconds(stream.append, rows)
            runs = {
                "pca": lambda first, stream=stream: stream.pca(first, first + length, K),
                "svd": lambda first, stream=stream: stream.svd(first, first + length, K),
            }
            taken[width] = {"append": appending, **medians(runs, len(rows) - length, 3, 3)}
            if width > 45:
                for n in (10_000, length):
                    yield from _beside_numpy(store, rows, n)
    for work, wide in taken[450].items():
        yield _times(f"{work}, 450 generated sensors", "45 (a Gram matrix takes 100x)", wide, taken[45][work])


def _beside_numpy(store: Store, rows: Floats, n: int) -> Iterator[Figure]:
    stream = store["s"]
    for name, ours, theirs in (("pca", stream.pca, gram_pca), ("svd", stream.svd, gram_svd)):
        runs = {
            "ours": lambda first, ours=ours: ours(first, first + n, K),
            "theirs": lambda first, theirs=theirs: theirs(rows[first : first + n]),
        }
        taken = medians(runs, len(rows) - n, 3, 5)
        yield faster(f"{name}, {n:,} x {rows.shape[1]}", "eigh(X.T @ X)", taken["ours"], taken["theirs"])


def _peak(work: Callable[..., object], *arguments: int) -> int:
    tracemalloc.start()
    try:
        work(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _times(work: str, beside: str, ours: float, theirs: float) -> Figure:
    return Figure(work, beside, duration(ours), duration(theirs), f"{ours / theirs:.2f}x the time")


def _memory(work: str, beside: str, ours: int, theirs: int) -> Figure:
    return Figure(work, beside, megabytes(ours), megabytes(theirs), f"{ours / theirs:.2f}x the memory")

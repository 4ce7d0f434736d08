"""`health`, `changes`, `compare` and `where`: how often they are right, and how their time grows with the rows."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from tests import datasets
from zoomsvd_stream import Stream
from zoomsvd_stream.types import Floats

from .measure import Figure, duration, faster, medians, new_store, seconds

_SLACK = 500
_SKIPPED = 230  # rows left off the start of dsads, so that no change is on a block's edge
_MILLION = 1_000_000


def run() -> Iterator[Figure]:
    yield from freezes()
    yield from growth()
    yield from activity_changes()


def freezes() -> Iterator[Figure]:
    """Three freezes of 50 to 500 rows are put into each sensor that changes in most rows."""
    frames = {name: frame for name, frame in datasets.whole_blocks().items() if name != "dsads"}
    frames["beijing, another station"] = datasets.beijing(7)
    for name, frame in frames.items():
        clean, rng = frame.to_numpy(np.float64), np.random.default_rng(0)
        rows, frozen = clean.copy(), np.zeros(clean.shape, bool)
        third = len(rows) // 3
        for column in np.flatnonzero((np.abs(np.diff(clean, axis=0)) > 0).mean(axis=0) > 0.5):
            for first in (0, third, 2 * third):
                start = rng.choice(first + np.flatnonzero(~np.isnan(clean[first : first + third - 500, column])))
                span = slice(start, start + rng.integers(50, 500))
                rows[span, column], frozen[span, column] = rows[start, column], True
        with new_store() as store:
            store.stream("clean").append(clean)
            store.stream("frozen").append(rows)
            kinds = [fault.kind for fault in store["clean"].health()]
            found = np.zeros_like(frozen)
            for fault in store["frozen"].health():
                found[int(fault.start) : int(fault.end), int(fault.sensor[1:])] |= fault.kind == "stuck"
        ours = f"{found[frozen].mean():.1%} of frozen rows, {found[~frozen].mean():.3%} of others"
        counts = ", ".join(f"{kinds.count(kind)} {kind}" for kind in ("stuck", "silent", "spike"))
        yield Figure(f"health, {name}", "", ours, "", f"its own {len(rows):,} rows have {counts}")


def growth() -> Iterator[Figure]:
    """Eight sensors, of which the first says whether the machine runs. It switches, and shifts, twice in each range."""
    rows = datasets.generated(_MILLION, 8)
    for name, settings in (("", {}), (", lossless", {"tolerance": 0})):
        with new_store() as store:
            small, large = store.stream("small", **settings), store.stream("large", **settings)
            for stream, n_parts in ((small, 1), (large, 10)):
                for part in range(n_parts):
                    place = (part + np.arange(_MILLION) / _MILLION) / n_parts
                    stream.append(np.column_stack([(place < 0.3123) | (place > 0.6789), rows[:, 1:].round(3)]))
            for work, ask in _QUESTIONS.items():
                taken = medians({"1": partial(ask, small, _MILLION), "10": partial(ask, large, 10 * _MILLION)}, 999, 5)
                times, ratio = map(duration, (taken["10"], taken["1"])), f"{taken['10'] / taken['1']:.1f}x the time"
                yield Figure(f"{work}, 10 million rows{name}", "1 million", *times, ratio)

            def describe_both(first: int, stream: Stream = large) -> object:
                return stream.describe(8 * _MILLION + first), stream.describe(5 * first, 8 * _MILLION + first)

            compare = partial(_QUESTIONS["compare"], large, 10 * _MILLION)
            taken = medians({"compare": compare, "describe": describe_both}, 999, 20, 5)
            yield faster(f"compare, 10 million rows{name}", "two describes", taken["compare"], taken["describe"])


_QUESTIONS: dict[str, Callable[[Stream, int, int], object]] = {
    "health": lambda stream, n_rows, first: stream.health(first),
    "changes": lambda stream, n_rows, first: stream.changes(first),
    "compare": lambda stream, n_rows, first: stream.compare(n_rows * 4 // 5 + first),
    "pca with where": lambda stream, n_rows, first: stream.pca(first, where={"s0": 1}),
}


def activity_changes() -> Iterator[Figure]:
    """We are not told how many changes there are. ruptures is, and slides a window by 50 rows."""
    rows, recordings = datasets.activities()
    rows, truth = rows[_SKIPPED:], [first - _SKIPPED for _, first, _ in recordings[1:]]
    with new_store() as store:
        stream = store.stream("activities")
        stream.append(rows)
        ours = _detection([int(change.time) for change in stream.changes(top=1000)], truth)
        taken = min(seconds(stream.changes, None, None, 1000) for _ in range(3))
    try:
        import ruptures
    except ImportError:
        yield Figure("changes, dsads", "ruptures, which is not installed", ours, "", duration(taken))
        return
    found: list[int] = []

    def segment(values: Floats) -> None:
        found.extend(ruptures.Window(6000, "normal", jump=50).fit(values).predict(len(truth))[:-1])

    theirs = seconds(segment, rows)
    yield Figure("changes, dsads", "ruptures on the raw rows", ours, _detection(found, truth), "")
    yield faster("changes, dsads", "ruptures on the raw rows", taken, theirs)


def _detection(found: list[int], truth: list[int]) -> str:
    n_hits = sum(any(abs(row - change) <= _SLACK for row in found) for change in truth)
    f1 = 2 * n_hits / (len(found) + len(truth))
    return f"F1 {f1:.2f}: recall {n_hits / len(truth):.2f}, precision {n_hits / max(len(found), 1):.2f}"

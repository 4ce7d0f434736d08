"""How often searches, alarms and blame are right, on labelled data and with the default settings."""

from collections.abc import Iterator

from tests import datasets, quality
from zoomsvd_stream.types import Mask

from .measure import Figure, duration, new_store, seconds


def run() -> Iterator[Figure]:
    rows, recordings = datasets.activities()
    with new_store() as store:
        stream = store.stream("activities")
        stream.append(rows)
        found = {
            metric: quality.same_activity(stream, recordings, offsets, **options)
            for metric, offsets, options in (
                ("distribution", (0, 2750, 5500), {}),
                ("paper", (2750,), {"metric": "shape", "raw": True}),
            )
        }
        taken = min(seconds(stream.similar, first, first + 2000) for first in (250, 100_250, 200_250))
    work = "similar, dsads: best match is the same activity"
    yield Figure(work, "the paper's measure", f"{found['distribution']:.0%}", f"{found['paper']:.0%}", "")
    yield Figure(f"similar, dsads: one search of {len(rows):,} rows", "", duration(taken), "", "")

    for name, sealed in (("", False), (", baseline cut from a compressed block", True)):
        with new_store() as store:
            yield _detection(f"SKAB{name}", *quality.skab_alarms(store, sealed))
    with new_store() as store:
        hits = []
        for machine in ("1-6", "2-2"):
            train, test, labels, events = datasets.smd(machine)
            baseline = quality.baseline_of(store, machine, train)
            yield _detection(f"SMD machine-{machine}", baseline.score(test).alarm, labels)
            hits += quality.blamed(baseline, test, events)
        result = f"{sum(hits)} of {len(hits)} events"
        yield Figure("blame, SMD: a labelled sensor in the top three", "", f"{sum(hits) / len(hits):.0%}", "", result)
        worst = max(quality.gaussian_alarms(store))
        yield Figure("alarms on steady Gaussian rows, worst case", "the confidence", f"{worst:.2%}", "0.10%", "")


def _detection(name: str, alarm: Mask, labels: Mask) -> Figure:
    ours, always = quality.detection(alarm, labels), quality.detection(alarm | True, labels)
    return Figure(f"alarms, {name}", "alarming always", str(ours), str(always), "")

"""How often searches, alarms and blame are right, on labelled data and with the default settings."""

from collections.abc import Iterator

import numpy as np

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
    yield from _cut_blocks()
    with new_store() as store:
        hits = []
        for machine in ("1-6", "2-2"):
            train, test, labels, events = datasets.smd(machine)
            fixed, rolling = quality.server_alarms(store, machine, train, test, day=1440)
            yield _detection(f"SMD machine-{machine}", fixed, labels)
            yield _detection(f"SMD machine-{machine}, rolling", rolling, labels)
            hits += quality.blamed(store[machine].baseline("normal"), test, events)
        result = f"{sum(hits)} of {len(hits)} events"
        yield Figure("blame, SMD: a labelled sensor in the top three", "", f"{sum(hits) / len(hits):.0%}", "", result)
        worst = max(quality.gaussian_alarms(store))
        yield Figure("alarms on steady Gaussian rows, worst case", "the confidence", f"{worst:.2%}", "0.10%", "")
    yield from _held_out()


def _cut_blocks() -> Iterator[Figure]:
    """Tennessee Eastman's faulty rows in alarm, by baselines that start at each of ten places in a block."""
    for n_rows in (300, 500, 960, 1200):
        for name, faults in (("normal rows", [None]), ("faults", [1, 6, 14])):
            with new_store() as store:
                runs = [list(quality.tep_cuts(store, n_rows, range(0, 1000, 100), fault)) for fault in faults]
            alone, (found, false_alarms) = runs[0][0], np.array([each for run in runs for each in run[1:]]).T
            ours = f"{found.mean():.1%}, worst {found.min():.1%}; false alarms at worst {false_alarms.max():.1%}"
            theirs = f"{alone.found:.1%}; false alarms {alone.false_alarms:.1%}"
            yield Figure(f"found, TEP: {n_rows:,} rows cut from blocks, before {name}", "lossless", ours, theirs, "")


def _held_out() -> Iterator[Figure]:
    servers = [datasets.asd(number) for number in range(1, 7)]
    with new_store() as store:
        alarms = [quality.server_alarms(store, str(n), *server[:2], day=288) for n, server in enumerate(servers)]
    labels = [server[2] for server in servers]
    for kind, found in zip(("fixed", "rolling"), zip(*alarms, strict=True), strict=True):
        each = ", ".join(f"{quality.detection(*pair).f1:.2f}" for pair in zip(found, labels, strict=True))
        pooled = _detection(
            f"ASD (held out), six servers pooled, {kind}", np.concatenate(found), np.concatenate(labels)
        )
        yield pooled._replace(result=f"by server: {each}")


def _detection(name: str, alarm: Mask, labels: Mask) -> Figure:
    ours, always = quality.detection(alarm, labels), quality.detection(alarm | True, labels)
    return Figure(f"alarms, {name}", "alarming always", str(ours), str(always), "")

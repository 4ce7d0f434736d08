"""How searches, alarms and blame are judged, for the tests and the benchmarks alike."""

from typing import NamedTuple

import numpy as np

from tests import datasets


class Detection(NamedTuple):
    f1: float
    false_alarms: float

    def __str__(self):
        return f"F1 {self.f1:.3f}, {self.false_alarms:.1%} false alarms"


def detection(alarm, labels):
    """Row by row, with no point adjustment."""
    return Detection(2 * (alarm & labels).sum() / (alarm.sum() + labels.sum()), alarm[~labels].mean())


def same_activity(stream, recordings, offsets, every=1, **options):
    """The share of 2,000-row queries whose best match outside their own recording has its middle in that activity."""
    hits = []
    for activity, first, end in recordings[::every]:
        for offset in offsets:
            matches = stream.similar(first + offset, first + offset + 2000, top=8, step=500, **options)
            best = next(match for match in matches if match.end <= first or match.start >= end)
            hits.append(activity == next(other for other, _, until in recordings if best.start + 1000 < until))
    return np.mean(hits)


def baseline_of(store, name, rows, end=None):
    stream = store.stream(name)
    stream.append(rows)
    return stream.fit_baseline("normal", end=end)


def skab_alarms(store, sealed):
    """Alarms and labels of all rows after each file's first 400. With `sealed`, the whole file is stored first."""
    alarms = [
        baseline_of(store, str(number), rows if sealed else rows[:400], 400).score(rows[400:]).alarm
        for number, (rows, _) in enumerate(datasets.skab())
    ]
    return np.concatenate(alarms), np.concatenate([labels[400:] for _, labels in datasets.skab()])


class Found(NamedTuple):
    found: float  # the share of faulty rows in alarm
    false_alarms: float


def tep_cuts(store, n_rows, cuts, first_fault=None):
    """How a baseline of `n_rows` does: first stored without loss, then starting at each cut in a compressed block.

    The other normal rows come before it, and give the false alarms. They come after it too, or else the faults do.
    """
    normal, faulty = datasets.tep()
    rows, others = (normal[:500], normal[500:]) if n_rows == 500 else (normal[-n_rows:], normal[:-n_rows])
    around = np.resize(others, (1000, rows.shape[1]))
    after = around if first_fault is None else faulty[480 * (first_fault - 1) :][:1000]
    for cut in (None, *cuts):
        stream = store.stream(f"tep {n_rows} {cut} {first_fault}", energy=1 if cut is None else None)
        stream.append(np.vstack([around[: cut or 0], rows, after]))
        baseline = stream.fit_baseline("normal", cut or 0, (cut or 0) + n_rows)
        yield Found(baseline.score(faulty).alarm.mean(), baseline.score(others).alarm.mean())


def server_alarms(store, name, train, test, day):
    """The alarms of a baseline of all the training rows, and of a rolling one of a week, as the test rows arrive."""
    fixed, stream, rolling = baseline_of(store, name, train), store[name], []
    stream.fit_baseline("week", len(train) - 7 * day, rolling=True)
    for first in range(0, len(test), day):
        rolling.append(stream.baseline("week").score(test[first : first + day]).alarm)
        stream.append(test[first : first + day])
    return fixed.score(test).alarm, np.concatenate(rolling)


def blamed(baseline, rows, events):
    """For each event, whether a sensor labelled as its cause is among the first three blamed."""
    return [
        bool(set(baseline.score(rows[start:end]).blame[:3]) & {f"s{column}" for column in faulty})
        for start, end, faulty in events
    ]


def gaussian_alarms(store):
    """The share of alarms in 20,000 rows like the baseline's, for several shapes and kinds of covariance."""
    rng = np.random.default_rng(0)
    for n_rows, n_sensors in ((400, 8), (5500, 2), (5500, 45)):
        for n_causes, noise in ((0, 1), (3, 0.3), (3, 0.01), (n_sensors, 0)):
            rows = rng.normal(size=(n_rows + 20_000, n_causes)) @ rng.normal(size=(n_causes, n_sensors))
            rows += noise * rng.normal(size=rows.shape)
            baseline = baseline_of(store, f"{n_rows} {n_sensors} {n_causes} {noise}", rows, n_rows)
            yield baseline.score(rows[n_rows:]).alarm.mean()

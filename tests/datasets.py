"""Real sensor data from the folder that ZOOMSVD_DATA names, or generated rows of the same shapes without it."""

import os
import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

FOLDER = Path(os.environ["ZOOMSVD_DATA"]) if os.environ.get("ZOOMSVD_DATA") else None


def generated(n_rows, n_sensors, seed=0, gaps=0.0):
    """Sensors of mixed units and offsets that follow a few slow causes, plus noise."""
    rng = np.random.default_rng(seed)
    n_causes = max(1, n_sensors // 3)
    causes = lfilter([0.3], [1, -0.95], rng.normal(size=(n_rows, n_causes)), axis=0)
    rows = causes @ (rng.normal(size=(n_causes, n_sensors)) / np.sqrt(n_causes))
    rows += 0.2 * rng.normal(size=rows.shape)
    rows = (rows + rng.normal(0, 3, n_sensors)) * 10.0 ** rng.uniform(-1, 1, n_sensors)
    rows[rng.random(rows.shape) < gaps] = np.nan
    return rows


@cache
def dsads():
    """Names and rows of 45 body-worn motion sensors (B. Barshan and K. Altun)."""
    if FOLDER is None:
        return [f"m{j}" for j in range(45)], generated(427_500, 45)
    frame = pd.concat(pd.read_csv(FOLDER / "dsads" / f"p{subject}.csv.gz") for subject in (1, 2, 3))
    return list(frame.columns), np.ascontiguousarray(frame.to_numpy(np.float64))


@cache
def activities():
    """The rows of `dsads`, and for each recording its activity, first row and end: 19 activities by 3 subjects."""
    recordings = [(number % 19, 7500 * number, 7500 * (number + 1)) for number in range(57)]
    if FOLDER is not None:
        segments = pd.read_csv(FOLDER / "dsads" / "segments.csv")
        return dsads()[1], list(segments[["activity", "start_row", "end_row"]].itertuples(index=False, name=None))
    rng = np.random.default_rng(0)
    mixings = rng.normal(size=(19, 12, 12))
    ways = [mixings[activity] + 0.2 * rng.normal(size=(12, 12)) for activity, _, _ in recordings]
    return np.vstack([rng.normal(size=(7500, 12)) @ way + way[0] for way in ways]), recordings


@cache
def skab():
    """Rows and anomaly labels of 34 experiments on a water loop (SKAB, by I. Katser and V. Kozitsin)."""
    if FOLDER is None:
        runs = [_with_faults(1100, 8, seed, [(600, 1000, [seed % 8])]) for seed in range(34)]
        return [(rows, (np.arange(1100) >= 600) & (np.arange(1100) < 1000)) for rows in runs]
    paths = sorted(path for kind in ("valve1", "valve2", "other") for path in (FOLDER / "skab" / kind).glob("*.gz"))
    frames = [pd.read_csv(path, sep=";", index_col=0) for path in paths]
    return [(frame.iloc[:, :8].to_numpy(np.float64), frame["anomaly"].to_numpy() > 0) for frame in frames]


@cache
def smd(machine):
    """Training rows, test rows, their labels, and events as (start, end, columns at fault), of "1-6" or "2-2".

    The Server Machine Dataset, made and labelled by Su et al. (NetManAIOps).
    """
    if FOLDER is None:
        events = [(start, start + 20, [start % 37, start % 11]) for start in range(500, 6000, 500)]
        rows = _with_faults(12_000, 38, int(machine[0]), [(a + 6000, b + 6000, faulty) for a, b, faulty in events])
        return rows[:6000], rows[6000:], (np.arange(6000) % 500 < 20) & (np.arange(6000) >= 500), events
    train, test, labels, causes = (
        FOLDER / "smd" / part / f"machine-{machine}.txt.gz"
        for part in ("train", "test", "test_label", "interpretation_label")
    )
    lines = [[int(number) for number in re.findall(r"\d+", line)] for line in np.loadtxt(causes, str)]
    events = [(start, end, [sensor - 1 for sensor in sensors]) for start, end, *sensors in lines]
    return np.loadtxt(train, delimiter=","), np.loadtxt(test, delimiter=","), np.loadtxt(labels) > 0, events


@cache
def tep():
    """1,460 normal rows of the Tennessee Eastman process, and 21 faults of 480 rows each, end to end.

    The process is by Downs and Vogel, and the runs are by Russell, Chiang and Braatz.
    """
    if FOLDER is None:
        rng = np.random.default_rng(0)
        rows = rng.normal(size=(11_540, 20)) @ rng.normal(size=(20, 52)) + 0.2 * rng.normal(size=(11_540, 52))
        rows[1460:] += np.repeat(np.eye(21, 52) * np.geomspace(1, 50, 21)[:, None], 480, axis=0)
        return rows[:1460], rows[1460:]
    names = ["d00", "d00_te", *(f"d{number:02}" for number in range(1, 22))]
    runs = [pd.read_csv(FOLDER / "tep" / f"{name}.csv.gz").to_numpy(np.float64) for name in names]
    return np.vstack(runs[:2]), np.vstack(runs[2:])


@cache
def asd(server):
    """Training rows, test rows and their labels, of a server from 1 to 6: the Application Server Dataset.

    It was made and labelled by the authors of InterFusion. No method was chosen on it, and none should be.
    """
    if FOLDER is None:
        rows = _with_faults(8640, 19, server, [(start, start + 30, [start % 19]) for start in range(5000, 8640, 1000)])
        return rows[:4320], rows[4320:], np.arange(4320, 8640) % 1000 < 30
    train, test, labels = (
        np.loadtxt(FOLDER / "asd" / part / f"omi-{server}.csv.gz", delimiter=",")
        for part in ("train", "test", "test_label")
    )
    return train, test, labels > 0


def whole_blocks():
    """Five frames that are cut to whole blocks of 1,000 rows, by name. Those with a RangeIndex have no times."""
    if FOLDER is None:
        water = _hourly(generated(9405, 8), "2020-02-08")
    else:
        path = FOLDER / "skab" / "anomaly-free" / "anomaly-free.csv.gz"
        water = pd.read_csv(path, sep=";", index_col=0, parse_dates=True)
    frames = {
        "dsads": pd.DataFrame(dsads()[1]),
        "beijing": beijing(3),  # Dongsi
        "london": london(),
        "skab": water,
        "smd": pd.DataFrame(np.vstack(smd("1-6")[:2])),
    }
    return {name: frame.iloc[: len(frame) // 1000 * 1000].rename(columns=str) for name, frame in frames.items()}


def _with_faults(n_rows, n_sensors, seed, events):
    rows = generated(n_rows, n_sensors, seed)
    deviation = rows.std(axis=0)
    for start, end, faulty in events:
        rows[start:end, faulty] += 5 * deviation[faulty]
    return rows


@cache
def beijing(station=0):
    """Hourly air quality at one of twelve stations (Song Xi Chen and colleagues)."""
    if FOLDER is None:
        return _hourly(generated(35_064, 11, seed=10 + station, gaps=0.016), "2013-03-01")
    frame = pd.read_csv(sorted((FOLDER / "beijing").glob("*.csv.gz"))[station])
    clock = ["year", "month", "day", "hour"]
    frame.index = pd.DatetimeIndex(pd.to_datetime(frame[clock]))
    return frame.drop(columns=[*clock, "No", "wd", "station"]).astype(np.float64)


@cache
def london():
    """Hourly air quality at Marylebone Road (London Air Quality Archive, compiled by D. Carslaw)."""
    if FOLDER is None:
        return _hourly(generated(65_533, 9, seed=2, gaps=0.054), "1998-01-01")
    frame = pd.read_csv(FOLDER / "london" / "marylebone.csv.gz", index_col=0)
    frame.index = pd.to_datetime(frame.index, utc=True).tz_localize(None)
    return frame.astype(np.float64)


def _hourly(rows, start):
    return pd.DataFrame(rows, index=pd.date_range(start, periods=len(rows), freq="h")).add_prefix("a")

"""Real sensor data from the folder that ZOOMSVD_DATA names, or generated rows of the same shapes without it."""

import os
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

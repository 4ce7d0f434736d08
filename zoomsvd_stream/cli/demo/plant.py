"""A simulated pumping station, in which a bearing starts to fail. It sends each tag alone, when its value changes."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from ...times import to_nanoseconds
from ...types import Floats

START = to_nanoseconds("2026-03-01T00:00Z")
N_ROWS = 2 * 24 * 3600  # two days at 1 Hz
FAULT_ROW = 34 * 3600

# For each sensor: its mean, its standard deviation, the smallest change that it reports, and how strongly it follows
# demand, weather and a rubbing bearing.
_OF_A_PUMP = {
    "flow": (120.0, 14.0, 2.0, 1.0, 0.0, 0.0),
    "pressure": (6.2, 0.35, 0.05, -1.0, 0.0, 0.0),
    "speed": (1450.0, 60.0, 10.0, 1.0, 0.0, 0.0),
    "current": (48.0, 5.0, 1.0, 0.97, 0.2, 0.6),
    "vibration": (2.1, 0.3, 0.05, 1.0, 0.0, 0.97),
    "bearing_temp": (58.0, 2.5, 0.5, 0.7, 0.7, 0.92),
    "winding_temp": (74.0, 4.0, 0.5, 0.6, 0.8, 0.0),
}
_OF_THE_STATION = {
    "air_temp": (14.0, 1.5, 0.2, 0.0, 1.0, 0.0),
    "water_temp": (9.0, 0.4, 0.1, -0.3, 0.95, 0.0),
    "humidity": (62.0, 4.0, 1.0, 0.0, -1.0, 0.0),
}
_PUMPS = ("pump1", "pump2", "pump3")
_FAULTY = "pump2"
_DRIFT = 0.05  # each sensor's own, in its deviations
_DRIFT_SECONDS = 300


def simulate() -> tuple[tuple[str, ...], NDArray[np.int64], Floats]:
    """Sensors, times and rows. The fault leaves every sensor's mean and deviation as they were."""
    sensors = {f"{pump}.{name}": how for pump in _PUMPS for name, how in _OF_A_PUMP.items()} | _OF_THE_STATION
    mean, deviation, step, on_demand, on_weather, on_rubbing = np.array(list(sensors.values())).T
    on_rubbing *= [name.startswith(_FAULTY) for name in sensors]

    rng, seconds = np.random.default_rng(0), np.arange(N_ROWS)
    demand, weather, rubbing = (_swing(rng, minutes) for minutes in ((20, 29, 59), (39, 119), (3.1, 4.3, 7.1)))
    rows = np.outer(demand, on_demand) + np.outer(weather, on_weather)
    rows[FAULT_ROW:] = rows[FAULT_ROW:] * np.sqrt(1 - on_rubbing**2) + np.outer(rubbing[FAULT_ROW:], on_rubbing)
    knots = np.arange(0, N_ROWS + _DRIFT_SECONDS, _DRIFT_SECONDS)
    for column in rows.T:
        column += np.interp(seconds, knots, _DRIFT * rng.standard_normal(len(knots)))
    values = (np.round((mean + deviation * rows) / step) * step).round(2)
    return tuple(sensors), START + 10**9 * seconds, values


def on_change(sensors: Sequence[str], times: NDArray[np.int64], rows: Floats) -> Iterator[bytes]:
    """The messages for these rows, in order of time: every tag at both ends, and in between when it changes."""
    is_sent = np.ones(rows.shape, bool)
    is_sent[1:-1] = rows[1:-1] != rows[:-2]
    numbers, columns = is_sent.nonzero()
    readings = zip(columns.tolist(), rows[is_sent].tolist(), (times[numbers] // 10**6).tolist(), strict=True)
    for column, value, milliseconds in readings:
        yield f'{{"tag":"{sensors[column]}","value":{value},"ts":{milliseconds},"quality":192}}'.encode()


def _swing(rng: np.random.Generator, minutes: tuple[float, ...]) -> Floats:
    """Cycles of these periods, which add up to a variance of 1."""
    phases = np.arange(N_ROWS)[:, None] / (60 * np.array(minutes)) + rng.random(len(minutes))
    swing: Floats = np.sin(2 * np.pi * phases).sum(axis=1) * np.sqrt(2 / len(minutes))
    return swing

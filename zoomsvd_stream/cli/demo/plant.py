"""A simulated pumping station, in which a bearing starts to fail."""

import numpy as np
from numpy.typing import NDArray

from ...times import to_nanoseconds
from ...types import Floats

START = to_nanoseconds("2026-03-01T00:00Z")
N_ROWS = 2 * 24 * 3600  # two days at 1 Hz
FAULT_ROW = 34 * 3600

# For each sensor: its mean, its standard deviation, and how strongly it follows demand, weather and a rubbing bearing.
_OF_A_PUMP = {
    "flow": (120.0, 14.0, 1.0, 0.0, 0.0),
    "pressure": (6.2, 0.35, -1.0, 0.0, 0.0),
    "speed": (1450.0, 60.0, 1.0, 0.0, 0.0),
    "current": (48.0, 5.0, 0.97, 0.2, 0.6),
    "vibration": (2.1, 0.3, 1.0, 0.0, 0.97),
    "bearing_temp": (58.0, 2.5, 0.7, 0.7, 0.92),
    "winding_temp": (74.0, 4.0, 0.6, 0.8, 0.0),
}
_OF_THE_STATION = {
    "air_temp": (14.0, 1.5, 0.0, 1.0, 0.0),
    "water_temp": (9.0, 0.4, -0.3, 0.95, 0.0),
    "humidity": (62.0, 4.0, 0.0, -1.0, 0.0),
}
_PUMPS = ("pump1", "pump2", "pump3")
_FAULTY = "pump2"
_NOISE = 0.08


def simulate() -> tuple[tuple[str, ...], NDArray[np.int64], Floats]:
    """Sensors, times and rows. The fault leaves every sensor's mean and deviation as they were."""
    sensors = {f"{pump}.{name}": how for pump in _PUMPS for name, how in _OF_A_PUMP.items()} | _OF_THE_STATION
    mean, deviation, on_demand, on_weather, on_rubbing = np.array(list(sensors.values())).T
    on_rubbing *= [name.startswith(_FAULTY) for name in sensors]

    rng = np.random.default_rng(0)
    demand, weather, rubbing = (_wander(rng, seconds) for seconds in (3, 5, 2))
    rows = np.outer(demand, on_demand) + np.outer(weather, on_weather)
    rows[FAULT_ROW:] = rows[FAULT_ROW:] * np.sqrt(1 - on_rubbing**2) + np.outer(rubbing[FAULT_ROW:], on_rubbing)
    rows += _NOISE * rng.standard_normal(rows.shape)
    return tuple(sensors), START + 10**9 * np.arange(N_ROWS, dtype=np.int64), mean + deviation * rows


def _wander(rng: np.random.Generator, seconds: int) -> Floats:
    """Smooth noise of unit variance, which forgets its past in about that many seconds."""
    window = np.hanning(4 * seconds)
    return np.convolve(rng.standard_normal(N_ROWS + len(window) - 1), window / np.linalg.norm(window), "valid")

"""The store that the web server's tests ask."""

import numpy as np

START = 1_772_323_200  # 2026-03-01, in seconds
N_ROWS, FAULT = 6000, 5400
SENSORS = ["flow", "head", "temp"]
ODD_STREAM, ODD_SENSOR = '../Süd "1"\r\nX: <b>', '=a\\b"\n{é}'


def pump_rows():
    """A row a second. From FAULT on, the head is too high."""
    random = np.random.default_rng(0)
    rows = random.normal(size=(N_ROWS, 1)) + 0.2 * random.normal(size=(N_ROWS, 3)) + [10, 20, 30]
    rows[FAULT:, 1] += 5
    return rows


def fill(store):
    pump = store.stream("pump", SENSORS, energy=1)
    pump.append(pump_rows(), START + np.arange(N_ROWS))
    pump.fit_baseline("normal", START, START + 3000)
    store.stream(ODD_STREAM, [ODD_SENSOR, "a" * 40 + "b"]).append([[1, 2], [3, 4]], [START, START + 60])
    store.stream("counted", ["flow"]).append(np.arange(50.0)[:, None])

"""The store that the page is tested on."""

import numpy as np

START = np.datetime64("2026-03-01T00:00:00", "ns")
SECOND = np.timedelta64(1, "s")
N_ROWS = 12_000
SENSORS = ["flow", "head", "temp", "level", "running"]
FAULT = 10_000  # from this row on, the head is too high
STUCK = (7000, 7400)  # the level
STOPPED = (5000, 5600)
SPIKE = 8200  # of the temperature
ODD_STREAM = '../Süd & "1" #<img src=x onerror=alert(1)>'
ODD_SENSORS = ["<b>bold</b>", '<a href="x">%{y}</a>', "__proto__"]


def at(row):
    return START + row * SECOND


def pump_rows():
    random = np.random.default_rng(0)
    load = random.normal(size=(N_ROWS, 1))
    rows = load * [1, 1, -1, 0, 0] + random.normal(size=(N_ROWS, 5)) * [0.2, 0.3, 0.5, 1, 0] + [10, 20, 30, 40, 1]
    rows[slice(*STOPPED), [0, 4]] -= [8, 1]
    rows[slice(*STUCK), 3] = 40.5
    rows[SPIKE, 2] = 55
    rows[FAULT:, 1] += 5
    return rows


def fill(store):
    random = np.random.default_rng(1)
    store.stream("pump", SENSORS, energy=1).append(pump_rows(), at(np.arange(N_ROWS)))
    store.stream(ODD_STREAM, ODD_SENSORS).append(random.normal(size=(100, 3)), at(np.arange(100)))
    store.stream("counted", ["level"]).append(np.arange(5000.0)[:, None])
    store.stream("empty", ["level"])

"""Prints the tutorial's file: a week of a SIMULATED chiller, as a data logger might export it."""

from datetime import datetime, timedelta

import numpy as np

MINUTES = np.arange(7 * 1440)
FAULT = 5 * 1440 + 14 * 60


def simulate() -> dict[str, np.ndarray]:
    rng = np.random.default_rng(4)

    def noise(size: float, minutes: int = 1) -> np.ndarray:
        return size * np.convolve(rng.normal(size=len(MINUTES) + minutes - 1), np.ones(minutes), "valid") / minutes**0.5

    day = -np.cos(2 * np.pi * (MINUTES - 180) / 1440)
    outdoor = 22 + 5 * day + noise(0.8, 60)
    load = 0.6 + 0.15 * day + noise(0.08, 20)
    # The supply sensor works loose from its pipe, and reads ever warmer.
    loose = 1.6 * (1 - np.exp(-np.maximum(MINUTES - FAULT, 0) / 400))
    return {
        "outdoor_temp": outdoor + noise(0.2),
        "supply_temp": 6 + 2 * load + loose + noise(0.06),
        "return_temp": 6 + 9 * load + noise(0.15),
        "flow": 30 + 25 * load + noise(0.6),
        "condenser_bar": 6 + 0.25 * outdoor + 3 * load + noise(0.15),
        "power_kw": 90 * load + 1.2 * outdoor + noise(1.5),
    }


if __name__ == "__main__":
    sensors = simulate()
    print("Chiller 2, SIMULATED", ";".join(["Date", "Time", *sensors]), sep="\n")
    for minute, *values in zip(MINUTES.tolist(), *sensors.values(), strict=True):
        stamp = datetime(2026, 6, 15) + timedelta(minutes=minute)
        print(f"{stamp:%d.%m.%Y;%H:%M}", *(f"{value:.2f}".replace(".", ",") for value in values), sep=";")

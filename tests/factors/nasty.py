"""Columns that are hard to store well."""

import numpy as np

from tests.datasets import generated


def smooth(rng, n):
    return generated(n, 1, rng.integers(2**32))[:, 0]


def with_wild(rng, column, sizes):
    column[rng.integers(0, len(column), len(sizes))] = sizes
    return column


def stuck(rng, n):
    column = smooth(rng, n)
    for start in rng.integers(0, n, 1 + n // 300):
        column[start : start + rng.integers(2, 70)] = column[start]
    return column


def counter(rng, n):
    return (np.cumsum(rng.integers(0, 50, n)) % 5000).astype(float)


EXACT = {
    "pump": lambda rng, n: (rng.random(n) < 0.5) * 1.0,
    "states": lambda rng, n: rng.choice(rng.normal(size=8), n),
    "counter": counter,
    "large counter": lambda rng, n: 2.0**50 + np.cumsum(rng.integers(0, 9, n)),
    "constant": lambda rng, n: np.full(n, 0.1),
    "zeros": lambda rng, n: rng.choice([0.0, -0.0], n),
}
COLUMNS = EXACT | {
    "smooth": smooth,
    "also smooth": smooth,
    "decimal": lambda rng, n: smooth(rng, n).round(2),
    "float32": lambda rng, n: smooth(rng, n).astype(np.float32).astype(float),
    "stuck": stuck,
    "rain": lambda rng, n: rng.exponential(2, n).round(1) * (rng.random(n) < 0.1),
    "wild": lambda rng, n: with_wild(rng, smooth(rng, n), [9999, -9999, 1e30]),
    "wildest": lambda rng, n: with_wild(rng, stuck(rng, n), [1e150, 3e4]),
    "wild ends": lambda rng, n: np.r_[1e20, smooth(rng, n)[2:], -9999],
    "heavy tails": lambda rng, n: rng.standard_cauchy(n),
    "far from zero": lambda rng, n: 1e9 + smooth(rng, n) / 1000,
    "tiny": lambda rng, n: smooth(rng, n) * 1e-200,
    "huge": lambda rng, n: smooth(rng, n) * 1e140,
    "any size": lambda rng, n: rng.normal(size=n) * 10.0 ** rng.integers(-320, 149, n),
    "gaps": lambda rng, n: np.where(rng.random(n) < 0.2, np.nan, smooth(rng, n)),
    "starts late": lambda rng, n: np.where(np.arange(n) < n // 2, np.nan, smooth(rng, n)),
}


def nasty_rows(names, n, seed):
    rng = np.random.default_rng(seed)
    return np.column_stack([COLUMNS[name](rng, n) for name in names])

"""Naive numpy answers, which the product is held to."""

import numpy as np


class Model:
    """A stream kept as plain rows, following the documented rules one row at a time."""

    def __init__(self, block_size, missing=()):
        self.block_size, self.missing = block_size, missing
        self.sensors = []
        self.sealed = ([], [])  # live and late
        self.open = ([], [])
        self.live_from = None
        self.n_rows = 0

    def append(self, rows, times=None, sensors=None):
        rows = np.asarray(rows, dtype=float)
        sensors = sensors or [f"s{j}" for j in range(rows.shape[1])]
        self.sensors += [name for name in sensors if name not in self.sensors]
        for i, row in enumerate(rows):
            time = self.n_rows if times is None else int(times[i])
            if self.live_from is None:
                self.live_from = time
            late = time < self.live_from
            seen = {n: v for n, v in zip(sensors, row, strict=True) if abs(v) <= 1e150 and v not in self.missing}
            self.open[late].append((time, self.n_rows, seen))
            self.n_rows += 1
            if len(self.open[late]) == self.block_size:
                self.sealed[late].append(self._filled(late))
                self.open[late].clear()
                if not late:
                    self.live_from = self.sealed[0][-1][-1][0]

    def _filled(self, late):
        """The lane's open rows as (time, arrival, seen, filled)."""
        rows = [(*row, {}) for row in sorted(self.open[late], key=lambda row: row[:2])]
        ended_at, _, _, ended_with = self.sealed[late][-1][-1] if self.sealed[late] else (0, 0, {}, {})
        for name in self.sensors:
            own = [seen[name] for _, _, seen, _ in rows if name in seen]
            previous = None
            for time, _, seen, filled in rows:
                previous = seen.get(name, previous)
                if previous is not None:
                    filled[name] = previous
                elif name in ended_with and (ended_at <= time or (not own and ended_at <= rows[-1][0])):
                    filled[name] = ended_with[name]
                elif own:
                    filled[name] = own[0]
        return rows

    def between(self, start=None, end=None):
        """Times, rows with NaN for gaps, and filled rows."""
        rows = [row for late in (0, 1) for block in (*self.sealed[late], self._filled(late)) for row in block]
        rows = [row for row in rows if (start is None or row[0] >= start) and (end is None or row[0] < end)]
        rows.sort(key=lambda row: row[:2])
        raw, filled = (
            np.array([[row[which].get(name, np.nan) for name in self.sensors] for row in rows]).reshape(
                len(rows), len(self.sensors)
            )
            for which in (2, 3)
        )
        for column in filled.T:
            if len(present := column[~np.isnan(column)]):
                column[np.isnan(column)] = mean(present)
        return np.array([row[0] for row in rows], dtype=np.int64), raw, filled


def mean(rows):
    return rows[0] + (rows - rows[0]).mean(axis=0)


def singular_values(rows, center=False, scale=1.0):
    return np.linalg.svd((rows - mean(rows) if center else rows) / scale, compute_uv=False)


def rounding(rows, scale=1.0):
    """What the documented bound allows for floating point: 1e-12 of the norm of the uncentred rows."""
    return 1e-12 * norm(np.nan_to_num(rows / scale))


def norm(values):
    size = np.abs(values).max(initial=0) or 1.0
    return size * np.linalg.norm(values / size)


def assert_within_bound(values, error_bound, rows, center=False, scale=1.0, allowance=None):
    expected = singular_values(rows, center, scale)[: len(values)]
    assert norm(values - expected) <= error_bound + (rounding(rows, scale) if allowance is None else allowance)


def assert_orthonormal(columns):
    np.testing.assert_allclose(columns.T @ columns, np.eye(columns.shape[1]), rtol=0, atol=1e-10)


def assert_true_svd(result, stored_rows, allowance=None):
    """U, s and Vt are leading singular triplets of the stored rows."""
    matrix = (stored_rows - result.mean) / result.scale
    allowance = rounding(stored_rows, result.scale) if allowance is None else allowance
    assert_orthonormal(result.U)
    assert_orthonormal(result.Vt.T)
    assert norm(result.s - singular_values(matrix)[: len(result.s)]) <= allowance
    assert norm(matrix @ result.Vt.T - result.U * result.s) <= 10 * allowance

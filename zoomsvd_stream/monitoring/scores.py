"""The result of `Baseline.score`: statistics and alarms for each row, and the sensors to blame."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import BadRowError
from ..queries.caveats import Warned
from ..queries.results import Drawable, frame
from ..times import Times
from ..types import Floats, Mask
from .gating import Gate
from .model import Limits, Model, Scorer, blame_order, tamed

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Blame(Warned, Drawable):
    """The sensors to blame for the rows in alarm, or for all rows if none is."""

    limits: Limits
    blame: list[str]  # every sensor, worst first. The next three have a mean for each sensor, in this order
    z2: Floats  # the squared z-score
    t2_contribution: Floats
    spe_contribution: Floats
    absent: list[str]  # the baseline's sensors of which these rows have no value

    def blame_frame(self) -> "DataFrame":
        """The blame as a DataFrame, with one row per sensor, worst first."""
        columns = {"z2": self.z2, "t2_contribution": self.t2_contribution, "spe_contribution": self.spe_contribution}
        return frame(columns, self.blame, "sensor")


@dataclass(frozen=True, eq=False, repr=False)
class Scores(Blame):
    """The result of `Baseline.score`. Each array has an entry for each row; NaN outside the baseline's condition."""

    times: Times | None
    t2: Floats
    spe: Floats
    shift: Floats  # T² of the mean of this row and the four before it
    alarm: Mask

    def to_frame(self) -> "DataFrame":
        """The scores as a DataFrame, with one row per scored row."""
        columns = {"t2": self.t2, "spe": self.spe, "shift": self.shift, "alarm": self.alarm}
        return frame(columns, self.times, None if self.times is None else "time")

    def __repr__(self) -> str:
        blame = f"; blame {', '.join(map(repr, self.blame[:3]))}" if self.alarm.any() else ""
        return f"<Scores of {len(self.alarm):,} rows: {self.alarm.sum():,} in alarm{blame}{self._codes()}>"


def score_all(model: Model, sensors: list[str], chunks: Iterable[Floats], times: Times | None, gate: Gate) -> Scores:
    """Score chunks of rows, which are in order of time. Their first columns are the model's `sensors`."""
    scorer, statistics, alarms, passed = Scorer(model), [np.zeros((0, 3))], [np.zeros(0, bool)], []
    evidence, n_counted, any_alarm = np.zeros((4, len(sensors))), 0, False
    seen = np.zeros(len(sensors), bool)
    for chunk in chunks:
        passed.append(gate.passes(chunk))
        rows = chunk[:, : len(sensors)]
        if not seen.all():
            seen |= np.isfinite(rows).any(axis=0)
        rows = rows if passed[-1].all() else rows[passed[-1]]
        for start, chunk_statistics, alarm, z in scorer.score(rows, keep_all=True):
            statistics.append(chunk_statistics)
            alarms.append(alarm)
            given = rows[start : start + len(z)]
            if alarm.any() and not any_alarm:  # from the first alarm on, only rows in alarm count for the blame
                evidence[:], n_counted, any_alarm = 0, 0, True
            if any_alarm:
                z, given = tamed(z[alarm]), given[alarm]
            evidence += model.evidence(z, scorer.missing(given))
            n_counted += len(z)
    if not seen.any():
        raise BadRowError("there is nothing to score: the rows have no value of any of the baseline's sensors")
    if unknown := [name for name, value in gate.held.items() if np.isnan(value)]:
        raise BadRowError(f"the rows have no value of {unknown[0]!r:.200}, on which the baseline's condition depends")
    met = np.concatenate(passed)
    table, in_alarm = np.full((3, len(met)), np.nan), np.zeros(len(met), bool)
    table[:, met], in_alarm[met] = np.vstack(statistics).T, np.concatenate(alarms)
    t2, spe, shift = table
    return Scores(
        times=times,
        t2=t2,
        spe=spe,
        shift=shift,
        alarm=in_alarm,
        limits=model.limits,
        absent=[sensors[column] for column in np.flatnonzero(~seen)],
        **blame_fields(sensors, evidence / max(n_counted, 1), model.excused),
    )


def blame_fields(sensors: list[str], evidence: Floats, excused: Floats) -> dict[str, Any]:
    """The fields of `Blame` that come from the mean of `Model.evidence`."""
    order = blame_order(evidence[:2], excused)
    z2, _, t2, spe = evidence[:, order].copy()
    return {"blame": [sensors[column] for column in order], "z2": z2, "t2_contribution": t2, "spe_contribution": spe}

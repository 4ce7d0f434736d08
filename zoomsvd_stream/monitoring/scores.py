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
from .model import Limits, Model, Scorer, blame_order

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
    """The result of `Baseline.score`. Each array has an entry for each scored row."""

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


def score_all(model: Model, sensors: list[str], chunks: Iterable[Floats], times: Times | None) -> Scores:
    """Score chunks of rows, which are in order of time and have a column for each of the model's `sensors`."""
    scorer, statistics, alarms = Scorer(model), [], []
    evidence, n_counted, any_alarm = np.zeros((4, len(sensors))), 0, False
    seen = np.zeros(len(sensors), bool)
    for rows in chunks:
        for start, chunk_statistics, alarm, z in scorer.score(rows, keep_all=True):
            statistics.append(chunk_statistics)
            alarms.append(alarm)
            given = rows[start : start + len(z)]
            if not seen.all():
                seen |= np.isfinite(given).any(axis=0)
            if alarm.any() and not any_alarm:  # from the first alarm on, only rows in alarm count for the blame
                evidence[:], n_counted, any_alarm = 0, 0, True
            if any_alarm:
                z, given = z[alarm], given[alarm]
            evidence += model.evidence(z, scorer.missing(given))
            n_counted += len(z)
    if not seen.any():
        raise BadRowError("there is nothing to score: the rows have no value of any of the baseline's sensors")
    t2, spe, shift = np.vstack(statistics).T.copy()
    return Scores(
        times=times,
        t2=t2,
        spe=spe,
        shift=shift,
        alarm=np.concatenate(alarms),
        limits=model.limits,
        absent=[sensors[column] for column in np.flatnonzero(~seen)],
        **blame_fields(sensors, evidence / n_counted),
    )


def blame_fields(sensors: list[str], evidence: Floats) -> dict[str, Any]:
    """The fields of `Blame` that come from the mean of `Model.evidence`."""
    order = blame_order(evidence[:2])
    z2, _, t2, spe = evidence[:, order].copy()
    return {"blame": [sensors[column] for column in order], "z2": z2, "t2_contribution": t2, "spe_contribution": spe}

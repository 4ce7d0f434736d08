"""What the rows that may or may not meet a condition add to an answer's error bound, and to its warnings."""

import math

import numpy as np

from ..factors.summary import Summary
from ..types import Floats, Ints
from .caveats import Caveat, caveats
from .context import Doubt


class Doubts:
    """All the doubts of a range, in memory that does not grow with them."""

    def __init__(self, width: int) -> None:
        self.n_taken = self.n_left = 0
        self._sensors: dict[str, None] = {}
        self._any_pruned = False
        # For each sensor, of the rows in doubt that have it: their count, their mean, and the 2-norm about that.
        self._count, self._mean, self._spread, self._loss = np.zeros((4, width))

    def add(self, doubt: Doubt) -> None:
        summary, own = doubt.summary, slice(len(doubt.summary.table))
        self.n_taken += summary.n_rows * doubt.is_taken
        self.n_left += summary.n_rows * (not doubt.is_taken)
        self._sensors.update(dict.fromkeys(doubt.sensors))
        self._any_pruned |= doubt.is_pruned
        added, apart = summary.n_rows * ~np.isnan(summary.mean), np.nan_to_num(summary.mean - self._mean[own])
        share = added / np.maximum(self._count[own] + added, 1)
        between = apart * np.sqrt(self._count[own] * share)
        self._spread[own] = np.hypot(np.hypot(self._spread[own], summary.spread()), between)
        self._loss[own] = np.hypot(self._loss[own], summary.loss)
        self._mean[own] += apart * share
        self._count[own] += added

    def norms(self, taken: Summary, columns: Ints, center: bool) -> Floats:
        """For each sensor, a bound on the 2-norm of D: the rows in doubt, about the mean of the certain ones.

        If C is the certain rows, then the scatter of the true choice and that of ours both lie between C'C and
        C'C + D'D. So their singular values differ by at most the Frobenius norm of D.
        """
        count, mean = self._count[columns], self._mean[columns]
        norms = np.hypot(self._spread[columns], np.sqrt(count) * (mean - center * taken.mean)) + self._loss[columns]
        if center and (n_certain := taken.n_rows - self.n_taken):
            # The doubtful rows that were taken, and the loss, have moved the mean off that of the certain rows.
            moved = (math.sqrt(self.n_taken) * norms + math.sqrt(n_certain) * taken.loss) / n_certain
            norms += np.sqrt(count) * moved
        return norms

    def added_to(self, warnings: list[Caveat]) -> list[Caveat]:
        """The warnings, with `blurred` for the condition's sensors. An answer has one entry for each code."""
        if self._any_pruned:
            cause = "Pruned blocks in which the condition switches cannot be divided, and were left out. "
            cure = "Start after them."
        else:
            cause, cure = "", "Put the limit where those sensors seldom are, or give them a 'tolerance' of 0."
        message = (
            f"{cause}As stored, {self.n_taken + self.n_left:,} rows may be on the wrong side of the condition on "
            f"{', '.join(self._sensors):.300}. The error bound allows for that. {cure}"
        )
        others = [warning for warning in warnings if warning.code != "blurred"]
        sensors = [sensor for warning in warnings if warning.code == "blurred" for sensor in warning.sensors]
        message = " ".join([message, *(warning.message for warning in caveats(blurred=sensors))])
        return [*others, Caveat("blurred", message, list(dict.fromkeys([*self._sensors, *sensors])))]

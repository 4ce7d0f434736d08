"""A count of a table's rows, and warnings of what in them is probably not as it was meant."""

from collections.abc import Iterable
from unicodedata import normalize

import numpy as np

from ..times import format_time
from .plan import Plan
from .sentinels import Sentinels
from .table import Chunk, Table

_UNALIGNED = (
    "Its sensors mostly report in different rows, so their correlations would be wrong. To put their readings in the "
    "same rows, give an interval such as --interval 1s or --interval 1m."
)
_YEAR = 365 * 86_400 * 10**9


def drop_unaligned(tables: Iterable[Table]) -> None:
    """Remove the warning that sensors report in different rows, from tables that go on a grid."""
    for table in tables:
        table.account.warnings[:] = [warning for warning in table.account.warnings if warning != _UNALIGNED]


class RowChecks:
    """Counts a table's rows and gaps, and looks for doubtful ones. Give `add` the rows in order of time."""

    def __init__(self, plan: Plan, sensors: tuple[str, ...]) -> None:
        self._plan, self._sensors, self._sentinels = plan, sensors, Sentinels(len(sensors))
        self.span: tuple[int, int] | None = None
        self.n_rows = self.n_gaps = self._n_repeats = 0
        self._lead_apart = 0  # how many more readings lie apart from those of the busiest sensor than beside them
        self._pause = 0, 0, 0  # the longest: its length, the time before it, and the rows before it

    def add(self, chunk: Chunk) -> None:
        times, values = chunk
        self._sentinels.add(values)
        read = ~np.isnan(values)
        counts = np.count_nonzero(read, axis=0) if not read.all() else np.full(values.shape[1], len(values))
        n_apart = int(np.count_nonzero(read[~read[:, counts.argmax()]]))
        self._lead_apart += 2 * n_apart - int(counts.sum() - counts.max())
        if times is not None:
            before = np.r_[self.span[1] if self.span else times[0], times[:-1]]
            steps = (times - before).view(np.uint64)  # two times may be further apart than a signed number holds
            self._n_repeats += int(np.count_nonzero(steps == 0))
            if not self.span:  # the very first row was compared with itself
                self._n_repeats -= 1
            longest = int(steps.argmax())
            self._pause = max(self._pause, (int(steps[longest]), int(before[longest]), self.n_rows + longest))
            self.span = self.span[0] if self.span else int(times[0]), int(times[-1])
        self.n_rows, self.n_gaps = self.n_rows + len(values), self.n_gaps + values.size - int(counts.sum())

    def warnings(self) -> list[str]:
        found = [*self._sentinels.warnings(self._sensors), self._names(), self._strays()]
        if self.span and self._lead_apart > 0:
            found.append(_UNALIGNED)
        elif self._n_repeats:
            clocks = "clocks went back, give --timezone; if " if self._plan.time.zone_from == "default" else ""
            found.append(
                f"{self._n_repeats:,} of its rows repeat a time. All are kept, unless the stream has an interval. "
                f"If {clocks}several devices share the file, give --tag-column."
            )
        return list(filter(None, found))

    def _names(self) -> str:
        spellings: dict[str, str] = {}
        for name in self._sensors if self._plan.tags else ():
            if (other := spellings.setdefault(normalize("NFKC", name).casefold().strip(". "), name)) != name:
                return f"The tags {other!r} and {name!r} are spelled alike, but are two sensors."
        return ""

    def _strays(self) -> str:
        """A logger that has not yet set its clock writes rows in 1970 or 2000, years before the others."""
        length, last, n_before = self._pause
        if not self.span or length < _YEAR or length < 0.8 * (self.span[1] - self.span[0]):
            return ""
        return (
            f"{n_before:,} of its {self.n_rows:,} rows, up to {format_time(last)}, came years before the others. If a "
            "clock was not set, delete their lines, or after the import remove them with zoomsvd erase."
        )

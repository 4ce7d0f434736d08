"""The one pass over a file: every cell is parsed as the plan says, counted, and put in the spool."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..errors import BadRowError
from ..types import Floats, Ints
from .formats.delimited import TextParser
from .formats.growth import check_unpacked
from .formats.typed import typed_frames
from .formats.unpacking import OpenFile
from .plan import EXCLUDED, OTHER_TIME, TIME, Plan
from .spool import Spool
from .table import Account
from .tally import NO_LABEL, Tally
from .time import NO_TIME
from .time.moments import TimeReader
from .time.stamps import ORDERS, Moments


class Scan:
    """A parsed file. `times`, `values` and `labels` give its lines in the same chunks, so they can be zipped.

    Times are kept for every order of day and month, as only the whole file tells which is right.
    """

    def __init__(self, plan: Plan, account: Account, spool: Spool) -> None:
        self.plan, self.account, self.spool = plan, account, spool
        columns = plan.columns[plan.width :] or plan.columns
        parsed = [column for column in columns if column.role not in (TIME, OTHER_TIME, EXCLUDED)]
        self.tallies = {column.index: Tally(column, plan) for column in parsed}
        self.n_lines = 0
        self.orders = [order for order in ORDERS if plan.time.date_order in (None, order)]  # these fit every date
        self.all_zoned = True  # every time names its own zone
        self.ambiguous_date: str | None = None  # quotes the first date that depends on the order
        self.unclear_zone: str | None = None  # quotes the first time that names a zone such as CST
        self._moments: list[Callable[[], Moments]] = []
        self._values: list[Callable[[], Floats]] = []  # a row for each tally
        self._labels: list[Callable[[], pd.DataFrame]] = []
        self._refuted: dict[str, str] = {}  # for an order, the first date that does not fit it

    def run(self, file: OpenFile, watch: Callable[[int, int], None], max_values: int | None) -> "Scan":
        """Parse the file to its end, or until it has given well over `max_values` numbers."""
        plan = self.plan
        readers: dict[int | None, TimeReader] = defaultdict(lambda: TimeReader(plan.time))
        is_text, n_cells = plan.format == "text", 0
        for frame in TextParser(file.content, plan, self.account) if is_text else typed_frames(file.content, plan):
            n_cells += frame.size  # each counts as a byte, as in CSV; other formats may have millions in a few bytes
            check_unpacked(n_cells, file.size_on_disk)
            for sensor, lines in _in_long_format(frame, plan) if plan.pairs else [(None, frame)]:
                timed = self._add_times(lines, readers[sensor].read(lines)) if plan.time.parts and len(lines) else lines
                if len(timed):
                    self._add_cells(timed)
            watch(file.position(), file.size)
            if max_values and sum(tally.n_numbers for tally in self.tallies.values()) > 2 * max_values:
                break
        if not self.n_lines:
            raise BadRowError("it has no rows")
        return self

    def times(self, order: str | None) -> Iterator[Ints]:
        """The times as the file has them: in UTC where a cell names its zone, and otherwise local.

        With None for the order, they are read in the first one that fits.
        """
        return (load().read_as(order or self.orders[0]) for load in self._moments)

    def zoned(self) -> Iterator[NDArray[np.bool_]]:
        """Which of the times are in UTC."""
        return (load().zoned for load in self._moments)

    def values(self, columns: Sequence[int]) -> Iterator[Floats]:
        """The numbers in these columns, with NaN for words and gaps."""
        positions = pd.Index(self.tallies).get_indexer(pd.Index(columns))
        return (np.ascontiguousarray(load()[positions].T) for load in self._values)

    def labels(self, columns: Sequence[int]) -> Iterator[pd.DataFrame]:
        """The codes of the labels in these columns."""
        return (load().reindex(columns=list(columns), fill_value=NO_LABEL) for load in self._labels)

    def _add_times(self, frame: pd.DataFrame, moments: Moments) -> pd.DataFrame:
        """Keep the lines' times, and return the lines that have one."""
        if moments.unclear.any() and not self.unclear_zone:
            self.unclear_zone = self._quote(frame, moments.unclear)
        timed = np.any([moments.read_as(order) != NO_TIME for order in self.orders], axis=0)
        if not timed.all():
            self._leave_out(frame[~timed])
            frame, moments = frame[timed], Moments(*(array[..., timed] for array in moments))
        for order in list(self.orders):
            if (unfit := moments.read_as(order) == NO_TIME).any():
                self._refuted[order] = self._quote(frame, unfit)
                self.orders.remove(order)
        if not self.orders:
            raise BadRowError(
                f"its dates mix day-first and month-first: see {self._refuted['mdy']} and {self._refuted['dmy']}; "
                "mend them, or give --day-first or --month-first with --bad-lines skip"
            )
        if not self.ambiguous_date and (differ := (moments.times != moments.times[0]).any(axis=0)).any():
            self.ambiguous_date = self._quote(frame, differ)
        self.all_zoned &= bool(moments.zoned.all())
        if len(frame):
            self._moments.append(self.spool.put(moments))
        return frame

    def _leave_out(self, untimed: pd.DataFrame) -> None:
        """Count lines that have no time. One that has values stops the reading, unless bad lines are skipped."""
        has_values = np.zeros(len(untimed), bool)
        for index, tally in self.tallies.items():
            numbers, _ = Tally(tally.column, self.plan).read(untimed[index])  # a new one, so as not to count
            has_values |= ~np.isnan(numbers)
        if has_values.any() and self.plan.bad_lines != "skip":
            text, place = self._first_time(untimed, has_values)
            cause = f"{text!r:.60} is not a time; check --time-format" if text else "the time is missing; fill it in"
            raise BadRowError(f"{place}: {cause}, or leave such lines out with --bad-lines skip")
        self.account.skipped_lines.update(bad=int(has_values.sum()), text=int((~has_values).sum()))

    def _first_time(self, frame: pd.DataFrame, marked: NDArray[np.bool_]) -> tuple[str, str]:
        """The text of the time in the first marked line, and where that line is."""
        cells = frame[list(self.plan.time.columns)].iloc[int(marked.argmax())]
        return " ".join(map(str, cells.dropna())), f"{self.plan.place} {cells.name}"

    def _quote(self, frame: pd.DataFrame, marked: NDArray[np.bool_]) -> str:
        return "{!r:.60} ({})".format(*self._first_time(frame, marked))

    def _add_cells(self, frame: pd.DataFrame) -> None:
        values, labels = np.empty((len(self.tallies), len(frame))), {}
        for numbers, (index, tally) in zip(values, self.tallies.items(), strict=True):
            numbers[:], codes = tally.read(frame[index])
            tally.n_numbers += int(np.count_nonzero(~np.isnan(numbers)))
            if codes is not None:
                labels[index] = codes
        self._values.append(self.spool.put(values))
        self._labels.append(self.spool.put(pd.DataFrame(labels, range(len(frame)))))
        self.n_lines += len(frame)


def _in_long_format(frame: pd.DataFrame, plan: Plan) -> Iterator[tuple[int, pd.DataFrame]]:
    """For a file with a time column for each sensor: each sensor's column, and its lines as a time, a tag and a value.

    Its time takes the place of the first sensor's.
    """
    tag, value = plan.width, plan.width + 1
    for sensor, time_columns in plan.pairs if len(frame) else ():
        lines = frame[[*time_columns, sensor]].set_axis([*plan.time.columns, value], axis="columns")
        lines[tag] = plan.columns[sensor].label
        # The columns of a sensor with fewer readings end early.
        yield sensor, lines.dropna(how="all", subset=[*plan.time.columns, value])

"""Whether a column could be a time or a part of one, judged by its name and first cells."""

import re
import time
from functools import cached_property
from itertools import pairwise

import numpy as np

from .. import words
from ..cells import read_number
from ..time import NO_TIME
from ..time.stamps import DAY, fields_of, month_named, read_stamps
from ..time.zones import ABBREVIATIONS

_SAMPLE = 200
_ZONE = re.compile(r"[A-Z]{2,3}T|UTC|(UTC|GMT)?[-+]\d\d:\d\d|[-+](0\d|1[0-4])[034][05]")
_TIME_WORD = re.compile(r"Time|(?<![A-Za-z])(?:t|(?i:time|zeit))(?![A-Za-z])")


class Candidate:
    """One column's name and first cells, without the empty ones. `caption` is what stands below the name."""

    def __init__(self, index: int, name: str, cells: list[str], caption: str = "") -> None:
        self.index, self.full_name, self.cells = index, name, cells
        self.label, self.heading = name or f"column {index + 1}", f"{name} {caption}".strip()
        self._caption = caption.strip("[]() ").lower()
        tokens = re.findall(r"[A-Z]?[a-zµμ]+|[A-Z]+", self.heading)
        self.unit = next(filter(None, map(words.time_unit, tokens)), None)
        # The name without the zone or the unit that may follow it.
        self.name = re.sub(r"(?i)\W*(GMT|UTC)\s*[-+].*|(?<=\w)[_ /,]+([mnuµ]?s|sec|seconds|min|h)$", "", name)
        self.name = " ".join(w for w in re.split(r"[ _]", self.name) if w not in ABBREVIATIONS) or self.name
        # A column of times may be named after its zone, but PDT is also a pressure gauge.
        self.named_time = words.is_named(self.name, words.TIME) or (self.name in ABBREVIATIONS and self.is_text)
        # Plain numbers are taken for a time only under such a name, or in the first column.
        self._hinted = self.named_time or words.is_named(self.name, words.ABOUT_TIME, words.MAYBE_TIME)

    @cached_property
    def numbers(self) -> list[float]:
        """The cells as numbers; empty unless most cells are numbers."""
        found = [read_number(cell, "," if "," in cell else ".") for cell in self.cells]
        return [number.value for number in found if number] if _most(list(map(bool, found))) else []

    @cached_property
    def is_text(self) -> bool:
        return _most([not read_number(cell, ".") for cell in self.cells[:9]])

    @property
    def rises(self) -> bool:
        values = self.numbers
        return bool(values) and all(one <= other for one, other in pairwise(values)) and values[0] < values[-1]

    @cached_property
    def is_date(self) -> bool:
        if not self.is_text:
            compact = _most([bool(re.fullmatch(r"(19|20)\d{6}(\d\d){0,3}(\.?\d{3})*", c)) for c in self.cells[:9]])
            if not compact or not (self._hinted or self.index == 0 or (self.rises and "." not in self.cells[0])):
                return False
        valid = (read_stamps(self.cells[:_SAMPLE]).moments().times != NO_TIME).any(axis=0)
        return _most(valid.tolist()) if self.is_text else bool(valid.mean() > 0.9)

    @property
    def is_zone(self) -> bool:
        named = re.search(r"(?i)tz|zone|offset", self.name)
        return _most([bool(named and _ZONE.fullmatch(cell)) for cell in self.cells])

    @property
    def is_half_of_day(self) -> bool:
        return _most([bool(re.fullmatch(r"(?i)[ap]\.?m\.?", cell)) for cell in self.cells])

    @property
    def part_of_second(self) -> str | None:
        """The unit, if this is named like the fraction that follows whole seconds, as tv_usec follows tv_sec."""
        for unit, name, most in (("ms", "m|milli", 1e3), ("us", "u|micro", 1e6), ("ns", "n|nano", 1e9)):
            if re.fullmatch(rf"(?i)(tv_|(.*stamp|time)[._])?({name})sec(ond)?s?", self.label) and self.numbers:
                return unit if all(0 <= value < most for value in self.numbers) else None
        return None

    @property
    def is_part_of_day(self) -> bool:
        """Whether it is a time of day as spreadsheets keep it, from 0 to 1."""
        return self.named_time and not self.unit and 0 < max(self.numbers, default=0) < 1

    @cached_property
    def has_clock(self) -> bool:
        """Whether its dates have a time of day."""
        return bool((read_stamps(self.cells).clock > 0).any())

    @cached_property
    def is_time_of_day(self) -> bool:
        def fits(cell: str) -> bool:
            return (":" in cell or self.named_time) and bool(fields_of(cell, dated=False))

        if not self.is_text:
            return self._is_compact_clock()
        return not words.is_named(self.name, words.OTHER_CLOCK) and _most(list(map(fits, self.cells[:_SAMPLE])))

    def _is_compact_clock(self) -> bool:
        """Numbers such as 95958, 95959, 100000 step evenly as times of day, and not as counts."""
        if not self.named_time or self.unit or not all(map(str.isdecimal, self.cells)) or not self.clock_digits:
            return False
        steps = np.diff(read_stamps([cell.zfill(self.clock_digits) for cell in self.cells], dated=False).clock) % DAY
        return len(set(steps.tolist())) < len(set(np.diff(self.numbers).tolist()))

    @cached_property
    def clock_digits(self) -> int:
        """4 or 6 if it holds times of day such as 0930 or 93000, else 0."""
        wholes = [cell.partition(".")[0] for cell in self.cells]
        lengths = sorted(map(len, wholes))
        if lengths[-1 - len(lengths) // 20] <= 2 or lengths[-1] > 6:  # one stray long cell does not make it a clock
            return 0
        digits = 4 if lengths[-1] <= 4 else 6
        return 0 if NO_TIME in read_stamps([whole.zfill(digits) for whole in wholes], dated=False).clock else digits

    @property
    def may_be_days(self) -> bool:
        """Whether the numbers would be 1970 to 2036, as the days since 1900 that spreadsheets count."""
        return not self.unit and bool(self.numbers) and all(25_569 <= value < 50_000 for value in self.numbers)

    @cached_property
    def is_epoch(self) -> bool:
        """Whether it is a time, as a number since 1970."""
        return (self._hinted or (self.index == 0 and self.rises)) and bool(self.numbers) and self.since_1970

    @property
    def since_1970(self) -> bool:
        return self.is_since(1e8 if self.named_time else 9e8)

    def is_since(self, since: float) -> bool:
        """Whether in some unit the numbers lie between then, in seconds, and now."""
        middle, now = float(np.median(self.numbers)), time.time() + 86_400
        return any(since <= middle / 1000**power <= now for power in range(4))

    @property
    def is_elapsed(self) -> bool:
        """Whether it is a time, as a number since the start. Some such names are more often a temperature."""
        if self.name in ("T", "DT", "dT", "Ts", "TS", "Data", "data", "temps"):
            return self.name in ("T", "temps") and self.index == 0 and self.unit is not None and self.rises
        if self.named_time or (self.index == 0 and self.rises and re.fullmatch("s|sec|seconds?|ms", self._caption)):
            return bool(self.numbers)
        if not words.is_named(self.name, words.MAYBE_TIME, words.ELAPSED) or not self.rises:
            return False
        steps = np.diff(self.numbers)
        return self.numbers[0] == 0 or bool(len(steps) >= 10 and np.mean(steps > 0) > 0.9)

    @property
    def may_be_own_time(self) -> bool:
        """Whether it rises, and one word of its name means time."""
        return bool(_TIME_WORD.search(self.full_name)) and self.rises


def _most(found: list[bool]) -> bool:
    return 2 * sum(found) > len(found)


def named_parts(columns: list[Candidate]) -> dict[str, Candidate]:
    """The columns that are named like a year, a month and so on, and hold such numbers."""
    parts: dict[str, Candidate] = {}
    for column in columns:
        for part, pattern in words.PARTS.items():
            if part not in parts and words.is_named(column.name, pattern) and _fits(column, part):
                parts[part] = column
                break
    if "second" not in parts and any(words.plain(column.name) == "max" for column in columns):
        parts = {part: column for part, column in parts.items() if words.plain(column.name) != "min"}
    if "day" in parts and "year" in parts and not any(words.is_named(c.name, words.PARTS["month"]) for c in columns):
        parts.setdefault("day of year", parts.pop("day"))
    return parts


def _fits(column: Candidate, part: str) -> bool:
    """Whether the cells fit the part. HR may also be a heart rate, and Min a minimum."""
    if part == "minute" and any(value % 1 for value in column.numbers):
        return False
    if part == "month" and column.is_text:
        return all(map(month_named, column.cells))
    most = {"year": 2261, "month": 12, "hour": 24, "minute": 59, "second": 61, "millisecond": 1000}.get(part, 366)
    return _most([0 <= value <= most for value in column.numbers]) or (part == "hour" and column.clock_digits > 0)

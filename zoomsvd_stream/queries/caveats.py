"""The `warnings` of a result: why an answer should not be trusted, and what to do about it.

To add a code, give it a message in `MESSAGES`. Then say which sensors it is about in `Overview.warnings`, if it holds
for any answer about a range, or else in the queries that it concerns. `reconstruct` and the listings have no overview.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TypeVar

from .notebook import Tabular

T = TypeVar("T")

# By code, in the order in which they are listed. Each names the cause, and then the cure.
MESSAGES = {
    "unmapped": "The stream's messages look like a form that needs flags. 'zoomsvd inspect' works them out.",
    "skipped": "The stream's messages held numbers that were not stored. 'zoomsvd inspect' says how to read them.",
    "unaligned": (
        "The readings of {sensors} mostly come in different rows, so correlations are too weak, and means count "
        "readings and not time. Give the stream an interval, as in --interval 1s: 'configure' does so from now on, and "
        "'backfill --rebuild' for its history too."
    ),
    "counter": (
        "The values of {sensors} only rise, but for resets, so they show little but the passing of time. Store such "
        "totals as rates with --counter PATTERN: 'configure' does so from now on, and 'backfill --rebuild' for the "
        "history too. Or leave out these sensors."
    ),
    "superseded": (
        "Many readings of {sensors} were replaced by a later one in the same interval, so faster changes are not in "
        "the rows. If those matter, set a shorter --interval with 'configure' or 'backfill --rebuild'."
    ),
    "outlier": (
        "A few wild readings of {sensors} hold most of the variance, so the answer is mostly about them. 'describe' "
        "shows the extremes. If they are faults, 'erase' them, and list a value such as 9999 under 'missing'; or leave "
        "out that sensor or that time."
    ),
    "blurred": (
        "Compression may have changed {sensors} by enough to alter a correlation, a component or an alarm here. Ask "
        "about a longer range or whole blocks, whose statistics are exact; or set a 'tolerance', or a smaller one, so "
        "that new rows are stored more finely."
    ),
}

NOTICES = ("unmapped", "skipped")  # the ingester words these, as only it knows which flags would help

_NAMED = 5  # a message names this many sensors, each by this many characters. `sensors` has them all, in full
_NAME_LENGTH = 60
_MOST_ADVICE = 8  # texts in one merged warning


@dataclass(frozen=True)
class Caveat:
    """One entry of `warnings`. Programs can rely on `code`; the wording of `message` may change."""

    code: str
    message: str
    sensors: list[str]


@dataclass(frozen=True, eq=False, repr=False)
class Warned(Tabular):
    """The base of every result that is not a list. An older worker's reply has no warnings."""

    warnings: list[Caveat] = field(default_factory=list, kw_only=True)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"warnings": [], **state})  # a result that the first release pickled has none

    def _codes(self) -> str:
        """For a repr, so that a person at a prompt sees that there are warnings."""
        return f"; warnings: {', '.join(warning.code for warning in self.warnings)}" if self.warnings else ""


class WarnedList(list[T], Tabular):
    """A result that is a list. In a reply, its warnings are beside `result`."""

    def __init__(self, items: Iterable[T] = (), warnings: Iterable[Caveat] = ()) -> None:
        super().__init__(items)
        self.warnings = list(warnings)


def caveats(**sensors_by_code: list[str]) -> list[Caveat]:
    """A warning for each code that has sensors.

    >>> [(warning.code, warning.sensors) for warning in caveats(outlier=["flow"], blurred=[])]
    [('outlier', ['flow'])]
    """
    if not any(sensors_by_code.values()):
        return []
    return [
        Caveat(code, message.format(sensors=_named(sensors)), sensors)
        for code, message in MESSAGES.items()
        if (sensors := sensors_by_code.get(code))
    ]


def noticed(code: str, advice: str, fields: Iterable[str]) -> Caveat:
    """The warning for one of a stream's notices."""
    return Caveat(code, advice, list(fields))


def merged(*lists: Iterable[Caveat]) -> list[Caveat]:
    """The warnings, with one entry for each code, so that an answer's size does not grow with its windows or parts."""
    sensors: dict[str, dict[str, None]] = {}
    advice: dict[str, list[str]] = {code: [] for code in NOTICES}
    for warnings in lists:
        for warning in warnings:
            sensors.setdefault(warning.code, {}).update(dict.fromkeys(warning.sensors))
            if warning.code in NOTICES and not any(warning.message in known for known in advice[warning.code]):
                advice[warning.code].append(warning.message)
    notices = [
        noticed(code, " ".join(texts[:_MOST_ADVICE]), sensors.pop(code)) for code, texts in advice.items() if texts
    ]
    return notices + caveats(**{code: list(names) for code, names in sensors.items()})


def _named(sensors: list[str]) -> str:
    names = ", ".join(name if len(name) <= _NAME_LENGTH else f"{name[:_NAME_LENGTH]}..." for name in sensors[:_NAMED])
    return names if len(sensors) <= _NAMED else f"{names} and {len(sensors) - _NAMED:,} more"

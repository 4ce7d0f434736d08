"""What a query is expected to cost, and how much a worker lets it spend."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from .errors import NotReadyError, RequestTimeoutError, TooLargeError


@dataclass(frozen=True)
class Cost:
    """An estimate, or a limit. `a + b` is one step after the other, and `a * n` is one step n times over."""

    work: float = 0  # seconds of one core
    memory: float = 0  # bytes held at once, besides the answer
    answer: float = 0  # bytes of the answer's arrays

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.work + other.work, max(self.memory, other.memory), self.answer + other.answer)

    def __mul__(self, times: float) -> "Cost":
        return Cost(self.work * times, self.memory, self.answer * times)

    def is_within(self, limit: "Cost") -> bool:
        return self.work <= limit.work and self.memory <= limit.memory and self.answer <= limit.answer


class OverBudgetError(TooLargeError):
    """A query needs at least `cost`, which is over `limit`. A worker may run it again with a larger budget."""

    def __init__(self, cost: Cost, limit: Cost) -> None:
        self.cost = cost
        if cost.answer > limit.answer:
            message = (
                f"the answer would take {cost.answer / 2**20:,.0f} MiB, and a reply may take "
                f"{limit.answer / 2**20:,.0f}: ask for a shorter range, fewer components or sensors, or no U"
            )
        elif cost.memory > limit.memory:
            message = (
                f"the query would take about {cost.memory / 2**20:,.0f} MiB of memory, and a worker allows "
                f"{limit.memory / 2**20:,.0f}: ask for a shorter range or fewer streams, or open the store itself"
            )
        else:
            message = (
                f"the query needs {cost.work:,.0f} s of work or more, and a worker allows {limit.work:,.0f}: ask for a "
                "shorter range, a longer window or step, or fewer sensors, or open the store itself, which has no limit"
            )
        super().__init__(message)


@dataclass
class Budget:
    """What one run of a query may spend. Make it on the thread that runs the query, whose CPU time is the work."""

    limit: Cost
    deadline: float = math.inf  # by `time.monotonic`: when the asker stops waiting
    is_cancelled: Callable[[], bool] = lambda: False
    cpu_clock: Callable[[], float] = time.thread_time
    _started: float = field(init=False)

    def __post_init__(self) -> None:
        self._started = self.cpu_clock()

    def admit(self, cost: Cost) -> None:
        """Refuse a step before it runs, if it does not fit in what is left."""
        self.check_wanted()
        total = Cost(self.cpu_clock() - self._started) + cost
        if not total.is_within(self.limit):
            raise OverBudgetError(total, self.limit)

    def check(self) -> None:
        """Raise if the query must stop. Every long loop calls this, since an estimate can be too low."""
        self.check_wanted()
        if (spent := self.cpu_clock() - self._started) > self.limit.work:
            raise OverBudgetError(Cost(spent), self.limit)

    def check_wanted(self) -> None:
        """Raise if nobody would get the answer."""
        if self.is_cancelled():
            raise NotReadyError("the query was cancelled, as its worker is stopping or handing over; ask again")
        if time.monotonic() >= self.deadline:
            raise RequestTimeoutError("the request's timeout ran out on the worker; raise it, or ask for less")


class _Unlimited(Budget):
    def check(self) -> None:
        """A walk checks at every node, and reading the clocks would be a tenth of its work."""


UNLIMITED: Budget = _Unlimited(Cost(math.inf, math.inf, math.inf), cpu_clock=lambda: 0.0)

"""How a query is declared, once, for Stream, Client, the worker and the command line."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Protocol, TypeAlias, TypeVar, get_args

from ..budget import UNLIMITED, Cost
from ..errors import BadRequestError, EmptyRangeError
from ..storage.transaction import Transaction
from .context import QueryContext

P = ParamSpec("P")
R = TypeVar("R")

Change: TypeAlias = Callable[[Transaction], R]
# Takes the source and, by name, the arguments that were given. They are unchecked, and may be of any type.
Estimate: TypeAlias = Callable[..., Cost]


@dataclass(frozen=True)
class Query:
    """A named question about one stream. `compute` checks the arguments' values itself."""

    name: str
    compute: Callable[..., Any]
    signature: inspect.Signature  # without the source
    result_type: Any
    cost: Estimate
    writes: bool = False  # then `compute` returns a Change, and the result is what that returns

    def run(self, source: QueryContext, arguments: Mapping[str, Any]) -> Any:
        """`compute`, unless the estimated cost is over the source's budget."""
        if source.budget is not UNLIMITED:
            with suppress(BadRequestError, EmptyRangeError):  # `compute` reports bad arguments, in its own order
                source.budget.admit(self.cost(source, **arguments))
        return self.compute(source, **arguments)

    def check_names(self, arguments: Mapping[str, Any]) -> None:
        """Refuse arguments that came from outside Python, if one is unknown or missing."""
        try:
            self.signature.bind(**arguments)
        except TypeError as error:
            takes = ", ".join(self.signature.parameters)
            raise BadRequestError(f"{self.name}: {error!s:.200}; it takes {takes}") from None


class Asker(Protocol):
    """Where a query's method sends it: to a store, or over Kafka."""

    def _ask(self, query: Query, arguments: dict[str, Any]) -> Any: ...


QUERIES: dict[str, Query] = {}


def query(cost: Estimate) -> Callable[[Callable[Concatenate[QueryContext, P], R]], Callable[Concatenate[Asker, P], R]]:
    """A decorator that registers a query, and returns it as a method for `StreamQueries`."""
    return lambda compute: _method(declare(compute, cost))


def writing_query(
    cost: Estimate,
) -> Callable[[Callable[Concatenate[QueryContext, P], Change[R]]], Callable[Concatenate[Asker, P], R]]:
    """The same for a query that saves something. It does the slow part on a snapshot, holding up no writer."""

    def register(prepare: Callable[..., Any]) -> Callable[..., Any]:
        declared = declare(prepare, cost)
        return _method(replace(declared, result_type=get_args(declared.result_type)[-1], writes=True))

    return register


def listing_query(
    cost: Estimate, finish: Callable[[Any, Asker, dict[str, Any]], R]
) -> Callable[[Callable[Concatenate[QueryContext, P], Any]], Callable[Concatenate[Asker, P], R]]:
    """The same for a query that gives a plain list. Python callers get `finish(list, stream, arguments)`."""
    return lambda compute: _method(declare(compute, cost), finish)


def declare(compute: Callable[..., Any], cost: Estimate, n_supplied: int = 1) -> Query:
    """The first `n_supplied` parameters of `compute` are not the asker's arguments."""
    full = inspect.signature(compute)
    signature = full.replace(parameters=list(full.parameters.values())[n_supplied:])
    return Query(compute.__name__, compute, signature, full.return_annotation, cost)


def _method(declared: Query, finish: Callable[..., Any] = lambda result, *_: result) -> Callable[..., Any]:
    QUERIES[declared.name] = declared

    @wraps(declared.compute)
    def method(self: Asker, /, *args: Any, **kwargs: Any) -> Any:
        arguments = declared.signature.bind(*args, **kwargs).arguments
        return finish(self._ask(declared, arguments), self, arguments)

    return method

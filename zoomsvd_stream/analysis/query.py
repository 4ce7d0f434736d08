"""How a query is declared, once, for Stream, Client, the worker and the command line."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Protocol, TypeAlias, TypeVar, get_args

from ..errors import BadRequestError
from ..storage.records import Transaction
from .source import Source

P = ParamSpec("P")
R = TypeVar("R")

Change: TypeAlias = Callable[[Transaction], R]


@dataclass(frozen=True)
class Query:
    """A named question about one stream. `compute` checks the arguments' values itself."""

    name: str
    compute: Callable[..., Any]
    signature: inspect.Signature  # without the source
    result_type: Any
    writes: bool = False  # then `compute` returns a Change, and the result is what that returns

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


def query(compute: Callable[Concatenate[Source, P], R]) -> Callable[Concatenate[Asker, P], R]:
    """Register `compute`, and return it as a method for `StreamQueries`."""
    return _method(declare(compute))


def writing_query(prepare: Callable[Concatenate[Source, P], Change[R]]) -> Callable[Concatenate[Asker, P], R]:
    """The same for a query that saves something. `prepare` does the slow part on a snapshot, holding up no writer."""
    declared = declare(prepare)
    return _method(replace(declared, result_type=get_args(declared.result_type)[-1], writes=True))


def listing_query(
    finish: Callable[[Any, Asker, dict[str, Any]], R],
) -> Callable[[Callable[Concatenate[Source, P], Any]], Callable[Concatenate[Asker, P], R]]:
    """The same for a query that gives a plain list. Python callers get `finish(list, stream, arguments)`."""
    return lambda compute: _method(declare(compute), finish)


def declare(compute: Callable[..., Any]) -> Query:
    full = inspect.signature(compute)
    signature = full.replace(parameters=list(full.parameters.values())[1:])
    return Query(compute.__name__, compute, signature, full.return_annotation)


def _method(declared: Query, finish: Callable[..., Any] = lambda result, *_: result) -> Callable[..., Any]:
    QUERIES[declared.name] = declared

    @wraps(declared.compute)
    def method(self: Asker, /, *args: Any, **kwargs: Any) -> Any:
        arguments = declared.signature.bind(*args, **kwargs).arguments
        return finish(self._ask(declared, arguments), self, arguments)

    return method

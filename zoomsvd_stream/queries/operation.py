"""How an operation is declared, once, for Store, Client, the worker and the cluster.

An operation is anything that can be asked by name. Most are queries about one stream: a function, declared with
`query`. `protocol/operations.py` lists them all.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property, wraps
from typing import Any, Concatenate, ParamSpec, Protocol, TypeAlias, TypeVar, cast, get_args

from ..budget import UNLIMITED, Budget, Cost
from ..errors import BadRequestError, EmptyRangeError
from ..storage.transaction import Transaction
from .context import QueryContext
from .misfits import with_notices

P = ParamSpec("P")
R = TypeVar("R")
R_co = TypeVar("R_co", covariant=True)

Arguments: TypeAlias = Mapping[str, Any]
Change: TypeAlias = Callable[[Transaction], R]
# Takes the operation's subject, and all its arguments by name, with their defaults filled in. The arguments have not
# been checked yet, and may be of any type.
Estimate: TypeAlias = Callable[..., Cost]


class Scope(Enum):
    """What an operation is about. That decides where it runs, and what `compute` takes before the arguments."""

    STREAM = auto()  # a QueryContext, which holds the budget. The request's entry `stream` says of which stream.
    STREAMS = auto()  # a function that runs an operation on each of several streams, and the budget
    STORE = auto()  # a snapshot of a store, and the budget
    PARTITION = auto()  # the Database of a cluster's partition. No budget: a write that has begun must end.


_SCOPES_WITH_BUDGET = (Scope.STREAMS, Scope.STORE)


@dataclass(frozen=True)
class Operation:
    """Something that can be asked by name. `compute` checks the values of its arguments itself."""

    name: str
    scope: Scope
    compute: Callable[..., Any]
    signature: inspect.Signature  # of the caller's arguments only
    result_type: Any  # what a Client rebuilds from the reply
    cost: Estimate | None = None  # not called without a limited budget, so never for a Store
    # For a stream's query that saves something: `compute` returns a Change, and the result is what that returns.
    writes: bool = False
    # For a store's operation: makes a cluster's result from those of its partitions. A stream's query needs none,
    # because the cluster joins the stream's parts first, and the query sees one stream.
    combine: Callable[[list[Any]], Any] = list

    @cached_property
    def _defaults(self) -> dict[str, Any]:
        parameters = self.signature.parameters.values()
        return {each.name: each.default for each in parameters if each.default is not each.empty}

    @cached_property
    def required(self) -> set[str]:
        """The names of the arguments that have no default."""
        return self.signature.parameters.keys() - self._defaults

    def check_names(self, arguments: Arguments) -> None:
        """Raise TypeError, in Python's own words, if an argument is unknown or missing."""
        if not self.required <= arguments.keys() <= self.signature.parameters.keys():
            self.signature.bind(**arguments)  # which is too slow to ask every time

    def run(self, subject: Any, arguments: Arguments, budget: Budget) -> Any:
        """Call `compute`, unless the estimated cost is over the budget. For `subject`, see Scope."""
        if budget is not UNLIMITED and self.cost is not None:
            self.check_names(arguments)
            with suppress(BadRequestError, EmptyRangeError):  # `compute` reports bad arguments, in its own order
                budget.admit(self.cost(subject, **{**self._defaults, **arguments}))
        if self.scope in _SCOPES_WITH_BUDGET:
            return self.compute(subject, budget, **arguments)
        result = self.compute(subject, **arguments)
        return with_notices(result, subject.definition) if self.scope is Scope.STREAM else result


def declare(scope: Scope, compute: Callable[..., Any], cost: Estimate | None = None, **fields: Any) -> Operation:
    """An operation with the arguments and the result type of `compute`, and its name without a leading underscore."""
    full = inspect.signature(compute, eval_str=True)  # a Client needs the result's class, even if it is in quotes
    n_supplied = 2 if scope in _SCOPES_WITH_BUDGET else 1
    signature = full.replace(parameters=list(full.parameters.values())[n_supplied:])
    return Operation(compute.__name__.lstrip("_"), scope, compute, signature, full.return_annotation, cost, **fields)


class Asker(Protocol):
    """A stream that has queries as its methods, wherever it lives."""

    def _ask(self, operation: Operation, arguments: Arguments) -> Any: ...


class QueryMethod(Protocol[P, R_co]):
    """A plain function, as editors and mypy see it once `StreamQueries` has imported it: a method of a stream."""

    operation: Operation

    def __get__(self, stream: Asker | None, owner: type, /) -> Callable[P, R_co]: ...


def query(compute: Callable[Concatenate[QueryContext, P], R], cost: Estimate) -> QueryMethod[P, R]:
    """Declare a query about one stream, as in `pca = query(_pca, _cost)`.

    A Client rebuilds the result by the return annotation of `compute`. For the arguments of `cost`, see Estimate.

    Call it as a function. Used as a decorator, it would hide the signature from mypy in `StreamQueries`.
    """
    return _method(declare(Scope.STREAM, compute, cost))


def writing_query(prepare: Callable[Concatenate[QueryContext, P], Change[R]], cost: Estimate) -> QueryMethod[P, R]:
    """The same for a query that saves a baseline or a watch, under its argument `name`.

    `prepare` does the slow part on a snapshot, where it holds up no writer, and returns the change to make.
    """
    operation = declare(Scope.STREAM, prepare, cost, writes=True)
    return _method(replace(operation, result_type=get_args(operation.result_type)[-1]))


def listing_query(
    compute: Callable[Concatenate[QueryContext, P], Any],
    cost: Estimate,
    finish: Callable[[Any, Asker, dict[str, Any]], R],
) -> QueryMethod[P, R]:
    """The same for a query that gives a plain list. Python callers get `finish(list, stream, arguments)`."""
    return _method(declare(Scope.STREAM, compute, cost), finish)


def _method(operation: Operation, finish: Callable[..., Any] | None = None) -> QueryMethod[P, R]:
    """The stream's method for an operation. It passes on only the arguments that the caller gave."""
    positional = [name for name, each in operation.signature.parameters.items() if each.kind is not each.KEYWORD_ONLY]

    @wraps(operation.compute)
    def method(self: Asker, /, *args: Any, **kwargs: Any) -> Any:
        arguments = dict(zip(positional, args, strict=False))
        if len(args) > len(positional) or not arguments.keys().isdisjoint(kwargs):
            operation.signature.bind(*args, **kwargs)  # raises TypeError
        arguments.update(kwargs)
        operation.check_names(arguments)
        if finish is None:
            return self._ask(operation, arguments)
        # The result keeps the arguments for its plot, and an iterator can be read only once.
        arguments = {name: list(value) if isinstance(value, Iterator) else value for name, value in arguments.items()}
        return finish(self._ask(operation, arguments), self, arguments)

    method.__name__ = method.__qualname__ = operation.name
    # help() should show `self`, and not the QueryContext that `compute` takes.
    parameters = [
        inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD),
        *operation.signature.parameters.values(),
    ]
    vars(method).update(operation=operation, __signature__=operation.signature.replace(parameters=parameters))
    return cast(QueryMethod[P, R], method)

"""How a query is declared, once, for Stream, Client, the worker and the command line."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import wraps
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

from ..errors import BadRequestError
from .source import Source

P = ParamSpec("P")
R = TypeVar("R")


@dataclass(frozen=True)
class Query:
    """A named question about one stream. `compute` checks the arguments' values itself."""

    name: str
    compute: Callable[..., Any]
    signature: inspect.Signature  # without the source
    result_type: Any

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
    full = inspect.signature(compute)
    signature = full.replace(parameters=list(full.parameters.values())[1:])
    declared = QUERIES[compute.__name__] = Query(compute.__name__, compute, signature, full.return_annotation)

    @wraps(compute)
    def method(self: Asker, /, *args: P.args, **kwargs: P.kwargs) -> R:
        result: R = self._ask(declared, signature.bind(*args, **kwargs).arguments)
        return result

    return method

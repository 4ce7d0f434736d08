"""A backend runs operations where the streams live: in a local store here, or over Kafka in `kafka/client.py`.

A cluster has backends of its own, in `consumers/cluster/routing/`.
"""

from collections.abc import Iterator
from typing import Any, Protocol

from ..blas_threads import OneBlasThread
from ..budget import UNLIMITED, Budget
from ..queries.context import QueryContext
from ..queries.listing import catalog_cost
from ..queries.operation import Arguments, Operation, Scope
from ..storage import catalog
from ..storage.database import Transactional
from ..times import anchor_times


class Backend(Protocol):
    def run(self, operation: Operation, arguments: Arguments, budget: Budget = UNLIMITED) -> Any:
        """The operation's result. `arguments` are a request's entries without `op`, so `stream` is among them."""


class LocalBackend:
    """Runs operations on one store, in the calling thread."""

    def __init__(self, database: Transactional) -> None:
        self._database = database

    def run(self, operation: Operation, arguments: Arguments, budget: Budget = UNLIMITED) -> Any:
        with OneBlasThread():
            return self._run(operation, anchor_times(arguments), budget)

    def _run(self, operation: Operation, arguments: dict[str, Any], budget: Budget) -> Any:
        match operation.scope:
            case Scope.STREAM:
                return self._run_on_stream(operation, arguments, budget)
            case Scope.STREAMS:
                return operation.run(self._for_each, arguments, budget)
            case Scope.STORE:
                with self._database.read() as snapshot:
                    return operation.run(snapshot, arguments, budget)
            case Scope.PARTITION:
                return operation.run(self._database, arguments, budget)

    def _run_on_stream(self, operation: Operation, arguments: dict[str, Any], budget: Budget) -> Any:
        """Compute on one snapshot. A query that writes returns its change, which is then made in a transaction."""
        name = arguments.pop("stream")
        with self._database.read() as snapshot:
            if (definition := catalog.find(snapshot, name)) is None:
                budget.admit(catalog_cost(snapshot))  # the error suggests a name, from among all the streams
                definition = catalog.require(snapshot, name)
            outcome = operation.run(QueryContext(snapshot, definition, budget), arguments, budget)
        return self._database.write(outcome) if operation.writes else outcome

    def _for_each(self, operation: Operation, streams: list[str], given: Arguments, budget: Budget) -> Iterator[Any]:
        return (self.run(operation, {"stream": stream, **given}, budget) for stream in streams)

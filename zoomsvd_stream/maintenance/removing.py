"""Pruning and dropping streams, in the same way in one store and in the stores of a cluster's partitions."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Protocol, TypeVar

from ..budget import UNLIMITED
from ..errors import BadRequestError, CorruptStoreError, UnknownStreamError
from ..monitoring import watching
from ..patterns import matches
from ..queries import listing
from ..queries.context import QueryContext
from ..queries.listing import StreamInfo
from ..settings import is_number
from ..storage import catalog
from ..storage.catalog import Definition, State
from ..storage.database import Transactional
from ..storage.erasures import keep_erasures
from ..storage.transaction import Transaction
from ..times import TimeLike
from . import pruning
from .pruning import Pruned

T = TypeVar("T")

# A batch is one transaction in each store. It must fit in a request, and must not hold up the ingester for long.
_BATCH_STREAMS = 2000
_BATCH_NAME_BYTES = 2**19
_BATCH_ROWS = 10**6


class Held(NamedTuple):
    """What one store holds of a stream."""

    name: str
    number: int
    clock: str | None
    n_rows: int
    interval: int | None = None


def find_streams(database: Transactional, names: list[str], pattern: str) -> list[Held]:
    """Those of the named streams that the store has, or without names all that match the pattern."""
    with database.read() as snapshot:
        if names:
            found = [definition for name in names if (definition := catalog.find(snapshot, name))]
        else:
            found = [definition for definition in catalog.definitions(snapshot) if matches(pattern, definition.name)]
        return [
            Held(each.name, each.number, each.clock, State.load(snapshot, each).n_rows, each.settings.interval)
            for each in found
        ]


def prune_streams(database: Transactional, names: list[str], before: TimeLike, dry_run: bool) -> list[Pruned]:
    """Each stream reads `before` by its own clock and time unit."""

    def prune(transaction: Transaction) -> list[Pruned]:
        contexts = (QueryContext(transaction, catalog.require(transaction, name)) for name in names)
        return [pruning.prune(transaction, each.definition.name, each.moment("before", before)) for each in contexts]

    if not dry_run:
        return database.write(prune)
    with database.read() as snapshot:
        return prune(pruning.DryRun(snapshot))


def drop_streams(database: Transactional, numbers: dict[str, int]) -> None:
    """Delete the streams that have these names and numbers, and end their open alerts.

    A stream that is created later under the same name has another number, so a late or repeated call spares it.
    """

    def drop(transaction: Transaction) -> None:
        for name, number in numbers.items():
            definition = catalog.find(transaction, name)
            if definition is not None and definition.number == number:
                with suppress(CorruptStoreError):  # dropping a stream is also the way to be rid of a damaged watch
                    for watch in watching.watches(transaction, definition):
                        watching.stop(transaction, definition, watch.name)
                with suppress(CorruptStoreError):
                    keep_erasures(transaction, definition)
                catalog.drop(transaction, name)

    database.write(drop)


class Stores(Protocol):
    """Numbered stores: a single one, or one for each partition of a cluster."""

    def locate(self, names: list[str]) -> dict[int, list[str]]:
        """The names that each store holds; an unknown name is refused. Without names, every store and no names."""

    def run(self, store: int, operation: Callable[..., T], **arguments: Any) -> T:
        """Call a function that takes a store, such as `prune_streams`, where that store is."""

    def streams(self, names: list[str]) -> list[StreamInfo]:
        """The named streams as the query `streams` lists them. Only the stores that hold them are asked."""


class SingleStore:
    def __init__(self, database: Transactional) -> None:
        self.database = database

    def locate(self, names: list[str]) -> dict[int, list[str]]:
        with self.database.read() as snapshot:
            return {0: [catalog.require(snapshot, name).name for name in names]}

    def run(self, store: int, operation: Callable[..., T], **arguments: Any) -> T:
        return operation(self.database, **arguments)

    def streams(self, names: list[str]) -> list[StreamInfo]:
        wanted = set(names)
        with self.database.read() as snapshot:
            return [info for info in listing.streams(snapshot, UNLIMITED) if info.name in wanted]


def share_rows(parts: Collection[Definition]) -> bool:
    """Whether a stream's parts have different sensors of the same rows, so that their counts must not be added."""
    return len(parts) > 1 and all(part.settings.interval for part in parts)


class Target(NamedTuple):
    """A stream that is to be pruned or dropped."""

    name: str
    parts: dict[int, Held]  # by store

    @property
    def n_stored_rows(self) -> int:
        """A row counts once for each store that has a part of it."""
        return sum(part.n_rows for part in self.parts.values())

    @property
    def shares_rows(self) -> bool:
        """As in `share_rows`."""
        return len(self.parts) > 1 and all(part.interval for part in self.parts.values())

    @property
    def clocks(self) -> set[str | None]:
        return {part.clock for part in self.parts.values()}


def select(stores: Stores, names: Sequence[str], pattern: str = "*") -> list[Target]:
    """The named streams in that order, or without names all that match the pattern, sorted. Changes nothing."""
    distinct = list(dict.fromkeys(names))
    parts: defaultdict[str, dict[int, Held]] = defaultdict(dict)
    for store, own_names in stores.locate(distinct).items():
        for held in stores.run(store, find_streams, names=own_names, pattern=pattern):
            parts[held.name][store] = held
    if missing := set(distinct) - parts.keys():
        raise UnknownStreamError(f"there is no stream {min(missing)!r:.200}")
    return [Target(name, parts[name]) for name in distinct or sorted(parts)]


def count_rows(stores: Stores, targets: Sequence[Target]) -> dict[str, int]:
    """Each stream's number of rows, as `streams` gives it."""
    counts = {target.name: target.n_stored_rows for target in targets}
    if joined := [target.name for target in targets if target.shares_rows]:
        counts |= {info.name: info.n_rows for info in stores.streams(joined)}
    return counts


def refuse_mixed_clocks(targets: Iterable[Target], before: TimeLike) -> None:
    """A time in seconds, taken for a row number, would prune every row."""
    if is_number(before) and {"row", "time"} <= {clock for target in targets for clock in target.clocks}:
        raise BadRequestError(
            f"{before} would be a time in some streams and a row number in others; give an ISO 8601 time, or name "
            "streams of one kind"
        )


def prune(stores: Stores, targets: Iterable[Target], before: TimeLike, dry_run: bool) -> Iterator[tuple[str, Pruned]]:
    """Prune batch by batch, and yield each stream's name and outcome once its batch is committed."""
    for batch in _batches(targets):
        outcomes: defaultdict[str, list[Pruned]] = defaultdict(list)
        for store, numbers in _by_store(batch).items():
            pruned = stores.run(store, prune_streams, names=list(numbers), before=before, dry_run=dry_run)
            for name, outcome in zip(numbers, pruned, strict=True):
                outcomes[name].append(outcome)
        for target in batch:
            rows, sizes = zip(*outcomes[target.name], strict=True)
            # Only the number of pruned rows is kept, so shared ones count by the store that had most, as in `streams`.
            yield target.name, Pruned(max(rows) if target.shares_rows else sum(rows), sum(sizes))


def drop(stores: Stores, targets: Iterable[Target], on_progress: Callable[[int], None]) -> None:
    """Drop batch by batch. `on_progress` gets the number of streams that are gone."""
    done = 0
    for batch in _batches(targets):
        for store, numbers in _by_store(batch).items():
            stores.run(store, drop_streams, numbers=numbers)
        done += len(batch)
        on_progress(done)


def _batches(targets: Iterable[Target]) -> Iterator[list[Target]]:
    batch: list[Target] = []
    filled = 0.0
    for target in targets:
        name_bytes = len(target.name.encode())
        share = max(1 / _BATCH_STREAMS, name_bytes / _BATCH_NAME_BYTES, target.n_stored_rows / _BATCH_ROWS)
        if batch and filled + share > 1:
            yield batch
            batch, filled = [], 0.0
        batch.append(target)
        filled += share
    if batch:
        yield batch


def _by_store(batch: list[Target]) -> dict[int, dict[str, int]]:
    """The names and numbers of the batch's streams in each store."""
    numbers: defaultdict[int, dict[str, int]] = defaultdict(dict)
    for target in batch:
        for store, held in target.parts.items():
            numbers[store][target.name] = held.number
    return numbers

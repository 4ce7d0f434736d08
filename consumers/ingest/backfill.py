"""Backfill: an ingester that reads between two bounds, and then ends."""

from collections.abc import Callable, Sequence
from os import PathLike
from threading import Event
from typing import Any

from ...errors import BadRequestError
from ...kafka.connection import Connection
from ...storage.regridding import settle
from ...store import Store
from .apply import Totals
from .ingester import open_ingester
from .reader import Selection

__all__ = ["Totals", "run_backfill"]


def run_backfill(
    connection: Connection,
    topics: Sequence[str],
    store_path: str | PathLike[str],
    stop: Event,
    *,
    since: int | None = None,
    until: int | None = None,
    on_progress: Callable[[int, int], None] | None = None,
    **options: Any,
) -> Totals:
    """Reads what the store lacks of [since, until), which are Kafka timestamps in nanoseconds, or of all that is there.

    `on_progress` is given the offsets passed so far, and those to pass in all. `stop` ends it early. The options are
    those of `Ingester`.
    """
    if since is not None and until is not None and until <= since:
        raise BadRequestError("until must be later than since")
    wanted = Selection(topics, since=since, until=until, bounded=True)
    with open_ingester(connection, wanted, store_path, stop, **options) as ingester:
        if ingester is None:
            return Totals()
        while not (ingester.reader.finished or stop.is_set()):
            ingester.step()
            if on_progress is not None:
                on_progress(*ingester.reader.offsets_passed)
    if not stop.is_set():
        with Store(store_path) as store:
            settle(store._database)
    return ingester.totals

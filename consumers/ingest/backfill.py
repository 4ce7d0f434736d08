"""Backfill: an ingester that reads between two bounds, and then ends."""

from collections.abc import Callable, Sequence
from os import PathLike
from threading import Event

from ...errors import BadRequestError
from ...kafka.connection import Connection
from .apply import Totals
from .formats import DEFAULT_MAPPING, MessageMapping
from .ingester import open_ingester

__all__ = ["Totals", "run_backfill"]


def run_backfill(
    connection: Connection,
    topics: Sequence[str],
    store_path: str | PathLike[str],
    stop: Event,
    *,
    mapping: MessageMapping = DEFAULT_MAPPING,
    since: int | None = None,
    until: int | None = None,
    on_progress: Callable[[int, int], None] | None = None,
) -> Totals:
    """Reads what the store lacks of [since, until), which are Kafka timestamps in nanoseconds, or of all that is there.

    `on_progress` is given the offsets passed so far, and those to pass in all. `stop` ends it early.
    """
    if since is not None and until is not None and until <= since:
        raise BadRequestError("until must be later than since")
    options = {"mapping": mapping, "since": since, "until": until}
    with open_ingester(connection, topics, store_path, stop, bounded=True, **options) as ingester:
        if ingester is None:
            return Totals()
        while not (ingester.feed.finished or stop.is_set()):
            ingester.step()
            if on_progress is not None:
                on_progress(*ingester.feed.extent)
        return ingester.totals

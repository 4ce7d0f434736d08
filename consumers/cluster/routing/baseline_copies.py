"""Keeping a stream's baselines, renames and settings the same on all of its partitions. Each watches its own rows."""

import base64
import time
from typing import NamedTuple

from ....errors import BadRequestError
from ....maintenance import amending
from ....monitoring import watching
from ....monitoring.baseline import load_all
from ....monitoring.episodes import Rules
from ....queries.operation import Scope, declare
from ....settings import whole_number
from ....storage import catalog, monitors
from ....storage.catalog import Definition, State
from ....storage.database import Transactional
from ....storage.stream_notices import noted
from ....storage.transaction import Snapshot, Transaction
from .aligned import unwatchable


class BaselineCopy(NamedTuple):
    """A baseline as it travels between nodes."""

    name: str
    record: str | None  # in base64, as a request carries only text; None for a baseline that was dropped
    is_watching: bool
    rules: list[int | None] | None = None  # the watch's `Rules`


def copy_of(snapshot: Snapshot, definition: Definition, name: str) -> BaselineCopy:
    record, watch = monitors.find_baseline(snapshot, definition, name), watching.find(snapshot, definition, name)
    text = None if record is None else base64.b64encode(record).decode()
    return BaselineCopy(name, text, watch is not None, list(watch.rules) if watch and any(watch.rules) else None)


def baselines(database: Transactional, stream: str) -> list[BaselineCopy] | None:
    """The partition's baselines of a stream, or None if it does not have the stream."""
    with database.read() as snapshot:
        if (definition := catalog.find(snapshot, stream)) is None:
            return None
        return [copy_of(snapshot, definition, baseline.name) for baseline in load_all(snapshot, definition)]


def install(
    database: Transactional,
    stream: str,
    name: str,
    record: str | None,
    is_watching: bool,
    rules: list[int | None] | None = None,
    is_unwatchable: bool = False,
) -> None:
    """Make the partition's baseline `name`, and its watch, match a BaselineCopy that has these fields.

    `is_unwatchable` says that the watch ends though nobody asked for that. Every answer then warns of it.
    """
    try:
        stored = None if record is None else base64.b64decode(record, validate=True)
    except ValueError:
        raise BadRequestError(f"install: record must be in base64, not {record!r:.60}") from None
    if not isinstance(rules, list | None) or len(rules or ()) > len(Rules._fields):
        raise BadRequestError(f"install: rules must be a list of up to four lengths, not {rules!r:.60}")
    lengths = [None if length is None else whole_number("install: a rule", length, 1) for length in rules or ()]

    def write(transaction: Transaction) -> None:
        definition = catalog.require(transaction, stream)
        if is_unwatchable:
            definition = noted(definition, "unmapped", (), f"A watch was stopped, as {unwatchable(stream)}.")
            definition.save(transaction)
        if not is_watching:
            watching.stop(transaction, definition, name)
        if stored is None:
            monitors.delete_baseline(transaction, definition, name)
            return
        monitors.save_baseline(transaction, definition, name, stored)
        if is_watching:
            watching.refitted(transaction, definition, name)
            last_time = State.load(transaction, definition).last_time
            watching.start(transaction, definition, name, time.time_ns(), last_time, Rules(*lengths))

    database.write(write)


BASELINES = declare(Scope.PARTITION, baselines)
INSTALL = declare(Scope.PARTITION, install)
DEFINITION = declare(Scope.PARTITION, amending.read_definition)
FOLLOW = declare(Scope.PARTITION, amending.follow_definition)

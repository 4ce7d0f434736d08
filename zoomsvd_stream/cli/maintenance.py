"""Commands that look after a store: verify, backup, prune and drop. All may run while it is in use."""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ..errors import BadRequestError, CorruptStoreError
from . import options
from .terminal import counted, printable, progress, say

if TYPE_CHECKING:
    from ..storage.database import Database
    from ..storage.verifying import Report


@contextmanager
def _existing(store_path: Path) -> Iterator["Database"]:
    """Opened for writing, but never created."""
    from ..storage.database import Database

    with closing(Database(store_path, readonly=True)), closing(Database(store_path)) as database:
        yield database


def _verified(store_path: Path) -> "Report":
    from ..storage import verifying

    with progress("Verifying") as advance:
        return verifying.verify(store_path, advance)


@click.command()
@options.store()
@options.as_json
def verify(store_path: Path, as_json: bool) -> None:
    """Check the whole store for damage.

    The exit status is 1 if there is any.

    \b
    Example:
      zoomsvd verify --store plant.zsvd
    """
    from .render import show_json

    report = _verified(store_path)
    if as_json:
        show_json(report)
    elif not report.problems:
        streams, rows = counted(report.n_streams, "stream"), counted(report.n_rows, "row")
        say(f"The store is sound: {streams}, {rows}, {counted(report.n_records, 'record')}.")
    else:
        for problem in report.problems:
            say(problem)
    if report.problems:
        raise CorruptStoreError("the store is damaged; restore a backup, and an ingester adds what Kafka still has")


@click.command()
@click.argument("target", type=Path)
@options.store()
def backup(target: Path, store_path: Path) -> None:
    """Verify the store, and copy it, compacted, to a new folder.

    The copy is a store itself, as of one moment and with its Kafka offsets.

    \b
    Example:
      zoomsvd backup backups/plant-2026-03-01.zsvd --store plant.zsvd
    """
    from rich.filesize import decimal

    from ..storage.backup import back_up
    from ..storage.database import Database

    if problems := _verified(store_path).problems:  # or a damaged copy could take the place of the last good one
        raise CorruptStoreError(
            f"nothing was copied, since {problems[0]}; see `zoomsvd verify`, and keep older backups"
        )
    with closing(Database(store_path, readonly=True)) as database:
        with progress("Copying", database.size_bytes(), "bytes") as advance:
            size = back_up(database, target, advance)
        say(f"Backed up {store_path} ({decimal(database.size_bytes())}) to {target} ({decimal(size)}).")


@click.command()
@click.argument("streams", nargs=-1, metavar="[STREAM]...", type=options.name)
@click.option(
    "--before",
    metavar="TIME",
    type=options.time_value,
    required=True,
    help="Prune blocks that end before this: ISO 8601, now-90d, or a number as in the rows.",
)
@options.store()
def prune(streams: tuple[str, ...], before: float | str, store_path: Path) -> None:
    """Drop old rows' factors, and keep their summaries.

    pca still answers for those rows, widened to whole blocks; U and the rows themselves are gone for good. Without a
    STREAM, all are pruned.

    \b
    Example:
      zoomsvd prune --before now-365d --store plant.zsvd
    """
    from functools import partial

    from rich.filesize import decimal

    from ..analysis.source import cut_offs
    from ..storage import pruning

    with _existing(store_path) as database:
        with database.read() as snapshot:
            moments = cut_offs(snapshot, streams, before)
        freed = 0
        for name, moment in moments.items():
            if moment is None:
                say(f"{name}: left alone, as it counts rows; name it and give a row number.")
                continue
            pruned = database.write(partial(pruning.prune, name=name, before=moment))
            freed += pruned.n_bytes
            say(f"{name}: pruned {counted(pruned.n_rows, 'row')}.")
    say(f"{decimal(freed)} are free for new rows. The file does not shrink; a backup does.")


@click.command()
@click.argument("stream", type=options.name)
@options.store()
@click.option("-y", "--yes", is_flag=True, help="Do not ask first.")
def drop(stream: str, store_path: Path, yes: bool) -> None:
    """Delete a stream and its baselines, for good.

    Its messages in Kafka still count as read. A new one creates the stream again.

    \b
    Example:
      zoomsvd drop pump-1 --store plant.zsvd
    """
    from ..storage import catalog

    with _existing(store_path) as database:
        with database.read() as snapshot:
            rows = counted(catalog.State.load(snapshot, catalog.require(snapshot, stream)).n_rows, "row")
        if not yes:
            confirm(f"Delete {stream} and its {rows} for good?")
        database.write(lambda transaction: catalog.drop(transaction, stream))
    say(f"Dropped {stream} and its {rows}.")


def confirm(question: str) -> None:
    try:
        if click.confirm(printable(question), err=True):
            return
    except click.Abort:
        if sys.stdin.isatty():
            raise
        click.echo(err=True)
    raise BadRequestError("nothing was dropped; answer y, or give --yes")


COMMANDS = [verify, backup, prune, drop]

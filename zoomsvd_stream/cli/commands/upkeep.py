"""Commands that look after a store: verify, backup, prune and drop. All may run while it is in use."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ...errors import CorruptStoreError
from .. import options, removal
from ..output.terminal import counted, progress, say

if TYPE_CHECKING:
    from ...maintenance.removing import Stores
    from ...maintenance.verifying import Verification


@contextmanager
def _existing(store_path: Path, readonly: bool) -> Iterator["Stores"]:
    """The store, which is never created: a mistyped folder is refused."""
    from ...maintenance.removing import SingleStore
    from ...storage.database import Database

    with closing(Database(store_path, readonly=True)), closing(Database(store_path, readonly)) as database:
        yield SingleStore(database)


def _verified(store_path: Path) -> "Verification":
    from ...maintenance import verifying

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
    from ..output.render import show_json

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

    from ...maintenance.backup import back_up
    from ...storage.database import Database

    if problems := _verified(store_path).problems:  # or a damaged copy could take the place of the last good one
        raise CorruptStoreError(
            f"nothing was copied, since {problems[0]}; see `zoomsvd verify`, and keep older backups"
        )
    with closing(Database(store_path, readonly=True)) as database:
        with progress("Copying", database.size_bytes(), "bytes") as advance:
            size = back_up(database, target, advance)
        say(f"Backed up {store_path} ({decimal(database.size_bytes())}) to {target} ({decimal(size)}).")


@click.command()
@removal.prune_options
@options.store()
def prune(order: removal.Prune, store_path: Path) -> None:
    """Drop old rows' factors, and keep their summaries.

    pca still answers for those rows, widened to whole blocks; U and the rows themselves are gone for good. Without a
    STREAM, all are pruned. On a terminal it asks first.

    \b
    Example:
      zoomsvd prune --before now-365d --store plant.zsvd --dry-run
    """
    with _existing(store_path, readonly=order.dry_run) as stores:
        order.run(stores, ". The file does not shrink; a backup does.")


@click.command()
@removal.drop_options
@options.store()
def drop(order: removal.Drop, store_path: Path) -> None:
    """Delete streams and their baselines, for good.

    Their messages in Kafka still count as read. A new message creates its stream again.

    \b
    Example:
      zoomsvd drop pump-1 --store plant.zsvd
      zoomsvd drop --match 'test-*' --store plant.zsvd --dry-run
    """
    with _existing(store_path, readonly=order.dry_run) as stores:
        order.run(stores)


COMMANDS = [verify, backup, prune, drop]

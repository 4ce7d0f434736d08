"""Commands that protect a store: verify and backup. Both may run while it is in use."""

from contextlib import closing
from pathlib import Path

import click
from rich.filesize import decimal

from ...errors import CorruptStoreError
from .. import options
from ..output.terminal import counted, progress, say, show_json


@click.command()
@options.store()
@options.as_json
def verify(store_path: Path, as_json: bool) -> None:
    """Check the whole store for damage.

    Run it after a disk fault, or after copying a store. If it finds damage, it lists it and exits with status 1.

    \b
    Example:
      zoomsvd verify --store plant.zsvd
    """
    from ...maintenance import verifying

    with progress("Verifying") as advance:
        report = verifying.verify(store_path, advance)
    if as_json:
        show_json(report)
    elif report.problems:
        say(*report.problems)
    else:
        sizes = counted(report.n_streams, "stream"), counted(report.n_rows, "row"), counted(report.n_records, "record")
        say(f"The store is sound: {', '.join(sizes)}.")
    if report.problems:
        raise CorruptStoreError("the store is damaged; restore a backup, then the ingester adds what Kafka has")


@click.command()
@click.argument("target", type=Path)
@options.store()
def backup(target: Path, store_path: Path) -> None:
    """Verify the store, and copy it to the new folder TARGET.

    The services can keep running. The copy is a complete store: to restore it, give it to them as --store. They then
    read from Kafka whatever came after the backup.

    \b
    Example:
      zoomsvd backup backups/plant-2026-03-01.zsvd --store plant.zsvd
    """
    from ...maintenance import verifying
    from ...maintenance.backup import back_up
    from ...storage.database import Database

    with progress("Verifying") as advance:  # otherwise a damaged copy could take the place of the last good one
        problems = verifying.verify(store_path, advance).problems
    if problems:
        raise CorruptStoreError(f"nothing was copied, since {problems[0]}; run 'zoomsvd verify', and keep old backups")
    with closing(Database(store_path, readonly=True)) as database:
        with progress("Copying", database.size_bytes(), "bytes") as advance:
            size = back_up(database, target, advance)
        say(f"Backed up {store_path} ({decimal(database.size_bytes())}) to {target} ({decimal(size)}).")

"""What the commands that delete or change stored rows share, so that a slip of the hand loses nothing."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ...errors import BadRequestError
from ...escaping import printable
from .. import typed_times
from ..options import flag

if TYPE_CHECKING:
    from ...maintenance.removing import SingleStore, Stores

SAFEGUARDS = {
    "dry_run": flag("--dry-run", "Only say what would be deleted, and change nothing."),
    "yes": flag("-y --yes", "Do not ask first."),
}


@contextmanager
def existing_store(store_path: Path, readonly: bool) -> Iterator["SingleStore"]:
    """Opens the store read-only first, so that a mistyped folder is refused and does not become a new store."""
    from ...maintenance.removing import SingleStore
    from ...storage.database import Database

    with closing(Database(store_path, readonly=True)), closing(Database(store_path, readonly)) as database:
        yield SingleStore(database)


def with_dates(values: Mapping[str, Any], stores: "Stores", names: Sequence[str]) -> dict[str, Any]:
    """The values, with times such as 2017 read as dates or as numbers, to suit the named streams."""
    return typed_times.settled(values, lambda: stores.streams(list(names)))


def on_terminal() -> bool:
    """Whether someone can both see a question and answer it."""
    return sys.stderr.isatty() and sys.stdin is not None and sys.stdin.isatty()


def confirm(question: str, verb: str) -> None:
    """Return only if the answer is yes. Ctrl-C at a terminal aborts, and the end of piped input counts as no."""
    try:
        if click.confirm(printable(question), err=True):
            return
    except click.Abort:
        if sys.stdin.isatty():
            raise
        click.echo(err=True)
    raise BadRequestError(f"nothing was {verb}; answer y, or give --yes")

"""The options, questions and messages of prune and drop, which a store's commands and a cluster's share."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import click

from ..errors import BadRequestError, UnknownStreamError
from . import options
from .output.terminal import counted, printable, progress, say

if TYPE_CHECKING:
    from ..maintenance.removing import Stores

_PREVIEWED_STREAMS = 10

_dry_run = click.option("--dry-run", is_flag=True, help="Say what would go, and change nothing.")
_yes = click.option("-y", "--yes", is_flag=True, help="Do not ask first.")


class Prune(NamedTuple):
    streams: tuple[str, ...]
    before: float | str
    dry_run: bool
    yes: bool

    def run(self, stores: "Stores", space_note: str, *, unnamed_row_clocks: bool = True) -> None:
        """`unnamed_row_clocks` lets a number prune streams that count rows even if they were not named."""
        from rich.filesize import decimal

        from ..maintenance import removing

        found = removing.select(stores, self.streams)
        removing.refuse_mixed_clocks(found, self.before)
        takes_row_clocks = bool(self.streams) or (unnamed_row_clocks and not isinstance(self.before, str))
        targets = [target for target in found if takes_row_clocks or "row" not in target.clocks]
        # Always tried first, so that a time which one stream cannot read is refused before another is pruned.
        plan = dict(removing.prune(stores, targets, self.before, dry_run=True))
        losses = [(name, pruned.n_rows) for name, pruned in plan.items() if pruned.n_rows]
        if losses and not (self.dry_run or self.yes) and _on_terminal():
            rows = counted(sum(n_rows for _, n_rows in losses), "row")
            _preview(losses)
            _confirm(f"Prune {rows} of {counted(len(losses), 'stream')} for good, and keep only summaries?", "pruned")

        outcomes = plan.items() if self.dry_run else removing.prune(stores, targets, self.before, dry_run=False)
        freed = 0
        for name, pruned in outcomes:
            freed += pruned.n_bytes
            say(f"{name}: {'would prune' if self.dry_run else 'pruned'} {counted(pruned.n_rows, 'row')}.")
        for target in found:
            if target.name not in plan:
                say(f"{target.name}: left alone, as it counts rows; name it and give a row number.")
        if self.dry_run:
            say(f"A dry run: nothing was pruned. It would free {decimal(freed)}.")
        else:
            say(f"{decimal(freed)} are free for new rows{space_note}")


class Drop(NamedTuple):
    stream: str | None
    pattern: str | None
    dry_run: bool
    yes: bool

    def run(self, stores: "Stores") -> None:
        from ..maintenance import removing

        targets = removing.select(stores, [self.stream] if self.stream else [], self.pattern or "")
        if not targets:
            raise UnknownStreamError(f"no stream matches {self.pattern!r:.200}; the pattern must fit the whole name")
        losses = [(target.name, target.n_rows) for target in targets]
        rows = counted(sum(n_rows for _, n_rows in losses), "row")
        what = (
            f"{targets[0].name} and its {rows}" if len(targets) == 1 else f"{len(targets):,} streams and their {rows}"
        )
        if self.dry_run:
            for name, n_rows in losses:
                say(f"{name}: {counted(n_rows, 'row')}")
            say(f"A dry run: nothing was dropped. It would drop {what}.")
            return
        if not self.yes:
            if len(losses) > 1:
                _preview(losses)
            _confirm(f"Delete {what} for good?", "dropped")
        with progress("Dropping", len(targets), "streams") as advance:
            removing.drop(stores, targets, advance)
        say(f"Dropped {what}.")


def _checked_drop(stream: str | None, pattern: str | None, dry_run: bool, yes: bool) -> Drop:
    if (stream is None) == (pattern is None):
        raise click.UsageError("Give either a STREAM or --match PATTERN, with the pattern in quotes")
    return Drop(stream, pattern, dry_run, yes)


# Each gives `order`, to be run on a store or a cluster.
prune_options = options.group(
    "order",
    Prune,
    streams=click.argument("streams", nargs=-1, metavar="[STREAM]...", type=options.name),
    before=click.option(
        "--before",
        metavar="TIME",
        type=options.time_value,
        required=True,
        help="Prune blocks that end before this: ISO 8601, now-90d, or a number as in the rows.",
    ),
    dry_run=_dry_run,
    yes=_yes,
)
drop_options = options.group(
    "order",
    _checked_drop,
    stream=click.argument("stream", type=options.name, required=False),
    pattern=click.option(
        "--match", "pattern", metavar="PATTERN", type=options.name, help="All streams so named; * stands for any text."
    ),
    dry_run=_dry_run,
    yes=_yes,
)


def _on_terminal() -> bool:
    """Whether someone can both see a question and answer it."""
    return sys.stderr.isatty() and sys.stdin is not None and sys.stdin.isatty()


def _preview(losses: Sequence[tuple[str, int]]) -> None:
    """The streams that lose the most rows, for a mistake there costs the most."""
    for name, n_rows in sorted(losses, key=lambda loss: -loss[1])[:_PREVIEWED_STREAMS]:
        click.echo(printable(f"  {name:.200}: {counted(n_rows, 'row')}"), err=True)
    if len(losses) > _PREVIEWED_STREAMS:
        click.echo(f"  and {len(losses) - _PREVIEWED_STREAMS:,} more, none larger; --dry-run lists all", err=True)


def _confirm(question: str, verb: str) -> None:
    try:
        if click.confirm(printable(question), err=True):
            return
    except click.Abort:
        if sys.stdin.isatty():
            raise
        click.echo(err=True)
    raise BadRequestError(f"nothing was {verb}; answer y, or give --yes")

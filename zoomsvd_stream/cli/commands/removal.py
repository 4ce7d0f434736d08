"""The commands prune and drop. `cluster prune` and `cluster drop` share their flags, questions and messages."""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click
from rich.filesize import decimal

from ...errors import UnknownStreamError
from .. import options
from ..options import option
from ..output.terminal import counted, progress, say
from .safeguards import SAFEGUARDS, confirm, existing_store, on_terminal, with_dates

if TYPE_CHECKING:
    from ...maintenance.removing import Stores

_PREVIEWED_STREAMS = 10


class PruneJob(NamedTuple):
    """What the command line asks to prune."""

    streams: tuple[str, ...]
    before: float | str
    dry_run: bool
    yes: bool

    def run(self, stores: "Stores", space_note: str, *, timed_by_default: bool = False) -> None:
        """Prune, after asking if someone is at a terminal. `space_note` ends the sentence about the space freed.

        If no stream is named, streams without times are left alone when `before` is not a number, and with
        `timed_by_default` also when it is.
        """
        from ...maintenance import removing

        found = removing.select(stores, self.streams)
        considered = [
            target.name for target in found if self.streams or not timed_by_default or "time" in target.clocks
        ]
        before = with_dates({"before": self.before}, stores, considered)["before"]
        removing.refuse_mixed_clocks(found, before)
        only_timed = not self.streams and (timed_by_default or isinstance(before, str))
        targets = [target for target in found if not (only_timed and "row" in target.clocks)]
        # A dry run always comes first, so that a time which one stream cannot read is refused before any is pruned.
        plan = dict(removing.prune(stores, targets, before, dry_run=True))
        losses = {name: pruned.n_rows for name, pruned in plan.items() if pruned.n_rows}
        if losses and not (self.dry_run or self.yes) and on_terminal():
            what = f"{counted(sum(losses.values()), 'row')} of {counted(len(losses), 'stream')}"
            _preview(losses)
            confirm(f"Prune {what} for good, and keep only summaries?", "pruned")

        outcomes = plan.items() if self.dry_run else removing.prune(stores, targets, before, dry_run=False)
        freed = 0
        for name, pruned in outcomes:
            freed += pruned.n_bytes
            say(f"{name}: {'would prune' if self.dry_run else 'pruned'} {counted(pruned.n_rows, 'row')}.")
        for name in (target.name for target in found if target.name not in plan):
            say(f"{name}: left alone, as it has no times; to prune it, name it and give --before a row number.")
        if self.dry_run:
            say(f"A dry run: nothing was pruned. It would free {decimal(freed)}.")
        else:
            say(f"{decimal(freed)} are free for new rows{space_note}")


class DropJob(NamedTuple):
    """What the command line asks to drop: one stream, or all that match a pattern."""

    stream: str | None
    pattern: str | None
    dry_run: bool
    yes: bool

    def run(self, stores: "Stores") -> None:
        """Drop the streams, after asking. Streams that appear while the question waits are not dropped."""
        from ...maintenance import removing

        targets = removing.select(stores, [self.stream] if self.stream else [], self.pattern or "")
        if not targets:
            raise UnknownStreamError(f"no stream matches {self.pattern!r:.200}; the pattern must fit the whole name")
        losses = removing.count_rows(stores, targets)
        owners = f"{targets[0].name} and its" if len(targets) == 1 else f"{len(targets):,} streams and their"
        what = f"{owners} {counted(sum(losses.values()), 'row')}"
        if self.dry_run:
            say(*(f"{name}: {counted(n_rows, 'row')}" for name, n_rows in losses.items()))
            say(f"A dry run: nothing was dropped. It would drop {what}.")
            return
        if not self.yes:
            if len(losses) > 1:
                _preview(losses)
            confirm(f"Delete {what} for good?", "dropped")
        with progress("Dropping", len(targets), "streams") as advance:
            removing.drop(stores, targets, advance)
        say(f"Dropped {what}.")


def _drop_job(stream: str | None, pattern: str | None, dry_run: bool, yes: bool) -> DropJob:
    if (stream is None) == (pattern is None):
        raise click.UsageError("Give either a STREAM or --match PATTERN, with the pattern in quotes")
    return DropJob(stream, pattern, dry_run, yes)


# With either, the command gets `job`, to run on a store or a cluster.
prune_options = options.group(
    "job",
    PruneJob,
    streams=click.argument("streams", nargs=-1, metavar="[STREAM]...", type=options.name),
    before=option(
        "--before TIME",
        "Prune rows older than this: 2025-01-01, now-90d, or a number.",
        type=options.time_value,
        required=True,
    ),
    **SAFEGUARDS,
)
drop_options = options.group(
    "job",
    _drop_job,
    stream=click.argument("stream", type=options.name, required=False),
    pattern=option(
        "--match PATTERN", "Drop every stream whose name fits; * is any text.", "pattern", type=options.name
    ),
    **SAFEGUARDS,
)


@click.command()
@prune_options
@options.store()
def prune(job: PruneJob, store_path: Path) -> None:
    """Free space: delete old rows, but keep their summaries.

    pca and describe still answer for the pruned time, from the summaries. Export, and svd with U, no longer can. This
    cannot be undone, so on a terminal it asks first. Without a STREAM, all streams are pruned.

    \b
    Example:
      zoomsvd prune --before now-365d --store plant.zsvd --dry-run
    """
    with existing_store(store_path, readonly=job.dry_run) as stores:
        job.run(stores, ". The store's file does not shrink, but a backup of it is smaller.")


@click.command()
@drop_options
@options.store()
def drop(job: DropJob, store_path: Path) -> None:
    """Delete streams and their baselines, for good.

    It asks first. A stream's old messages in Kafka are not read again, but a new message creates the stream again.

    \b
    Example:
      zoomsvd drop pump-1 --store plant.zsvd
      zoomsvd drop --match 'test-*' --store plant.zsvd --dry-run
    """
    with existing_store(store_path, readonly=job.dry_run) as stores:
        job.run(stores)


def _preview(losses: dict[str, int]) -> None:
    """List the streams that would lose the most rows, since a mistake costs the most there."""
    largest = sorted(losses, key=lambda name: -losses[name])[:_PREVIEWED_STREAMS]
    say(*(f"  {name:.200}: {counted(losses[name], 'row')}" for name in largest), err=True)
    if n_more := len(losses) - len(largest):
        say(f"  and {n_more:,} more, none larger; --dry-run lists all", err=True)

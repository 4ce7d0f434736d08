"""The commands rename-sensor, configure and erase. Those of `cluster` share their flags, questions and messages."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from ...lengths import format_duration
from ...settings import AGES, CHANGEABLE, GRID, OLDER_ROWS_STAY, Settings, unused_notice
from .. import options
from ..options import option
from ..output.terminal import counted, say, show_json
from .safeguards import SAFEGUARDS, confirm, existing_store, on_terminal, with_dates

if TYPE_CHECKING:
    from ...maintenance.removing import Stores

_stream = click.argument("stream", type=options.name)


class RenameJob(NamedTuple):
    stream: str
    old: str
    new: str

    def run(self, stores: "Stores") -> None:
        from ...maintenance import amending

        amending.rename_sensor(stores, *self)
        say(f"{self.stream}: {self.old} is now {self.new}. Readings under either name go to it.")


class ConfigureJob(NamedTuple):
    """The settings that the command line asks to change. Without any, it asks to see them all."""

    stream: str
    changes: dict[str, Any]
    dry_run: bool
    yes: bool
    as_json: bool

    def run(self, stores: "Stores") -> None:
        from ...maintenance import amending

        parts = amending.definitions(stores, self.stream)
        latest = next(iter(parts.values()))
        before, after = latest.settings, amending.configured(latest, self.changes).settings
        if "tolerance" in self.changes:
            say_unused_patterns(self.stream, after, amending.all_sensors(parts))
        for name in (shortened := shortened_ages(before, after)):
            n_rows = amending.count_older(stores, self.stream, getattr(after, name))
            fate = "pruned, and only summaries stay" if name == "keep" else "deleted with their summaries"
            age = after.as_given()[name]
            say(f"Rows older than {age} will be {fate}. That is about {counted(n_rows, 'row')} so far.", err=True)
        if shortened and not (self.dry_run or self.yes) and on_terminal():
            confirm("They cannot be brought back. Go on?", "changed")
        if not self.dry_run:
            amending.configure(stores, self.stream, self.changes)
        if self.as_json:
            show_json(after.as_given())
        elif not self.changes:
            say(*(f"{name:16}{value}" for name, value in _as_flags(after).items()))
            say(*(f"{former} was renamed to {now}." for former, now in latest.aliases.items()))
        else:
            say(*changed_settings(before, after), self._outcome(before, after))

    def _outcome(self, before: Settings, after: Settings) -> str:
        is_changed = bool(changed_settings(before, after))
        if not is_changed and "clear_warnings" not in self.changes:
            return f"{self.stream} has these settings already."
        if self.dry_run:
            return "A dry run: nothing was changed."
        if not is_changed:
            return "Its 'skipped' and 'unmapped' warnings are cleared. They return if such messages come again."
        if any(getattr(before, name) != getattr(after, name) for name in GRID):
            return OLDER_ROWS_STAY
        return "They hold from now on; rows that are already compressed stay as they are."


class EraseJob(NamedTuple):
    stream: str
    bounds: dict[str, Any]
    sensors: tuple[str, ...]
    dry_run: bool
    yes: bool

    def run(self, stores: "Stores") -> None:
        from ...maintenance import amending

        bounds = with_dates(self.bounds, stores, [self.stream])
        start, end, sensors = bounds.get("start"), bounds.get("end"), list(self.sensors) or None

        def erase(dry_run: bool) -> str:
            n_rows = amending.erase(stores, self.stream, start, end, sensors, dry_run).n_rows
            values = f"the values of {', '.join(self.sensors)} in " if sensors else ""
            return f"{values}{counted(n_rows, 'row')} of {self.stream}"

        if self.dry_run:
            say(f"A dry run: nothing was erased. It would erase {erase(dry_run=True)}.")
            return
        if not self.yes and on_terminal():
            confirm(f"Erase {erase(dry_run=True)} for good?", "erased")
        say(f"Erased {erase(dry_run=False)}.")


def shortened_ages(before: Settings, after: Settings) -> list[str]:
    """The settings by which `after` deletes data sooner."""
    ages = {name: (getattr(before, name), getattr(after, name)) for name in AGES}
    return [name for name, (old, new) in ages.items() if new and (not old or new < old)]


def changed_settings(before: Settings, after: Settings) -> list[str]:
    """A line for each setting that differs."""
    old, new = _as_flags(before), _as_flags(after)
    changed = [name for name in new if getattr(before, name) != getattr(after, name)]
    return [f"{name}: from {old[name]} to {new[name]}" for name in changed]


def say_unused_patterns(stream: str, settings: Settings, sensors: list[str]) -> None:
    if sensors and (patterns := settings.unused_patterns(sensors)):
        say(f"warning: {unused_notice(patterns, stream)}", err=True)


def _as_flags(settings: Settings) -> dict[str, str]:
    shown = {name: _as_flag(value) for name, value in settings.as_given().items()}
    if settings.interval and settings.hold is None:
        shown["hold"] = f"{format_duration(settings.held_intervals * settings.interval)} (the default)"
    return shown


def _as_flag(value: object) -> str:
    if isinstance(value, dict):
        value = tuple(f"{pattern}={number}" for pattern, number in value.items())
    return (", ".join(map(str, value)) if isinstance(value, tuple) else str(value or "")) or "none"


def _changes(reset: tuple[str, ...], clear_warnings: bool, **values: Any) -> dict[str, Any]:
    values["clear_warnings"] = clear_warnings or None
    given, to_reset = options.given(**values), {name.replace("-", "_"): None for name in reset}
    if both := given.keys() & to_reset.keys():
        raise click.UsageError(f"Either reset {min(both)} or give it a value")
    return given | to_reset


def _erase_job(bounds: dict[str, Any], **others: Any) -> EraseJob:
    if not bounds:
        raise click.UsageError("Say which rows to erase, with --start, --end or --last")
    return EraseJob(bounds=bounds, **others)


# With any of these, the command gets `job`, to run on a store or a cluster.
rename_options = options.group(
    "job",
    RenameJob,
    stream=_stream,
    old=click.argument("old", type=options.name),
    new=click.argument("new", type=options.name),
)
# These flags have no environment variables: those that a service reads must not change a stream unasked.
configure_options = options.group(
    "job",
    ConfigureJob,
    stream=_stream,
    changes=options.group(
        "changes",
        _changes,
        energy=option("--energy SHARE", "How much of the variation to store; 1 is all.", type=float),
        tolerance=option(
            "--tolerance [PATTERN=]VALUE",
            "How far a stored value may be from its reading; 0 is lossless. May repeat, and replaces all earlier ones.",
            type=options.tolerance,
            multiple=True,
        ),
        missing=option(
            "--missing VALUE",
            'A value that means "no reading". May repeat, and replaces all earlier ones.',
            type=float,
            multiple=True,
        ),
        keep=option("--keep AGE", "Prune rows that are older, as 90d, or forever. Their summaries stay."),
        keep_summaries=option("--keep-summaries AGE", "Delete summaries that are older, as 5y, or forever."),
        interval=option("--interval LENGTH", "Make one row for each such interval, as 1s; or none."),
        hold=option("--hold LENGTH", "With an interval, how long a reading stands for its sensor."),
        counters=option(
            "--counter PATTERN",
            "Store these sensors as rates a second. May repeat, and replaces all earlier ones.",
            "counters",
            type=options.name,
            multiple=True,
        ),
        clear_warnings=options.flag("--clear-warnings", "Stop warning of past messages that were skipped or unmapped."),
        reset=option(
            "--reset SETTING",
            "Give a setting its default, as in --reset tolerance; may repeat.",
            type=click.Choice([name.replace("_", "-") for name in CHANGEABLE]),
            multiple=True,
        ),
    ),
    **SAFEGUARDS,
    as_json=options.as_json,
)
erase_options = options.group(
    "job",
    _erase_job,
    stream=_stream,
    bounds=options.time_range,
    sensors=option(
        "--sensor NAME",
        "Keep the rows, and make this sensor's values gaps; may repeat.",
        "sensors",
        type=options.name,
        multiple=True,
    ),
    **SAFEGUARDS,
)


@click.command("rename-sensor")
@rename_options
@options.store()
def rename_sensor(job: RenameJob, store_path: Path) -> None:
    """Give a sensor a new name, and keep its history.

    Its baselines, watches and tolerance stay. Readings under the old name go to it too, so senders can change later.

    \b
    Example:
      zoomsvd rename-sensor pump-1 TT101 inlet_temp --store plant.zsvd
    """
    with existing_store(store_path, readonly=False) as stores:
        job.run(stores)


@click.command()
@configure_options
@options.store()
def configure(job: ConfigureJob, store_path: Path) -> None:
    """Show a stream's settings, or change them from now on.

    A running ingester follows the change. A shorter --keep or --keep-summaries deletes data, so on a terminal it asks
    first. To store older rows anew, or to change other settings, see "zoomsvd backfill --rebuild".

    \b
    Example:
      zoomsvd configure pump-1 --store plant.zsvd
      zoomsvd configure pump-1 --store plant.zsvd --tolerance 'temp*=0.05' --keep 90d
    """
    with existing_store(store_path, readonly=job.dry_run or not job.changes) as stores:
        job.run(stores)


@click.command()
@erase_options
@options.store()
def erase(job: EraseJob, store_path: Path) -> None:
    """Delete the rows of a range, or some sensors' values.

    This cannot be undone, so on a terminal it asks first. A replay or a rebuild does not bring them back.

    \b
    Example:
      zoomsvd erase pump-1 --store plant.zsvd --start 2026-03-01T02:00Z --end 2026-03-01T03:00Z
      zoomsvd erase pump-1 --store plant.zsvd --last 2h --sensor flow --dry-run
    """
    with existing_store(store_path, readonly=job.dry_run) as stores:
        job.run(stores)

"""Commands that find faults: baseline saves what is normal, and check and score compare with it."""

import json
from functools import partial

import click

from .. import options, query_options, typed_times
from ..file_options import InputFiles, input_files
from ..options import flag, option
from ..output.file_accounts import print_accounts, print_warnings
from ..output.terminal import say, show_json
from ..query_options import Question, question
from ..where_option import where

_name = click.argument("name", type=options.name)
_length = partial(option, type=typed_times.number_or_text)


@click.group(invoke_without_command=True)
@click.pass_context
def baseline(context: click.Context) -> None:
    """Save what normal running looks like, and watch for faults.

    A baseline is a model of a range of time in which the machine ran normally. Make one with "baseline fit". Then
    compare stored rows with it (check), a file (score), or rows as they arrive ("baseline watch").

    \b
    Example:
      zoomsvd baseline fit pump-1 normal --store plant.zsvd --last 7d
    """
    if context.invoked_subcommand is None:
        click.echo(context.get_help())


@baseline.command()
@query_options.stream
@question(
    "sensors",
    name=_name,
    confidence=option(
        "--confidence SHARE", "The share of normal rows that raise no alarm.  [default: 0.999]", type=float
    ),
    where=where,
    rolling=flag("--rolling", "Keep the range's length, and follow the stream as it drifts.", default=None),
    plots=False,
    writes=True,
)
def fit(stream: str, question: Question) -> None:
    """Learn what is normal from a range, and save it as NAME.

    Choose a range that has no fault, and in which each normal state comes up in both halves: for a plant with a daily
    cycle, at least two days. A baseline of the same name is replaced. With --where it learns, and later judges, only
    the rows that meet the condition. With --rolling it is fitted again after each seventh of its length.

    \b
    Example:
      zoomsvd baseline fit pump-1 normal --store plant.zsvd --start 2026-03-01 --end 2026-03-08
      zoomsvd baseline fit pump-1 week --store plant.zsvd --last 7d --rolling --where running=1
    """
    question.ask("fit_baseline", stream)


@baseline.command()
@query_options.stream
@question(name=_name, ranged=False, plots=False)
def show(stream: str, question: Question) -> None:
    """Show a baseline's range and alarm limits.

    There are limits on the distance from normal (T2), on broken relations between the sensors (SPE), and on a lasting
    shift, which is the distance of the mean of five rows.

    \b
    Example:
      zoomsvd baseline show pump-1 normal --store plant.zsvd
    """
    question.ask("baseline", stream)


@baseline.command("list")
@query_options.stream
@options.backend()
@options.as_json
def list_(stream: str, backend: options.StoreOrClient, as_json: bool) -> None:
    """List a stream's baselines, and any that are in alarm.

    \b
    Example:
      zoomsvd baseline list pump-1 -b localhost:9092
    """
    from ..output import alarms, render

    with backend as opened:
        found = opened[stream].baselines()
    if as_json:
        show_json(found)
    else:
        render.show(*alarms.baselines(found, stream))


@baseline.command()
@query_options.stream
@flag("--off", "Stop watching.")
@question(
    name=_name,
    delay=_length("--for LENGTH", "Alert once alarms have lasted so long, as 5m.  [default: 10 rows]", "delay"),
    recovery=_length("--recovery LENGTH", "End an alert after so long a calm.  [default: as --for, or 30 rows]"),
    silent=_length("--silent LENGTH", "Also alert if no row arrives for so long."),
    stuck=_length("--stuck LENGTH", "Also alert if a sensor that normally moves has one value for so long."),
    ranged=False,
    plots=False,
    writes=True,
)
def watch(stream: str, off: bool, question: Question) -> None:
    """Compare new rows with a baseline as they arrive.

    This needs a running ingester (see serve), which publishes an alert when a fault starts and when it ends. Read them
    with "zoomsvd alerts".

    \b
    Example:
      zoomsvd baseline watch pump-1 normal -b localhost:9092 --for 5m --silent 1h
    """
    question.ask("watch", stream, on=not off)


@baseline.command()
@query_options.stream
@_name
@options.backend(writes=True)
@options.as_json
def drop(stream: str, name: str, backend: options.StoreOrClient, as_json: bool) -> None:
    """Delete a baseline.

    \b
    Example:
      zoomsvd baseline drop pump-1 normal --store plant.zsvd
    """
    with backend as opened:
        opened[stream].baseline(name)  # a mistyped name is refused, with a hint
        dropped = opened[stream].drop_baseline(name)
    say(json.dumps(dropped) if as_json else f"Dropped the baseline {name} of {stream}.")


@click.command()
@query_options.stream
@question("window", name=_name, where=where)
def check(stream: str, question: Question) -> None:
    """Compare a stored range with the baseline NAME.

    It cuts the range into windows, and says which are in alarm and which sensors are to blame.

    \b
    distance from normal (T2)  high if the sensors move as usual, but too far
    broken relations (SPE)     high if they no longer agree with each other
    in alarm                   the share of the window's rows that are not normal

    \b
    Example:
      zoomsvd check pump-1 normal --store plant.zsvd --last 1d --window 1h --plot day.png
    """
    question.ask("check", stream)


@click.command()
@query_options.stream
@question(name=_name, ranged=False)
@input_files()
@option("--counter PATTERN", "Make rates of these sensors.  [default: the stream's]", "counters", multiple=True)
def score(stream: str, question: Question, files: InputFiles, counters: tuple[str, ...]) -> None:
    """Compare a file's rows with the baseline NAME.

    It says which rows are in alarm and which sensors are to blame, and stores nothing. Files are read as by import,
    with the stream's interval, counters and units. "zoomsvd check --help" explains the columns.

    \b
    Example:
      zoomsvd score pump-1 normal today.csv --store plant.zsvd --plot today.png
    """
    import numpy as np

    from ...files.detect.makers import OWN
    from ...files.gridding import on_grid
    from ...files.row_checks import drop_unaligned
    from ...files.table import joined
    from ...files.units import in_same_units

    with question.backend as opened:
        found = opened[stream].baseline(**question.arguments)
    grid = found.grid
    may_be_rates = bool(grid and grid["counters"] and not counters)
    tables = files.read_each(time_unit=found.time_unit, missing=found.missing, has_counters=may_be_rates)
    tables = list(in_same_units(tables, found.units or {}))
    if counters:
        grid = (grid or {"interval": "none"}) | {"counters": counters}
    elif grid and may_be_rates and all(table.plan.maker == OWN for table in tables):
        grid = grid | {"counters": []}
        tables[0].account.warnings.append(
            "It is in the form that export writes, so its counters were taken to be rates already. If they are "
            "readings, name them with --counter."
        )
    if grid and grid["counters"]:  # these are totals, also in a file that only looks like an export
        grid = grid | {"missing": found.missing}
    if grid and grid["interval"] != "none":
        drop_unaligned(tables)
    print_warnings(tables) if question.as_json else print_accounts(tables)
    table = on_grid(tables, grid) if grid and (tables[0].span or grid["counters"]) else joined(tables)
    times = np.concatenate([np.asarray(chunk.times) for chunk in table.chunks()]) if table.span else None
    question.show(found._score((chunk.rows for chunk in table.chunks()), table.sensors, times), stream)

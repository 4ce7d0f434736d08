"""Commands that find faults: baseline saves what is normal, check and score compare with it, alerts follows it."""

import json
from contextlib import suppress
from typing import TYPE_CHECKING

import click

from .. import options, query_options
from ..file_options import InputFiles, input_files, print_accounts, print_warnings
from ..options import flag, option
from ..output.terminal import say, show_json, warn_skipped
from ..query_options import Question, question

if TYPE_CHECKING:
    from ...kafka.connection import Connection

_name = click.argument("name", type=options.name)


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
    plots=False,
    writes=True,
)
def fit(stream: str, question: Question) -> None:
    """Learn what is normal from a range, and save it as NAME.

    Choose a range that has no fault, and in which each normal state comes up in both halves: for a plant with a daily
    cycle, at least two days. A baseline of the same name is replaced.

    \b
    Example:
      zoomsvd baseline fit pump-1 normal --store plant.zsvd --start 2026-03-01 --end 2026-03-08
    """
    question.ask("fit_baseline", stream)


@baseline.command()
@query_options.stream
@question(name=_name, ranged=False, plots=False)
def show(stream: str, question: Question) -> None:
    """Show a baseline's range and alarm limits.

    T2 limits how far the sensors move in their usual patterns, SPE how far they leave those patterns, and shift how far
    the mean of five rows moves.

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
    from ..output import findings, render

    with backend as opened:
        found = opened[stream].baselines()
    show_json(found) if as_json else render.show(*findings.baselines(found, stream))


@baseline.command()
@query_options.stream
@flag("--off", "Stop watching.")
@question(name=_name, ranged=False, plots=False, writes=True)
def watch(stream: str, off: bool, question: Question) -> None:
    """Compare new rows with a baseline as they arrive.

    This needs a running ingester (see serve), which publishes an alert when a fault starts and when it ends. Read them
    with "zoomsvd alerts".

    \b
    Example:
      zoomsvd baseline watch pump-1 normal -b localhost:9092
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
@question("window", name=_name)
def check(stream: str, question: Question) -> None:
    """Compare a stored range with the baseline NAME.

    It cuts the range into windows, and says which are in alarm and which sensors are to blame.

    \b
    T2      high if the sensors move in their usual patterns, but too far
    SPE     high if the sensors no longer agree with each other
    alarms  the share of the window's rows that are in alarm
    z2      a sensor's distance from normal in standard deviations, squared

    \b
    Example:
      zoomsvd check pump-1 normal --store plant.zsvd --last 1d --window 1h --plot day.png
    """
    question.ask("check", stream)


@click.command()
@query_options.stream
@question(name=_name, ranged=False)
@input_files()
def score(stream: str, question: Question, files: InputFiles) -> None:
    """Compare a file's rows with the baseline NAME.

    It says which rows are in alarm and which sensors are to blame, and stores nothing. Files are read as by import.
    "zoomsvd check --help" explains the columns.

    \b
    Example:
      zoomsvd score pump-1 normal today.csv --store plant.zsvd --plot today.png
    """
    import numpy as np

    from ...files.table import joined

    with question.backend as opened:
        found = opened[stream].baseline(**question.arguments)
    tables = files.read_each(time_unit=found.time_unit, missing=found.missing)
    print_warnings(tables) if question.as_json else print_accounts(tables)
    table = joined(tables)
    times = np.concatenate([np.asarray(chunk.times) for chunk in table.chunks()]) if table.span else None
    question.show(found._score((chunk.rows for chunk in table.chunks()), table.sensors, times), stream)


@click.command()
@options.kafka()
@option("--stream NAME", "Show only this stream's alerts; may repeat.", "streams", multiple=True)
@option("--since TIME", "Show only alerts published from this time on, such as now-1h.", type=options.moment)
@flag("--follow/--no-follow", "Wait for new alerts, until Ctrl-C.  [default: follow]", default=True)
@options.timeout
@flag("--json", "Print each alert as a line of JSON.", "as_json")
def alerts(
    connection: "Connection", streams: tuple[str, ...], since: int | None, follow: bool, timeout: float, as_json: bool
) -> None:
    """Show the alerts so far, and wait for new ones.

    Alerts come from the baselines that are watching; see "zoomsvd baseline watch".

    \b
    Example:
      zoomsvd alerts -b localhost:9092 --since now-1d
    """
    from threading import Event

    from ...errors import RequestTimeoutError
    from ...kafka.topic_reader import read_topic
    from ...kafka.topics import ensure_topics
    from ..output.findings import alert_line

    # The topic does not exist before the first alert, so create it. Without the right to, wait for the ingester to.
    if follow:
        with suppress(RequestTimeoutError):
            ensure_topics(connection, [connection.alerts_topic], Event(), timeout=min(timeout, 3))
    shown = set()  # an alert may have been published twice
    with suppress(KeyboardInterrupt):
        for record in read_topic(connection, connection.alerts_topic, timeout=timeout, since=since, follow=follow):
            try:
                alert = json.loads(record.value() or b"")
                line, identity = alert_line(alert), f"{alert['id']} {alert['event']}"
            except (ValueError, LookupError, TypeError, RecursionError):
                warn_skipped(record, "it is not an alert")
                continue
            if identity not in shown and (not streams or alert["stream"] in streams):
                shown.add(identity)
                say(json.dumps(alert) if as_json else line)

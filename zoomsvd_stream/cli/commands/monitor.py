"""Commands that save what is normal, compare other rows with it, and follow the alerts."""

import json
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import click

from .. import options, query_options
from ..file_options import Reader, reading, tell, warn
from ..output.terminal import say, warn_skipped
from ..query_options import Output

if TYPE_CHECKING:
    from ...kafka.connection import Connection

_name = click.argument("name", type=options.name)


@click.group(invoke_without_command=True)
@click.pass_context
def baseline(context: click.Context) -> None:
    """Save, show, watch and drop models of what is normal.

    \b
    Example:
      zoomsvd baseline fit pump-1 normal --store plant.zsvd --last 7d
    """
    if context.invoked_subcommand is None:
        click.echo(context.get_help())


@baseline.command()
@query_options.stream
@_name
@query_options.arguments(
    "sensors",
    confidence=click.option("--confidence", type=float, help="The share of normal rows to pass.  [default: 0.999]"),
)
@options.writable_source
@query_options.printed
def fit(stream: str, name: str, arguments: dict[str, Any], source: options.Source, output: Output) -> None:
    """Model a range as normal, and save that as NAME.

    \b
    Example:
      zoomsvd baseline fit pump-1 normal --store plant.zsvd --start 2026-03-01 --end 2026-03-08
    """
    query_options.ask("fit_baseline", stream, {"name": name, **arguments}, source, output)


@baseline.command()
@query_options.stream
@_name
@options.source
@query_options.printed
def show(stream: str, name: str, source: options.Source, output: Output) -> None:
    """Show a baseline's range and limits.

    \b
    Example:
      zoomsvd baseline show pump-1 normal --store plant.zsvd
    """
    query_options.ask("baseline", stream, {"name": name}, source, output)


@baseline.command("list")
@query_options.stream
@options.source
@options.as_json
def list_(stream: str, source: options.Source, as_json: bool) -> None:
    """List a stream's baselines, and say which are watching or in alarm.

    \b
    Example:
      zoomsvd baseline list pump-1 -b localhost:9092
    """
    from ..output import findings, render

    with source as opened:
        found = opened[stream].baselines()
    render.show_json(found) if as_json else render.show(findings.baselines(found, stream))


@baseline.command()
@query_options.stream
@_name
@click.option("--off", is_flag=True, help="Stop watching.")
@options.writable_source
@query_options.printed
def watch(stream: str, name: str, off: bool, source: options.Source, output: Output) -> None:
    """Have the ingester score new rows, and publish alerts.

    \b
    Example:
      zoomsvd baseline watch pump-1 normal -b localhost:9092
    """
    query_options.ask("watch", stream, {"name": name, "on": not off}, source, output)


@baseline.command()
@query_options.stream
@_name
@options.writable_source
@options.as_json
def drop(stream: str, name: str, source: options.Source, as_json: bool) -> None:
    """Delete a baseline.

    \b
    Example:
      zoomsvd baseline drop pump-1 normal --store plant.zsvd
    """
    with source as opened:
        opened[stream].baseline(name)  # a mistyped name is refused, with a hint
        dropped = opened[stream].drop_baseline(name)
    say(json.dumps(dropped) if as_json else f"Dropped the baseline {name} of {stream}.")


@click.command()
@query_options.stream
@_name
@query_options.arguments("window")
@options.source
@query_options.plotted
def check(stream: str, name: str, arguments: dict[str, Any], source: options.Source, output: Output) -> None:
    """Compare a stored range with the baseline NAME.

    Goes window by window, and says which sensors are to blame.

    \b
    Example:
      zoomsvd check pump-1 normal --store plant.zsvd --last 1d --window 1h --plot day.png
    """
    query_options.ask("check", stream, {"name": name, **arguments}, source, output)


@click.command()
@query_options.stream
@_name
@options.source
@query_options.plotted
@reading()
def score(stream: str, name: str, source: options.Source, output: Output, read: Reader) -> None:
    """Compare a file's rows with the baseline NAME.

    Goes row by row, and stores nothing. Files are read as by import.

    \b
    Example:
      zoomsvd score pump-1 normal today.csv --store plant.zsvd --plot today.png
    """
    import numpy as np

    from ...files.table import joined

    with source as opened:
        found = opened[stream].baseline(name)
    tables = read.tables(time_unit=found.time_unit, missing=found.missing)
    warn(tables) if output.as_json else tell(tables)
    table = joined(tables)
    times = np.concatenate([np.asarray(chunk.times) for chunk in table.chunks()]) if table.span else None
    output.give(found._score((chunk.rows for chunk in table.chunks()), table.sensors, times), stream)


@click.command()
@options.kafka()
@click.option("--stream", "streams", metavar="NAME", multiple=True, help="Only this stream's; may repeat.")
@click.option("--since", metavar="TIME", type=options.moment, help="Only those published from here on, as now-1h.")
@click.option("--follow/--no-follow", default=True, help="Wait for new ones, until Ctrl-C.  [default: follow]")
@options.timeout
@click.option("--json", "as_json", is_flag=True, help="Print each alert as a line of JSON.")
def alerts(
    connection: "Connection", streams: tuple[str, ...], since: int | None, follow: bool, timeout: float, as_json: bool
) -> None:
    """Follow the alerts of the baselines that are watching.

    \b
    Example:
      zoomsvd alerts -b localhost:9092 --since now-1d
    """
    from threading import Event

    from ...errors import RequestTimeoutError
    from ...kafka.topic_reader import read_topic
    from ...kafka.topics import ensure_topics
    from ..output.findings import alert_line

    if follow:  # an ingester makes the topic only with its first alert; who may not make it waits for that
        with suppress(RequestTimeoutError):
            ensure_topics(connection, [connection.alerts_topic], Event(), timeout=min(timeout, 3))
    shown = set()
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


COMMANDS = [baseline, check, score, alerts]

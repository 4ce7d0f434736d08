"""The alerts command. It shows the alerts topic, forwards it to a webhook, or lists a store's past alerts."""

import json
from contextlib import suppress
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from ...errors import RequestTimeoutError
from .. import options, typed_times
from ..options import flag, option
from ..output.terminal import counted, say, warn_skipped
from ..query_options import Question

if TYPE_CHECKING:
    from ...kafka.connection import Connection


@click.command()
@options.kafka(required=False)
@option("--stream NAME", "Only this stream's alerts; may repeat.", "streams", type=options.name, multiple=True)
@option("--since TIME", "Only alerts published from this time on, such as now-1h.", type=options.moment)
@flag("--follow/--no-follow", "Wait for new alerts, until Ctrl-C.  [default: follow]", default=True)
@options.setting("--webhook URL", "Post each alert to this address, such as a Slack or Mattermost hook.")
@option("--group NAME", "The consumer group that keeps the webhook's place.  [default: one for each URL]")
@flag("--history", "List past alerts from the store, which keeps them longer than the topic.")
@options.store(required=False)
@options.time_range
@option("--plot FILE", "Also draw the history, as .png, .svg or .pdf.", type=Path)
@options.timeout
@flag("--json", "Print each alert as a line of JSON.", "as_json")
def alerts(
    connection: "Connection | None",
    streams: tuple[str, ...],
    since: int | None,
    follow: bool,
    webhook: str | None,
    group: str | None,
    history: bool,
    store_path: Path | None,
    bounds: dict[str, Any],
    plot: Path | None,
    timeout: float,
    as_json: bool,
) -> None:
    """Show the alerts so far, and wait for new ones.

    Alerts come from the baselines that are watching; see "zoomsvd baseline watch". With --webhook they are forwarded,
    each at least once. --history takes --store or -b, and a range.

    \b
    Examples:
      zoomsvd alerts -b localhost:9092 --since now-1d
      zoomsvd alerts -b localhost:9092 --webhook https://chat.example/hooks/KEY
      zoomsvd alerts --history --store plant.zsvd --stream pump-1 --last 30d
    """
    if history:
        _refuse("is not for --history", "webhook", "group")
        if since is not None and "start" in bounds:
            raise click.UsageError("Give only one of --since, --start and --last")
        bounds |= {} if since is None else {"start": typed_times.time_text(since)}
        backend = options.open_backend(store_path, connection, timeout, writes=False)
        _show_history(Question(bounds, backend, as_json, plot), streams)
        return
    _refuse("is only for --history", "store_path", "start", "end", "last", "plot")
    if connection is None:
        raise click.UsageError("Say where Kafka is, with -b HOST:PORT; or ask a store, with --history --store DIR")
    if webhook is None:
        _refuse("is only for --webhook", "group")
        _show_topic(connection, streams, since, follow, timeout, as_json)
    else:
        _forward(connection, webhook, group=group, streams=streams, since=since, follow=follow, timeout=timeout)


def _refuse(why: str, *names: str) -> None:
    """Refuse these parameters, if they were typed. One that comes from the environment is meant for other commands."""
    context = click.get_current_context()
    for parameter in context.command.params:
        if parameter.name in names and context.get_parameter_source(parameter.name) is ParameterSource.COMMANDLINE:
            raise click.UsageError(f"{parameter.opts[0]} {why}")


def _show_history(question: Question, streams: tuple[str, ...]) -> None:
    from ...monitoring.history import Alerts, in_order

    with question.backend as opened:
        names = streams or [info.name for info in opened.streams() if not isinstance(info.first_time, int)]
        bounds = typed_times.settled(question.arguments, lambda: (i for i in opened.streams() if i.name in names))
        found = Alerts(in_order(alert for name in names for alert in opened[name].alerts(**bounds)))
    if question.as_json:  # a line for each, as from the topic
        question.draw(found)
        say(*map(json.dumps, found))
    else:
        question.show(found, ", ".join(streams) or "all streams")


def _forward(connection: "Connection", url: str, **choices: Any) -> None:
    from ...consumers.runtime.logs import set_up_log
    from ...consumers.runtime.process import stop_on_signals
    from ...kafka.webhook import Webhook, forward

    hook = Webhook(url)
    set_up_log("webhook")
    n_sent = forward(connection, hook, stop_on_signals(), **choices)
    say(f"Forwarded {counted(n_sent, 'alert')}.")


def _show_topic(
    connection: "Connection", streams: tuple[str, ...], since: int | None, follow: bool, timeout: float, as_json: bool
) -> None:
    from ...kafka.topic_reader import read_topic
    from ...kafka.topics import ensure_topics
    from ..output.alarms import alert_line

    # The topic does not exist before the first alert, so create it. If that is not allowed, `read_topic` waits for it.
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

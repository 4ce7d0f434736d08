"""Commands that run the consumers: ingest, worker, serve and backfill."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import click

from ...errors import NotReadyError
from ...settings import Settings
from .. import options
from ..options import setting
from ..output.terminal import counted, progress, say, set_up_output

if TYPE_CHECKING:
    from ...consumers.runtime.metrics import Report
    from ...kafka.connection import Connection

T = TypeVar("T")


def _ingesting(
    settings: dict[str, Any], stream: str | None, stream_from: tuple[str, ...], time_field: str | None, **others: Any
) -> dict[str, Any]:
    from ...consumers.ingest.formats import MessageMapping

    if stream is not None and stream_from:
        raise click.UsageError("Give either --stream or --stream-from")
    return {"mapping": MessageMapping(Settings.checked(**settings), stream, stream_from, time_field), **others}


# Gives `ingesting`: the arguments that the ingester and a backfill share.
_ingesting_options = options.group(
    "ingesting",
    _ingesting,
    connection=options.kafka(),
    topics=setting("-t", "--topic", "topics", required=True, multiple=True, help="A topic to read; may repeat."),
    store_path=options.store(),
    stream=setting(
        "--stream",
        metavar="NAME",
        type=options.name,
        help="Put all rows in this stream, and not in the one that a message's stream entry, key or topic names.",
    ),
    stream_from=setting(
        "--stream-from",
        metavar="FIELD",
        type=options.name,
        multiple=True,
        help="Name the stream after this field or tag; repeat it to join several with '/'.",
    ),
    time_field=setting(
        "--time-field",
        metavar="FIELD",
        type=options.name,
        help="The field with a row's time, if it is not time, timestamp, ts or @timestamp.",
    ),
    since=setting(
        "--since", metavar="TIME|now", type=options.moment, help="Leave out messages with an older Kafka timestamp."
    ),
    settings=options.stream_settings,
)


class _Service(NamedTuple):
    """How a long-running command is watched."""

    metrics_port: int | None
    metrics_host: str
    log_format: str
    log_level: str

    def start(self, role: str) -> Event:
        """Gives the flag that asks it to stop."""
        from ...consumers.runtime.process import log_crashes, stop_on_signals

        set_up_output(role, logging.getLevelNamesMapping()[self.log_level.upper()], self.log_format == "json")
        log_crashes()
        return stop_on_signals()

    def watched(self, store_path: Path, reports: "Callable[[], list[Report]]") -> AbstractContextManager[None]:
        if self.metrics_port is None:
            return nullcontext()
        from ...consumers.runtime.health import endpoint

        return endpoint(self.metrics_host, self.metrics_port, store_path, reports)

    def run(self, role: str, job: Callable[..., T], store_path: Path, **arguments: Any) -> T:
        """In this process."""
        from ...consumers.runtime.metrics import report
        from ...consumers.runtime.process import use_one_blas_thread

        stop = self.start(role)
        use_one_blas_thread()
        with self.watched(store_path, lambda: [report(role)]):
            return job(store_path=store_path, stop=stop, **arguments)


_service_options = options.group(
    "service",
    _Service,
    metrics_port=setting(
        "--metrics-port", metavar="PORT", type=click.IntRange(0, 65535), help="Serve /metrics and /health here."
    ),
    metrics_host=setting(
        "--metrics-host", metavar="ADDRESS", default="127.0.0.1", show_default=True, help="Where that port listens."
    ),
    log_format=setting(
        "--log-format", type=click.Choice(["text", "json"]), default="text", show_default=True, help="Of each line."
    ),
    log_level=setting(
        "--log-level",
        type=click.Choice(["debug", "info", "warning", "error"], case_sensitive=False),
        default="info",
        show_default=True,
        help="The least that is logged.",
    ),
)


@click.command()
@_ingesting_options
@_service_options
def ingest(ingesting: dict[str, Any], service: _Service) -> None:
    """Store the rows of Kafka topics, until stopped.

    \b
    Example:
      zoomsvd ingest -b localhost:9092 -t sensors --store plant.zsvd
      zoomsvd ingest -b localhost:9092 -t telegraf --store hosts.zsvd --stream-from host --stream-from name
    """
    from ...consumers.ingest.ingester import run_ingester

    service.run("ingester", run_ingester, **ingesting)


@click.command()
@options.kafka()
@options.store()
@_service_options
def worker(connection: "Connection", store_path: Path, service: _Service) -> None:
    """Answer requests from Kafka, until stopped.

    \b
    Example:
      zoomsvd worker -b localhost:9092 --store plant.zsvd
    """
    from ...consumers.worker.worker import run_worker

    service.run("worker", run_worker, store_path, connection=connection)


@click.command()
@_ingesting_options
@setting(
    "--cluster",
    is_flag=True,
    help="Be one node of a cluster that shares the partitions; --store is this node's own folder.",
)
@_service_options
def serve(ingesting: dict[str, Any], cluster: bool, service: _Service) -> None:
    """Run ingest and worker, as two processes.

    If either ends, the other is stopped and the exit status is 1.

    \b
    Example:
      zoomsvd serve -b localhost:9092 -t sensors --store plant.zsvd --metrics-port 9464
    """
    if cluster:
        from ...consumers.cluster.node import run_node

        service.run("node", run_node, **ingesting)
        return
    stop = service.start("serve")
    from ..supervisor import start_services

    children = start_services(**ingesting)
    with service.watched(ingesting["store_path"], children.reports), children:
        while not stop.wait(0.1):
            children.check()


@click.command()
@_ingesting_options
@setting("--until", metavar="TIME", type=options.moment, help="Leave out messages from this Kafka timestamp on.")
@_service_options
@options.as_json
def backfill(ingesting: dict[str, Any], until: int | None, service: _Service, as_json: bool) -> None:
    """Store the rows that topics hold now, then exit.

    Messages that the store has seen are skipped, so it is safe to run again, and beside an ingester.

    \b
    Example:
      zoomsvd backfill -b localhost:9092 -t sensors --store plant.zsvd --since 2026-03-01
    """
    if None not in (until, ingesting["since"]) and ingesting["since"] >= until:
        raise click.UsageError("--since must be earlier than --until")
    from ...consumers.ingest.backfill import Totals, run_backfill
    from ..output.render import show_json

    def job(stop: Event, **arguments: Any) -> tuple[Totals, bool]:
        with progress("Backfilling", unit="offsets") as advance:
            return run_backfill(**arguments, stop=stop, until=until, on_progress=advance), stop.is_set()

    totals, stopped = service.run("backfill", job, **ingesting)
    if as_json:
        show_json(totals)
    else:
        say(f"Stored {counted(totals.rows, 'row')} from {counted(totals.messages, 'message')}.")
        say(f"Rejected {totals.rejected:,}, skipped {totals.skipped:,}, no longer in Kafka {totals.lost:,}.")
        if totals.skipped_fields:
            say(f"Left out {counted(totals.skipped_fields, 'field')} that held text or the like.")
        if totals.rejected:
            say("'zoomsvd dead-letters' says why messages were rejected.")
    if stopped:
        raise NotReadyError("the backfill was stopped before its end; run it again to finish")


COMMANDS = [serve, ingest, worker, backfill]

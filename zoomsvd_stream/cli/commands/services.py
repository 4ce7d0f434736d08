"""Commands that run the services: ingest, worker, web, serve and backfill."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import click

from ...consumers.runtime.logs import set_up_log
from ...errors import NotReadyError
from .. import options
from ..mapping_options import reading_options, topics_to_read
from ..options import setting
from ..output.terminal import counted, progress, say, show_json
from ..web_options import optional_web_access, web_access
from .rebuild import RebuildJob

if TYPE_CHECKING:
    from ...consumers.ingest.mapping import MessageMapping
    from ...consumers.runtime.metrics import Report
    from ...consumers.web.access import Access
    from ...kafka.connection import Connection

T = TypeVar("T")

_LOG_FORMATS = click.Choice(["text", "json"])
_LOG_LEVELS = click.Choice(["debug", "info", "warning", "error"], case_sensitive=False)


topics_option = setting(
    "-t --topic TOPIC", "A topic with sensor rows; may repeat.  [default: those in --config]", "topics", multiple=True
)
_INGESTING = {
    "connection": options.kafka(),
    "topics": topics_option,
    "store_path": options.store(),
    "since": setting("--since TIME|now", "Skip messages whose Kafka timestamp is before this.", type=options.moment),
}


def _ingesting(
    reading: tuple["MessageMapping", dict[str, Any]], topics: tuple[str, ...], **others: Any
) -> dict[str, Any]:
    return {"mapping": reading[0], "topics": topics_to_read(topics, reading[0]), **others}


# The command gets `ingesting`: the arguments of an ingester.
_ingesting_options = options.group("ingesting", _ingesting, **_INGESTING, reading=reading_options)


class _ServiceOptions(NamedTuple):
    """A service's flags for its log, and for its metrics and health endpoint."""

    metrics_port: int | None
    metrics_host: str
    log_format: str
    log_level: str

    def start(self, role: str) -> Event:
        """Set up the log and the signal handlers. Returns the event that SIGTERM and Ctrl-C set."""
        from ...consumers.runtime.process import log_crashes, stop_on_signals

        set_up_log(role, logging.getLevelNamesMapping()[self.log_level.upper()], self.log_format == "json")
        log_crashes()
        return stop_on_signals()

    def serving_metrics(self, store_path: Path, reports: "Callable[[], list[Report]]") -> AbstractContextManager[None]:
        """Serves /metrics and /health for the length of a `with` block, if --metrics-port was given."""
        if self.metrics_port is None:
            return nullcontext()
        from ...consumers.runtime.health import endpoint

        return endpoint(self.metrics_host, self.metrics_port, store_path, reports)

    def run(self, role: str, job: Callable[..., T], store_path: Path, **arguments: Any) -> T:
        """Run `job` in this process, with the log and the metrics set up. It is also given `stop`, an Event."""
        from ...consumers.runtime.metrics import report
        from ...consumers.runtime.process import use_one_blas_thread

        stop = self.start(role)
        use_one_blas_thread()
        with self.serving_metrics(store_path, lambda: [report(role)]):
            return job(store_path=store_path, stop=stop, **arguments)


_service_options = options.group(
    "service",
    _ServiceOptions,
    metrics_port=setting("--metrics-port PORT", "A port for /metrics and /health.", type=click.IntRange(0, 65535)),
    metrics_host=setting("--metrics-host ADDRESS", "The address of that port.", default="127.0.0.1", show_default=True),
    log_format=setting("--log-format", "How to write the log.", type=_LOG_FORMATS, default="text", show_default=True),
    log_level=setting("--log-level", "How much to log.", type=_LOG_LEVELS, default="info", show_default=True),
)


@click.command()
@_ingesting_options
@_service_options
def ingest(ingesting: dict[str, Any], service: _ServiceOptions) -> None:
    """Run only the ingester, which stores rows from Kafka.

    It runs until stopped, and a restart carries on from where it was. A row goes to the stream that its message names
    in a "stream" entry, or else in its key, or else to a stream named after the topic. "zoomsvd inspect" works out
    the flags for messages that are not plain rows.

    \b
    Example:
      zoomsvd ingest -b localhost:9092 -t sensors --store plant.zsvd
      zoomsvd ingest -b localhost:9092 -t telegraf --store hosts.zsvd --stream-from host --stream-from name
      zoomsvd ingest -b localhost:9092 -t tags --store plant.zsvd --sensor-from tag --value-field value
    """
    from ...consumers.ingest.ingester import run_ingester

    service.run("ingester", run_ingester, **ingesting)


@click.command()
@options.kafka()
@options.store()
@_service_options
def worker(connection: "Connection", store_path: Path, service: _ServiceOptions) -> None:
    """Run only the worker, which answers queries over Kafka.

    Commands that are given -b in place of --store need a running worker. It runs until stopped.

    \b
    Example:
      zoomsvd worker -b localhost:9092 --store plant.zsvd
    """
    from ...consumers.worker.worker import run_worker

    service.run("worker", run_worker, store_path, connection=connection)


@click.command()
@options.store(required=False)
@options.kafka(required=False)
@options.timeout
@web_access
@_service_options
def web(
    store_path: Path | None, connection: "Connection | None", timeout: float, access: "Access", service: _ServiceOptions
) -> None:
    """Serve the web page, the HTTP API and Grafana's source.

    It answers from --store, or else through -b from a worker or a cluster. With both, Kafka only says why messages
    were rejected. On any other address than loopback it needs a token in ZOOMSVD_WEB_TOKEN. It runs until stopped.

    \b
    Example:
      zoomsvd web --store plant.zsvd
      zoomsvd web -b localhost:9092 --port 8080 --read-only --allow-host plant.example.com
    """
    if store_path is None and connection is None:
        raise click.UsageError("Say where to ask, with either --store DIR or -b HOST:PORT")
    from ...consumers.web.server import run_web

    def job(stop: Event, **_: object) -> None:
        run_web(access, store_path, connection, stop, timeout)

    service.run("web", job, store_path or Path())  # the path only gives /metrics the store's size


@click.command()
@_ingesting_options
@setting("--cluster", "Be one node of a cluster. --store is then this node's own folder.", is_flag=True)
@optional_web_access
@_service_options
def serve(ingesting: dict[str, Any], cluster: bool, access: "Access | None", service: _ServiceOptions) -> None:
    """Store rows from Kafka and answer queries, until stopped.

    It runs two processes: the ingester, which stores rows, and the worker, which answers. If either fails, the other is
    stopped and the exit status is 1. "zoomsvd ingest --help" says which stream a row goes to. With --web-port, a
    third process serves the page, as "zoomsvd web" does.

    \b
    Example:
      zoomsvd serve -b localhost:9092 -t sensors --store plant.zsvd --web-port 8050 --metrics-port 9464
    """
    if cluster:
        from ...consumers.cluster.node import run_node
        from ...consumers.supervisor import web_beside_node

        def job(stop: Event, **arguments: Any) -> None:
            with web_beside_node(access, ingesting["connection"], stop):
                run_node(stop=stop, **arguments)

        service.run("node", job, **ingesting)
        return
    stop = service.start("serve")
    from ...consumers.supervisor import start_services

    supervisor = start_services(**ingesting, web=access)
    with service.serving_metrics(ingesting["store_path"], supervisor.reports), supervisor:
        while not stop.wait(0.1):
            supervisor.check()


@click.command()
@options.group("ingesting", dict, **_INGESTING, reading=reading_options)
@setting("--until TIME", "Skip messages whose Kafka timestamp is this or later.", type=options.moment)
@options.option("--rebuild STREAM", "Read this stream again, with these settings and flags.", type=options.name)
@options.flag("--dry-run", "With --rebuild: only say what cannot come back, and change nothing.")
@options.flag("-y --yes", "With --rebuild: do not ask first.")
@_service_options
@options.as_json
def backfill(
    ingesting: dict[str, Any],
    until: int | None,
    rebuild: str | None,
    dry_run: bool,
    yes: bool,
    service: _ServiceOptions,
    as_json: bool,
) -> None:
    """Store the rows that Kafka already holds, then exit.

    No message is stored twice, so it is safe to run it again, or while an ingester runs.

    --rebuild replaces one stream with what Kafka has of it, after a wrong setting or flag, or a drop. The stream keeps
    the settings that are not given. It first says which rows cannot come back, and asks. Queries see the old stream
    until the new one is whole, and if it is interrupted, the same command goes on.

    \b
    Example:
      zoomsvd backfill -b localhost:9092 -t sensors --store plant.zsvd --since 2026-03-01
      zoomsvd backfill -b localhost:9092 -t sensors --store plant.zsvd --rebuild pump-1 --tolerance 0
    """
    settings, ingesting = ingesting["reading"][1], _ingesting(**ingesting)
    if rebuild is not None:
        if (until, ingesting["since"]) != (None, None):
            raise click.UsageError("--rebuild reads all that the store has read, so it takes no --since or --until")
        source = ingesting["connection"], ingesting["topics"], ingesting["mapping"]
        RebuildJob(rebuild, *source, settings, dry_run, yes, as_json).run_on_store(ingesting["store_path"])
        return
    if dry_run or yes:
        raise click.UsageError("--dry-run and --yes go with --rebuild")
    if None not in (until, ingesting["since"]) and ingesting["since"] >= until:
        raise click.UsageError("--since must be earlier than --until")
    from ...consumers.ingest.backfill import Totals, run_backfill

    def job(stop: Event, **arguments: Any) -> tuple[Totals, bool]:
        with progress("Backfilling", unit="offsets") as advance:
            return run_backfill(**arguments, stop=stop, until=until, on_progress=advance), stop.is_set()

    totals, stopped = service.run("backfill", job, **ingesting)
    if as_json:
        show_json({name: count for name, count in totals._asdict().items() if name != "records_of_readings"})
    else:
        counts = {"row": totals.rows - totals.records_of_readings, "reading": totals.readings}
        stored = " and ".join(counted(count, noun) for noun, count in counts.items() if count) or "0 rows"
        say(f"Stored {stored} from {counted(totals.messages, 'message')}.")
        say(f"Rejected {totals.rejected:,}, skipped {totals.skipped:,}, no longer in Kafka {totals.lost:,}.")
        if totals.skipped_fields:
            say(f"Left out {counted(totals.skipped_fields, 'field')} whose values were not numbers.")
        if totals.rejected:
            say("'zoomsvd dead-letters' says why messages were rejected.")
    if stopped:
        raise NotReadyError("the backfill was stopped before its end; run it again to finish")

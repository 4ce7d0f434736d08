"""Commands that run the consumers: ingest, worker, serve and backfill."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from ..errors import NotReadyError
from ..settings import Settings
from . import options
from .terminal import counted, say

if TYPE_CHECKING:
    from ..kafka.settings import Connection

T = TypeVar("T")


def _ingesting(settings: dict[str, Any], stream: str | None, **others: Any) -> dict[str, Any]:
    from ..consumers.intake import Intake

    return {"intake": Intake(Settings.checked(**settings), stream), **others}


# Gives `ingesting`: the arguments that the ingester and a backfill share.
_ingesting_options = options.group(
    "ingesting",
    _ingesting,
    connection=options.kafka(),
    topics=click.option("-t", "--topic", "topics", required=True, multiple=True, help="A topic to read; may repeat."),
    store_path=options.store(),
    stream=click.option(
        "--stream",
        metavar="NAME",
        type=options.name,
        help="Put all rows in this stream.  [default: a message's stream entry, else its key, else its topic]",
    ),
    since=click.option(
        "--since", metavar="TIME|now", type=options.moment, help="Leave out messages with an older Kafka timestamp."
    ),
    settings=options.stream_settings,
)


def _run_here(job: Callable[..., T]) -> T:
    from ..consumers.service import stop_on_signals, use_one_blas_thread

    stop = stop_on_signals()
    use_one_blas_thread()
    return job(stop=stop)


@click.command()
@_ingesting_options
def ingest(ingesting: dict[str, Any]) -> None:
    """Store the rows of Kafka topics, until stopped.

    \b
    Example:
      zoomsvd ingest -b localhost:9092 -t sensors --store plant.zsvd
    """
    from ..consumers.ingester import run_ingester

    _run_here(partial(run_ingester, **ingesting))


@click.command()
@options.kafka()
@options.store()
def worker(connection: "Connection", store_path: Path) -> None:
    """Answer requests from Kafka, until stopped.

    \b
    Example:
      zoomsvd worker -b localhost:9092 --store plant.zsvd
    """
    from ..consumers.worker import run_worker

    _run_here(partial(run_worker, connection, store_path))


@click.command()
@_ingesting_options
def serve(ingesting: dict[str, Any]) -> None:
    """Run ingest and worker, as two processes.

    If either ends, the other is stopped and the exit status is 1.

    \b
    Example:
      zoomsvd serve -b localhost:9092 -t sensors --store plant.zsvd
    """
    from ..consumers.service import stop_on_signals

    stop = stop_on_signals()
    from .children import start_services

    with start_services(**ingesting) as children:
        while not stop.wait(0.1):
            children.check()


@click.command()
@_ingesting_options
@click.option("--until", metavar="TIME", type=options.moment, help="Leave out messages from this Kafka timestamp on.")
@options.as_json
def backfill(ingesting: dict[str, Any], until: int | None, as_json: bool) -> None:
    """Store the rows that topics hold now, then exit.

    Messages that the store has seen are skipped, so it is safe to run again, and beside an ingester.

    \b
    Example:
      zoomsvd backfill -b localhost:9092 -t sensors --store plant.zsvd --since 2026-03-01
    """
    if None not in (until, ingesting["since"]) and ingesting["since"] >= until:
        raise click.UsageError("--since must be earlier than --until")
    from ..consumers.backfill import run_backfill
    from .render import show_json

    totals, stopped = _run_here(lambda stop: (run_backfill(**ingesting, until=until, stop=stop), stop.is_set()))
    if as_json:
        show_json(totals)
    else:
        say(f"Stored {counted(totals.rows, 'row')} from {counted(totals.messages, 'message')}.")
        say(f"Rejected {totals.rejected:,}, skipped {totals.skipped:,}, lost to Kafka's retention {totals.lost:,}.")
    if stopped:
        raise NotReadyError("the backfill was stopped before its end; run it again to finish")


COMMANDS = [serve, ingest, worker, backfill]

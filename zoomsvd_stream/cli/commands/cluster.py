"""Commands that look after a cluster: status, adopt, and those that delete or mend streams."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from rich.filesize import decimal

from ...errors import NotReadyError
from .. import options
from ..mapping_options import reading_options
from ..output.terminal import counted, say, show_json
from . import amendments, removal, services
from .rebuild import RebuildJob
from .safeguards import SAFEGUARDS

if TYPE_CHECKING:
    from ...consumers.cluster.admin import Upkeep
    from ...consumers.ingest.mapping import MessageMapping
    from ...kafka.connection import Connection


def _open_upkeep(connection: "Connection") -> "AbstractContextManager[Upkeep]":
    from ...consumers.cluster.admin import open_upkeep

    return open_upkeep(connection)


@click.group(no_args_is_help=False)
def cluster() -> None:
    """Look after a cluster of several machines.

    Each machine, or node, runs "zoomsvd serve --cluster", and holds some of the topics' partitions.

    \b
    Example:
      zoomsvd cluster status -b localhost:9092
    """


@cluster.command()
@options.kafka()
@options.as_json
def status(connection: "Connection", as_json: bool) -> None:
    """Show which node has each partition, and its size.

    The exit status is 1 unless every partition is ready.

    \b
    Example:
      zoomsvd cluster status -b localhost:9092
    """
    from ..output import render

    with _open_upkeep(connection) as upkeep:
        found = upkeep.status()
    if as_json:
        show_json(found)
    else:
        rows = (
            [str(each.partition), each.node or "", each.state]
            + ([""] * 3 if each.n_bytes is None else [f"{each.n_streams:,}", f"{each.n_rows:,}", decimal(each.n_bytes)])
            for each in found
        )
        render.show(render.table([">partition", "last taken by", "state", ">streams", ">rows", ">size"], rows))
    if n_unready := sum(each.state != "ready" for each in found):
        raise NotReadyError(f"not ready: {n_unready:,} of {counted(len(found), 'partition')}; see the nodes' logs")


@cluster.command()
@options.kafka()
@options.option("-t --topic TOPIC", "A topic the nodes will read; may repeat.", "topics", required=True, multiple=True)
@options.store()
@reading_options
def adopt(
    connection: "Connection",
    topics: tuple[str, ...],
    store_path: Path,
    reading: tuple["MessageMapping", dict[str, Any]],
) -> None:
    """Copy a single machine's store into a new cluster.

    Run it before the first node starts. The nodes then read Kafka from where the store stopped. The store itself is
    not changed. Give the flags, or the --config, that the nodes will have: they show where each stream's messages are.

    \b
    Example:
      zoomsvd cluster adopt -b localhost:9092 -t sensors --store plant.zsvd
    """
    from ...consumers.cluster.adopt import adopt

    counts = adopt(connection, topics, store_path, reading[0])
    say(f"Copied {counted(sum(counts.values()), 'stream')} to {counted(len(counts), 'partition')}.")
    say("Now start each node with 'zoomsvd serve --cluster', and a new folder as its --store.")


@cluster.command()
@removal.prune_options
@options.kafka()
def prune(job: removal.PruneJob, connection: "Connection") -> None:
    """Free space: delete old rows, but keep their summaries.

    This is "zoomsvd prune" for a cluster. Without a STREAM, all streams that have times are pruned.

    \b
    Example:
      zoomsvd cluster prune -b localhost:9092 --before now-90d
    """

    with _open_upkeep(connection) as upkeep:
        job.run(upkeep, " on the nodes. Kafka frees its copy later.", timed_by_default=True)


@cluster.command()
@removal.drop_options
@options.kafka()
def drop(job: removal.DropJob, connection: "Connection") -> None:
    """Delete streams and their baselines, for good.

    \b
    Example:
      zoomsvd cluster drop pump-1 -b localhost:9092
      zoomsvd cluster drop --match 'test-*' -b localhost:9092 --dry-run
    """

    with _open_upkeep(connection) as upkeep:
        job.run(upkeep)


@cluster.command()
@amendments.configure_options
@options.kafka()
def configure(job: amendments.ConfigureJob, connection: "Connection") -> None:
    """Show a stream's settings, or change them from now on.

    \b
    Example:
      zoomsvd cluster configure pump-1 -b localhost:9092 --keep 90d
    """

    with _open_upkeep(connection) as upkeep:
        job.run(upkeep)


@cluster.command("rename-sensor")
@amendments.rename_options
@options.kafka()
def rename_sensor(job: amendments.RenameJob, connection: "Connection") -> None:
    """Give a sensor a new name, and keep its history.

    \b
    Example:
      zoomsvd cluster rename-sensor pump-1 TT101 inlet_temp -b localhost:9092
    """

    with _open_upkeep(connection) as upkeep:
        job.run(upkeep)


@cluster.command()
@amendments.erase_options
@options.kafka()
def erase(job: amendments.EraseJob, connection: "Connection") -> None:
    """Delete the rows of a range, or some sensors' values.

    \b
    Example:
      zoomsvd cluster erase pump-1 -b localhost:9092 --last 2h --sensor flow
    """

    with _open_upkeep(connection) as upkeep:
        job.run(upkeep)


@cluster.command()
@click.argument("name", metavar="STREAM", type=options.name)
@options.kafka()
@services.topics_option
@reading_options
@SAFEGUARDS["dry_run"]
@SAFEGUARDS["yes"]
@options.as_json
def rebuild(
    name: str,
    connection: "Connection",
    topics: tuple[str, ...],
    reading: tuple["MessageMapping", dict[str, Any]],
    dry_run: bool,
    yes: bool,
    as_json: bool,
) -> None:
    """Read a stream again from Kafka, with new settings and flags.

    This is "zoomsvd backfill --rebuild" for a cluster. The partitions' owners do the writing.

    \b
    Example:
      zoomsvd cluster rebuild pump-1 -b localhost:9092 -t sensors --tolerance 0
    """
    from ...consumers.cluster.routing.partition_operations import advance_rebuild
    from ...consumers.ingest.formats.registry import has_login

    # The request carries the flags of every topic in the config file, also of those that are not read.
    mapping = reading[0]
    if any(has_login(each.schema_registry) for each in [mapping, *map(mapping.for_topic, dict(mapping.topics))]):
        raise click.UsageError(
            "the registry's URL goes to the nodes through Kafka, so it must not hold a password; give the nodes, and "
            "this command, ZOOMSVD_REGISTRY_LOGIN"
        )
    with _open_upkeep(connection) as upkeep:
        RebuildJob(name, connection, topics, *reading, dry_run, yes, as_json).run(upkeep, advance_rebuild)

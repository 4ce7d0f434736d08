"""Commands that look after a cluster: status, adopt, prune and drop."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from ...errors import NotReadyError
from .. import options, removal
from ..output.terminal import counted, say

if TYPE_CHECKING:
    from ...kafka.connection import Connection


@click.group()
def cluster() -> None:
    """Look after the nodes of `serve --cluster`.

    \b
    Example:
      zoomsvd cluster status -b localhost:9092
    """


@cluster.command()
@options.kafka()
@options.as_json
def status(connection: "Connection", as_json: bool) -> None:
    """Show each partition's node, and what it holds.

    The exit status is 1 unless all are ready.

    \b
    Example:
      zoomsvd cluster status -b localhost:9092
    """
    from rich.filesize import decimal

    from ...consumers.cluster.admin import open_upkeep
    from ..output import render

    with open_upkeep(connection) as upkeep:
        found = upkeep.status()
    if as_json:
        render.show_json(found)
    else:
        rows = (
            [str(each.partition), each.node or "", each.state]
            + ([""] * 3 if each.n_bytes is None else [f"{each.n_streams:,}", f"{each.n_rows:,}", decimal(each.n_bytes)])
            for each in found
        )
        render.show(render.table([">partition", "last taken by", "state", ">streams", ">rows", ">size"], rows))
    if n_unready := sum(each.state != "ready" for each in found):
        raise NotReadyError(f"not ready: {n_unready:,} of {counted(len(found), 'partition')}")


@cluster.command()
@options.kafka()
@click.option("-t", "--topic", "topics", required=True, multiple=True, help="A topic the nodes will read; may repeat.")
@options.store()
def adopt(connection: "Connection", topics: tuple[str, ...], store_path: Path) -> None:
    """Copy a single machine's store into a new cluster.

    Run it before the first node starts. The nodes read on from where the store stops, and it is not changed.

    \b
    Example:
      zoomsvd cluster adopt -b localhost:9092 -t sensors --store plant.zsvd
    """
    from ...consumers.cluster.adopt import adopt

    counts = adopt(connection, topics, store_path)
    say(f"Copied {counted(sum(counts.values()), 'stream')} to {counted(len(counts), 'partition')}.")
    say("Now start each node with `zoomsvd serve --cluster` and a new folder.")


@cluster.command()
@removal.prune_options
@options.kafka()
def prune(order: removal.Prune, connection: "Connection") -> None:
    """Drop old rows' factors, and keep their summaries.

    As `zoomsvd prune`, done by the streams' owners. Without a STREAM, all that have times are pruned.

    \b
    Example:
      zoomsvd cluster prune -b localhost:9092 --before now-90d
    """
    from ...consumers.cluster.admin import open_upkeep

    note = ", on the nodes and, once Kafka has compacted it, in the changelog."
    with open_upkeep(connection) as upkeep:
        order.run(upkeep, note, unnamed_row_clocks=False)


@cluster.command()
@removal.drop_options
@options.kafka()
def drop(order: removal.Drop, connection: "Connection") -> None:
    """Delete streams and their baselines, for good.

    \b
    Example:
      zoomsvd cluster drop pump-1 -b localhost:9092
      zoomsvd cluster drop --match 'test-*' -b localhost:9092 --dry-run
    """
    from ...consumers.cluster.admin import open_upkeep

    with open_upkeep(connection) as upkeep:
        order.run(upkeep)


COMMANDS = [cluster]

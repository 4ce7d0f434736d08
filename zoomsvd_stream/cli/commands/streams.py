"""The streams command."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import click

from .. import options

if TYPE_CHECKING:
    from rich.console import RenderableType

    from ...queries.listing import PartitionInfo, StreamInfo
    from ...times import Time

_ADVICE = {
    "unread": "left out by --since; 'zoomsvd backfill' reads them.",
    "rejected": "'zoomsvd dead-letters' says why.",
    "lost": "Kafka deleted them before the store had read them.",
}


@click.command()
@options.source
@click.option("--partitions", "only_partitions", is_flag=True, help="List every Kafka partition read, instead.")
@options.as_json
def streams(source: options.Source, only_partitions: bool, as_json: bool) -> None:
    """List the streams, with their rows, span, size and lag.

    The lag and the rejected and lost counts are totals of the topics that fed the stream, as of the last commit. The
    partitions that they come from are listed below.

    \b
    Example:
      zoomsvd streams -b localhost:9092
    """
    from ..output import render

    with source as opened:
        if as_json:
            render.show_json(opened.partitions() if only_partitions else opened.streams())
        elif only_partitions:
            render.show(*_partitions(opened.partitions()))
        else:
            found = opened.streams()
            notable = [each for each in opened.partitions() if any(_counts(each))]
            render.show(_streams(found), *(["", *_partitions(notable)] if notable else []))


def _streams(found: Sequence["StreamInfo"]) -> "RenderableType":
    from rich.filesize import decimal
    from rich.text import Text

    from ..output.render import line, table

    if not found:
        return line("There are no streams yet; add rows with 'zoomsvd import' or 'zoomsvd publish'.")
    kafka = ["lag", "rejected", "lost"] if any(info.topics for info in found) else []
    rows: Iterator[Sequence[str | Text]] = (
        (
            info.name,
            f"{info.n_rows:,}",
            f"{len(info.sensors):,}",
            Text(f"{_briefly(info.first_time)}\n{_briefly(info.last_time)}".strip()),
            decimal(info.n_bytes),
            *(f"{getattr(info, name):,}" if info.topics else "" for name in kafka),
        )
        for info in found
    )
    return table(["stream", ">rows", ">sensors", "first, last", ">size", *(f">{name}" for name in kafka)], rows)


def _briefly(time: "Time | None") -> str:
    """To the millisecond, which leaves room for the other columns."""
    import numpy as np

    from ..output.render import when

    return when(time.astype("datetime64[ms]") if isinstance(time, np.datetime64) else time)


def _partitions(found: Sequence["PartitionInfo"]) -> Iterator["RenderableType"]:
    from ..output.render import line, table

    if not found:
        yield line("No Kafka topic has been read into this store.")
        return
    rows = ((info.topic, str(info.partition), *(f"{count:,}" for count in _counts(info))) for info in found)
    yield table(["topic", ">partition", ">lag", ">unread", ">rejected", ">lost"], rows)
    for name, advice in _ADVICE.items():
        if any(getattr(info, name) for info in found):
            yield line(f"{name}: {advice}", "dim")


def _counts(info: "PartitionInfo") -> tuple[int, ...]:
    return info.lag, info.unread, info.rejected, info.lost


COMMANDS = [streams]

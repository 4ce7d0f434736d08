"""Tables of what a store holds: its streams, and the Kafka partitions that it has read."""

from collections.abc import Iterator, Sequence

import numpy as np
from rich.filesize import decimal
from rich.text import Text

from ...queries.caveats import WarnedList
from ...queries.listing import StreamInfo
from ...storage.offsets import PartitionInfo
from ...times import Time
from .render import Paragraphs, line, table, warnings, when

_COUNTS = ("lag", "unread", "rejected", "lost")
_ADVICE = {
    "unread": "left out by --since; 'zoomsvd backfill' reads them.",
    "rejected": "'zoomsvd dead-letters' says why.",
    "lost": "Kafka deleted them before the store had read them.",
}


def streams(found: WarnedList[StreamInfo], all_partitions: WarnedList[PartitionInfo]) -> Paragraphs:
    """The streams, and below them the partitions that have messages which are not stored."""
    counts = ["lag", "rejected", "lost"] if any(info.topics for info in found) else []
    rows: Iterator[Sequence[str | Text]] = (
        (
            *(info.name, f"{info.n_rows:,}", f"{len(info.sensors):,}"),
            Text(f"{_to_millisecond(info.first_time)}\n{_to_millisecond(info.last_time)}".strip()),
            decimal(info.n_bytes),
            *(f"{getattr(info, name):,}" if info.topics else "" for name in counts),
        )
        for info in found
    )
    headings = ["stream", ">rows", ">sensors", "first, last", ">size", *(f">{name}" for name in counts)]
    advice = "There are no streams yet; add rows with 'zoomsvd import' or 'zoomsvd publish'."
    yield table(headings, rows) if found else advice
    yield from warnings(found.warnings)
    if notable := [info for info in all_partitions if any(getattr(info, name) for name in _COUNTS)]:
        yield from ("", *partitions(WarnedList(notable, all_partitions.warnings)))


def partitions(found: WarnedList[PartitionInfo]) -> Paragraphs:
    """The partitions' counts, and what to do about those that are not 0."""
    rows = ((info.topic, str(info.partition), *(f"{getattr(info, name):,}" for name in _COUNTS)) for info in found)
    headings = ["topic", ">partition", *(f">{name}" for name in _COUNTS)]
    yield table(headings, rows) if found else "No Kafka topic has been read into this store."
    for name, advice in _ADVICE.items():
        if any(getattr(info, name) for info in found):
            yield line(f"{name}: {advice}", "dim")
    yield from warnings(found.warnings)


def _to_millisecond(time: Time | None) -> str:
    """More digits would leave no room for the other columns."""
    return when(time.astype("datetime64[ms]") if isinstance(time, np.datetime64) else time)

"""The `streams` query: what a store holds."""

from dataclasses import dataclass

from ..storage import catalog
from ..storage.records import Snapshot
from ..times import Time
from .source import Source


@dataclass(frozen=True)
class StreamInfo:
    """A stream at a glance. Its times are None until it has rows."""

    name: str
    n_rows: int
    sensors: list[str]
    first_time: Time | None
    last_time: Time | None
    n_bytes: int  # of summaries, factors and open rows


def list_streams(snapshot: Snapshot) -> list[StreamInfo]:
    found = [_info(Source(snapshot, definition)) for definition in catalog.definitions(snapshot)]
    return sorted(found, key=lambda info: info.name)


def _info(source: Source) -> StreamInfo:
    definition, state = source.definition, source.state
    row_bytes = 8 * (1 + len(definition.sensors))
    return StreamInfo(
        name=definition.name,
        n_rows=state.n_rows,
        sensors=list(definition.sensors),
        first_time=source.time_out(state.first_time) if state.n_rows else None,
        last_time=source.time_out(state.last_time) if state.n_rows else None,
        n_bytes=sum(
            lane.summary_bytes + lane.factor_bytes - lane.pruned_bytes + lane.n_open * row_bytes for lane in state.lanes
        ),
    )

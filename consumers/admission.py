"""Decodes a batch, and settles which messages the store refuses before any row is written.

A run may hold many messages, and a message many runs. So the store cannot be left to refuse run by run.
"""

import logging
from collections.abc import Iterable
from itertools import groupby
from operator import itemgetter

from confluent_kafka import Message

from .._ext.decode import Decoded
from ..errors import BadRowError, TooLargeError, ZoomSVDError
from ..settings import Settings
from ..storage import catalog
from ..storage.catalog import Definition
from ..storage.records import Snapshot
from ..storage.writer import Writer, admitting
from .intake import Intake

Claim = tuple[int, str, tuple[str, ...] | None, int]  # a message's position; its rows' stream, sensors and width

log = logging.getLogger("zoomsvd")
_remarked: set[str] = set()


def admissible(messages: list[Message], writer: Writer, snapshot: Snapshot, intake: Intake, horizon: int) -> Decoded:
    """The writer will admit every one of the runs, in their order."""

    def time_unit(name: str) -> str | None:
        definition = writer.find(name)
        return (intake.defaults if definition is None else definition.settings).time_unit

    decoded = Decoded(messages, time_unit, horizon, intake.stream, intake.stream_from, intake.time_field)
    whole_batch = ((0, run.stream, run.sensors, run.values.shape[1]) for run in decoded.runs)
    if _refusals(whole_batch, writer, snapshot, intake.defaults):
        decoded.reject(_refusals(decoded.claims(), writer, snapshot, intake.defaults))
    _remark(
        decoded.skipped_field,
        "skipping fields that are not numbers, such as %.200r; if one tells devices apart, name it with --stream-from",
    )
    _remark(
        decoded.mixed_stream,
        "the stream %.200r gets Telegraf metrics that differ in name or tags, and takes their fields of one name as "
        "one sensor; to keep them apart, give --stream-from name, and --stream-from TAG for each such tag",
    )
    return decoded


def _refusals(
    claims: Iterable[Claim], writer: Writer, snapshot: Snapshot, defaults: Settings
) -> dict[int, ZoomSVDError]:
    """Plays the claims through by the writer's rules. A position's claims are all granted, or none."""
    granted: dict[str, Definition] = {}
    n_streams = catalog.count(snapshot)
    refusals: dict[int, ZoomSVDError] = {}
    for position, together in groupby(claims, itemgetter(0)):
        wanted: dict[str, Definition] = {}
        n_new = 0
        try:
            for _, name, sensors, width in together:
                before = wanted.get(name) or granted.get(name) or writer.find(name)
                if before is None:
                    if not name:
                        raise BadRowError("a stream's name must not be empty")
                    catalog.check_room(n_streams + n_new)
                    before, n_new = Definition(name, 0, defaults), n_new + 1
                wanted[name] = admitting(before, sensors, width)
        except (BadRowError, TooLargeError) as error:
            refusals[position] = error
        else:
            granted |= wanted
            n_streams += n_new
    return refusals


def _remark(name: str | None, text: str) -> None:
    """Once in the life of the process."""
    if name is not None and text not in _remarked:
        _remarked.add(text)
        log.warning(text, name)

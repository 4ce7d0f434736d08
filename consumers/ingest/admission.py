"""Decodes a batch, and settles which messages the store refuses before any row is written.

A run may hold many messages, and a message many runs. So the store cannot be left to refuse run by run.
"""

import logging
from collections.abc import Iterable
from itertools import groupby
from operator import itemgetter

from ..._ext.decode import Decoded
from ..._ext.records import Records
from ...errors import BadRowError, TooLargeError, ZoomSVDError
from ...limits import MAX_MESSAGE_CELLS, MAX_STREAMS, check_new_name
from ...storage import catalog
from ...storage.catalog import Definition
from ...storage.transaction import Snapshot
from ...storage.writer import Writer, admitting
from .formats import MessageMapping

# A message's position; its rows' stream, sensors, width and number.
Claim = tuple[int, str, tuple[str, ...] | None, int, int]

_MANY_STREAMS = 1000  # the first warning comes here, and another at each doubling

_SKIPPING = "skipping fields that are not sensors, such as %.200r; if one tells devices apart, give --stream-from FIELD"
_MIXING = (
    "the stream %.200r gets Telegraf metrics that differ in name or tags, and takes their fields of one name as one "
    "sensor; to keep them apart, give --stream-from name, and --stream-from TAG for each such tag"
)
_UNTIMED = (
    "the stream %.200r gets maps without time, timestamp, ts or @timestamp, which take Kafka's timestamp; if another "
    "field holds their time, give --time-field FIELD"
)
_MULTIPLYING = (
    "the store has {count:,} streams or more, the newest being %.200r, and takes no more than {limit:,}. If these are "
    "not devices but keys that differ for each message, give --stream NAME or --stream-from FIELD, and clear them with "
    "`zoomsvd drop --match PATTERN`"
)

log = logging.getLogger("zoomsvd")
_remarked: set[str] = set()


class Admission:
    """For one transaction. The writer will admit all the runs that `decode` gives, in the order given."""

    def __init__(self, writer: Writer, snapshot: Snapshot, mapping: MessageMapping, horizon: int) -> None:
        self._writer, self._mapping, self._horizon = writer, mapping, horizon
        self._promised: dict[str, Definition] = {}
        self._n_streams = catalog.count(snapshot)
        self._newest_stream: str | None = None
        self.n_cells = 0  # of all the runs so far, at their streams' full width

    def decode(self, messages: Records) -> Decoded:
        mapping = self._mapping
        decoded = Decoded(
            messages, self._time_unit, self._horizon, mapping.stream, mapping.stream_from, mapping.time_field
        )
        if self._refusals((0, run.stream, run.sensors, run.values.shape[1], len(run.times)) for run in decoded.runs):
            decoded.reject_messages(self._refusals(decoded.claims()))
        _remark(decoded.skipped_field, _SKIPPING)
        _remark(decoded.mixed_stream, _MIXING)
        _remark(decoded.untimed_stream, _UNTIMED)
        if doublings := (self._n_streams // _MANY_STREAMS).bit_length():
            passed = _MANY_STREAMS * 2 ** (doublings - 1)
            _remark(self._newest_stream, _MULTIPLYING.format(count=passed, limit=MAX_STREAMS))
        return decoded

    def _time_unit(self, name: str) -> str | None:
        definition = self._writer.find(name)
        return (self._mapping.defaults if definition is None else definition.settings).time_unit

    def _refusals(self, claims: Iterable[Claim]) -> dict[int, ZoomSVDError]:
        """Plays the claims through by the writer's rules. Those of one position are all granted, or none."""
        refusals: dict[int, ZoomSVDError] = {}
        for position, together in groupby(claims, itemgetter(0)):
            try:
                self._promise(together)
            except (BadRowError, TooLargeError) as error:
                refusals[position] = error.with_traceback(None)
        return refusals

    def _promise(self, claims: Iterable[Claim]) -> None:
        wanted: dict[str, Definition] = {}
        n_streams, newest, n_cells = self._n_streams, self._newest_stream, 0
        for _, name, sensors, width, n_rows in claims:
            before = wanted.get(name) or self._promised.get(name) or self._writer.find(name)
            if before is None:
                if not name:
                    raise BadRowError("a stream's name must not be empty")
                check_new_name("stream", name)
                catalog.check_room(n_streams)
                before, n_streams, newest = Definition(name, 0, self._mapping.defaults), n_streams + 1, name
            wanted[name] = admitting(before, sensors, width)
            n_cells += n_rows * len(wanted[name].sensors)
        # Rows for one stream are sealed as they go. Spread over many, they all stay open, and take their full size.
        if n_cells > (limit := MAX_MESSAGE_CELLS if len(wanted) == 1 else MAX_MESSAGE_CELLS // 8):
            raise TooLargeError(
                f"the message's rows times their streams' sensors make {n_cells:,} cells, over the limit of {limit:,}; "
                "send fewer rows in a message"
            )
        self._promised |= wanted
        self._n_streams, self._newest_stream = n_streams, newest
        self.n_cells += n_cells


def _remark(name: str | None, text: str) -> None:
    """Once in the life of the process."""
    if name is not None and text not in _remarked:
        _remarked.add(text)
        log.warning(text, name)

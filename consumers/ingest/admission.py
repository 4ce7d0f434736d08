"""Finds the messages that the store would refuse, before any row is written.

The writer takes runs of rows, but a message is stored or rejected whole. One run may hold many messages, and one
message many runs, so the writer's rules are tried here first, on the messages.
"""

from collections.abc import Callable, Iterable
from itertools import groupby
from operator import itemgetter

from ..._ext.decode.decoder import DecodedMessages
from ..._ext.kafka.batch import RecordBatch
from ...errors import BadRowError, TooLargeError, ZoomSVDError
from ...limits import MAX_MESSAGE_CELLS, MAX_STREAMS, check_new_name
from ...storage import catalog
from ...storage.catalog import Definition
from ...storage.writer import admitting, merge_renamed
from . import formats

# What a message asks of one stream: the message's position, the stream, the sensors, their number, and how many rows.
StreamClaim = tuple[int, str, tuple[str, ...] | None, int, int]

_MANY_STREAMS = 1000  # the first warning comes here, and another at each doubling

_MULTIPLYING = (
    "the store has {count:,} streams or more, the newest being %.200r, and takes no more than {limit:,}. If these are "
    "not devices but keys that differ for each message, give --stream NAME or --stream-from FIELD, and clear them with "
    "`zoomsvd drop --match PATTERN`"
)


class Admission:
    """For one transaction. The writer will admit all the runs that `decode` gives, in the order given.

    `find` gives a stream's definition, and `n_streams` is how many the store has. With `only`, that holds for the runs
    of that stream, and the others are not checked.
    """

    def __init__(
        self,
        find: Callable[[str], Definition | None],
        n_streams: int,
        mapping: formats.MessageMapping,
        horizon: int,
        only: str | None = None,
    ) -> None:
        self._find, self._mapping, self._horizon, self._only = find, mapping, horizon, only
        self._reserved: dict[str, Definition] = {}
        self._n_streams = n_streams
        self._newest_stream: str | None = None
        self.n_cells = 0  # of all the runs so far, at their streams' full width

    def decode(self, messages: RecordBatch) -> DecodedMessages:
        """Decode messages, and reject those that the writer would refuse. The runs that are left can all be stored."""
        decoded = formats.decode(messages, self._mapping, self._time_unit, self._horizon)
        if self._contradiction(decoded):
            decoded.reject_messages(self._contradicting(messages))
        # Nearly always every run fits. Only if one does not are the messages checked one by one.
        if self._refusals((0, run.stream, run.sensors, run.values.shape[1], len(run.times)) for run in decoded.runs):
            decoded.reject_messages(self._refusals(decoded.claims()))
        formats.warn_of_misreadings(decoded)
        if doublings := (self._n_streams // _MANY_STREAMS).bit_length():
            passed = _MANY_STREAMS * 2 ** (doublings - 1)
            formats.warn_once(_MULTIPLYING.format(count=passed, limit=MAX_STREAMS), self._newest_stream)
        return decoded

    def _contradiction(self, decoded: DecodedMessages) -> BadRowError | None:
        """The error for a row that gives a renamed sensor different readings under two names, if there is one."""
        for run in decoded.runs:
            if run.sensors and (definition := self._find(run.stream)) and definition.aliases:
                try:
                    merge_renamed(definition, run.sensors, run.values)
                except BadRowError as error:
                    return error.with_traceback(None)
        return None

    def _contradicting(self, messages: RecordBatch) -> dict[int, BadRowError]:
        """A run does not say which message a row came from, so this decodes them one by one."""
        errors = {}
        for position in range(len(messages)):
            alone = RecordBatch.of([messages.message(position)])
            if error := self._contradiction(formats.decode(alone, self._mapping, self._time_unit, self._horizon)):
                errors[position] = error
        return errors

    def _time_unit(self, name: str) -> str | None:
        definition = self._find(name)
        return (self._mapping.defaults if definition is None else definition.settings).time_unit

    def _refusals(self, claims: Iterable[StreamClaim]) -> dict[int, ZoomSVDError]:
        """Try the claims by the writer's rules. Returns the error for each position whose claims are refused."""
        refusals: dict[int, ZoomSVDError] = {}
        for position, together in groupby(claims, itemgetter(0)):
            try:
                self._reserve(together)
            except (BadRowError, TooLargeError) as error:
                refusals[position] = error.with_traceback(None)
        return refusals

    def _reserve(self, claims: Iterable[StreamClaim]) -> None:
        """Reserve the streams, sensors and cells that one message needs; or raise, and reserve none."""
        wanted: dict[str, Definition] = {}
        n_streams, newest, n_cells = self._n_streams, self._newest_stream, 0
        for _, name, sensors, width, n_rows in claims:
            if self._only not in (None, name):
                continue
            before = wanted.get(name) or self._reserved.get(name) or self._find(name)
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
        self._reserved |= wanted
        self._n_streams, self._newest_stream = n_streams, newest
        self.n_cells += n_cells

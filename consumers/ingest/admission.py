"""Finds the messages that the store would refuse, before any row is written.

The writer takes runs of rows, but a message is stored or rejected whole. One run may hold many messages, and one
message many runs, so the writer's rules are tried here first, on the messages.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from operator import itemgetter

import numpy as np

from ..._ext.decode.decoder import DecodedMessages, RowRun
from ..._ext.kafka.batch import RecordBatch
from ..._ext.updater.lookups import SettingsFinder
from ..._ext.updater.updater import rows_made, sift
from ...errors import BadRequestError, BadRowError, TooLargeError, ZoomSVDError
from ...limits import MAX_MESSAGE_CELLS, MAX_STREAMS, check_new_name
from ...settings import Settings
from ...storage import catalog
from ...storage.catalog import Definition
from ...storage.readings import most_rows
from ...storage.writer import admitting, merge_renamed, template_for
from . import decoding
from .formats import Converter, explain
from .label_samples import LabelSamples
from .lookahead import Lookahead
from .mapping import MessageMapping
from .misreadings import RANDOM_KEY, Examiner, Misreading, warn_of_random_keys, warn_once

# What a message asks of one stream: the message's position, the stream, the sensors, their number, and how many rows.
StreamClaim = tuple[int, str, tuple[str, ...] | None, int, int]

_MANY_STREAMS = 1000  # the first warning comes here, and another at each doubling

_MULTIPLYING = (
    "the store has {count:,} streams or more, the newest being %.200r, and takes no more than {limit:,}. If these are "
    "not devices but keys that differ for each message, give --stream NAME or --stream-from FIELD, and clear them with "
    "`zoomsvd drop --match PATTERN`"
)


class _NewSettings:
    """The settings of the streams that one transaction would create."""

    def __init__(self, mapping: MessageMapping) -> None:
        self._mapping = mapping
        self._decided: dict[str, Settings] = {}
        self.clashes: dict[str, str] = {}  # why some streams' settings do not go together

    def settings(self, name: str, single_readings: bool) -> Settings:
        if name not in self._decided:
            try:
                self._decided[name] = self._mapping.settings_for(name, single_readings=single_readings)
            except BadRequestError as error:  # such as a `hold` from one pattern, too long for another's `interval`
                self._decided[name], self.clashes[name] = self._mapping.defaults, str(error)
        return self._decided[name]


class Admission:
    """For one transaction. The writer will admit all the runs that `decode` gives, in the order given.

    `find` gives a stream's definition, and `n_streams` is how many the store has. With `only`, that holds for the runs
    of that stream, and the others are not checked. `samples` are what earlier transactions have kept of the messages.
    """

    def __init__(
        self,
        find: Callable[[str], Definition | None],
        n_streams: int,
        mapping: MessageMapping,
        horizon: int,
        only: str | None = None,
        converter: Converter | None = None,
        samples: LabelSamples | None = None,
        lookahead: Lookahead | None = None,
    ) -> None:
        self._decode_messages = lookahead.decode if lookahead else decoding.decode
        self._samples = samples or LabelSamples()
        self._find, self._mapping, self._horizon, self._only = find, mapping, horizon, only
        self._converter = converter or Converter(mapping)
        self._reserved: dict[str, Definition] = {}
        self._n_streams = n_streams
        self._newest_stream: str | None = None
        self._new = _NewSettings(mapping)
        self._settings = SettingsFinder(find, self._new.settings)
        # settings_of(name) gives the settings that a stream has or will get. For a new one, the first call decides.
        self.settings_of = self._settings.settings
        self.n_cells = 0  # of all the runs so far, at their streams' full width
        self.misreadings: list[Misreading] = []  # in all the messages so far
        self.keyed_again: list[str] = []  # streams whose keys look random, but have come more than once

    def decode(self, messages: RecordBatch) -> DecodedMessages:
        """Decode messages, and reject those that the writer would refuse. The runs that are left can all be stored."""
        decoded = self._decode(messages)
        examiner = Examiner(decoded, self._mapping.for_topic(messages.topic))
        examiner.explain_errors()
        others, n_cells = sift(decoded.runs, self._find, self._reserved)
        if self._contradiction(others):
            decoded.reject_messages(self._contradicting(messages))
            others, n_cells = sift(decoded.runs, self._find, self._reserved)
        # Nearly always every run fits. Only if one does not are the messages checked one by one.
        try:
            self._reserve(((0, run.stream, run.sensors, run.width, self._rows_made(run)) for run in others), n_cells)
        except (BadRowError, TooLargeError):
            decoded.reject_messages(self._refusals(self._claims(decoded)))
        self._note_misreadings(examiner)
        self.misreadings += examiner.turn_taking(messages, self._samples, self.misreadings)
        if doublings := (self._n_streams // _MANY_STREAMS).bit_length():
            passed = _MANY_STREAMS * 2 ** (doublings - 1)
            warn_once(_MULTIPLYING.format(count=passed, limit=MAX_STREAMS), self._newest_stream)
        return decoded

    def _decode(self, messages: RecordBatch) -> DecodedMessages:
        mapping, converted = self._mapping.for_topic(messages.topic), self._converter.convert(messages)
        decoded = self._decode_messages(messages, mapping, self._settings, self._horizon, converted)
        explain(messages, converted, decoded.errors)
        return decoded

    def _note_misreadings(self, examiner: Examiner) -> None:
        self.misreadings += examiner.misreadings()
        once = [name for name, is_alone in examiner.randomly_keyed.items() if is_alone and self._find(name) is None]
        self.misreadings += [Misreading(name, "unmapped", RANDOM_KEY) for name in once]
        self.keyed_again += examiner.randomly_keyed.keys() - once
        warn_of_random_keys(once)

    def _rows_made(self, run: RowRun) -> int:
        """The most rows that a run can make. Live readings lie close together, and then their extent is enough."""
        settings = self.settings_of(run.stream)
        n_rows = rows_made(settings, run.times)
        return n_rows if n_rows >= 0 else most_rows(settings, run.times)

    def _claims(self, decoded: DecodedMessages) -> Iterator[StreamClaim]:
        """Each record's claim. With an interval, a message also claims the rows that its readings are held for."""
        claimed: dict[tuple[int, str], int] = {}
        for run in decoded.runs:
            if (settings := self.settings_of(run.stream)).interval:
                positions, starts = np.unique(decoded.positions(run), return_index=True)
                for position, times in zip(positions.tolist(), np.split(run.times, starts[1:]), strict=True):
                    n_rows = most_rows(settings, times) if len(times) > 1 else 1
                    claimed[position, run.stream] = claimed.get((position, run.stream), 0) + n_rows
        for position, name, sensors, width, n_rows in decoded.claims():
            has_interval = self.settings_of(name).interval
            yield position, name, sensors, width, claimed.pop((position, name), 0) if has_interval else n_rows

    def _contradiction(self, runs: list[RowRun]) -> BadRowError | None:
        """The error for a row that gives a renamed sensor different readings under two names, if there is one."""
        for run in runs:
            if run.sensors and run.columns is None and (definition := self._find(run.stream)) and definition.aliases:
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
            if error := self._contradiction(self._decode(alone).runs):
                errors[position] = error
        return errors

    def _refusals(self, claims: Iterable[StreamClaim]) -> dict[int, ZoomSVDError]:
        """Try the claims by the writer's rules. Returns the error for each position whose claims are refused."""
        refusals: dict[int, ZoomSVDError] = {}
        for position, together in groupby(claims, itemgetter(0)):
            try:
                self._reserve(together)
            except (BadRowError, TooLargeError) as error:
                refusals[position] = error.with_traceback(None)
        return refusals

    def _reserve(self, claims: Iterable[StreamClaim], n_other_cells: int = 0) -> None:
        """Reserve the streams, sensors and cells that one message needs; or raise, and reserve none.

        It has `n_other_cells` more in streams that are not claimed.
        """
        wanted: dict[str, Definition] = {}
        rows: dict[str, int] = {}
        n_streams, newest = self._n_streams, self._newest_stream
        for _, name, sensors, width, n_rows in claims:
            if self._only not in (None, name):
                continue
            before = wanted.get(name) or self._reserved.get(name) or self._find(name)
            if before is None:
                if not name:
                    raise BadRowError("a stream's name must not be empty")
                check_new_name("stream", name)
                if name in self._new.clashes:
                    raise BadRowError(f"the settings for the stream {name!r:.200} clash: {self._new.clashes[name]}")
                catalog.check_room(n_streams)
                wanted[name] = template_for(self.settings_of(name), sensors, width).model
                n_streams, newest = n_streams + 1, name
            else:
                # A template's model has no name, and a refusal must give one.
                wanted[name] = admitting(before if before.name else replace(before, name=name), sensors, width)
            rows[name] = rows.get(name, 0) + n_rows
        n_cells = n_other_cells + sum([n_rows * len(wanted[name].sensors) for name, n_rows in rows.items()])
        # Rows for one stream are sealed as they go. Spread over many, they all stay open, and take their full size.
        if n_cells > (limit := MAX_MESSAGE_CELLS if len(wanted) == 1 and not n_other_cells else MAX_MESSAGE_CELLS // 8):
            raise TooLargeError(
                f"the message's rows times their streams' sensors make {n_cells:,} cells, over the limit of {limit:,}; "
                "send fewer rows in a message"
            )
        self._reserved |= wanted
        self._n_streams, self._newest_stream = n_streams, newest
        self.n_cells += n_cells

"""Turns what the decoder suspects of a batch into warnings for its streams, and into cures for its rejections."""

import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import repeat
from typing import Literal, NamedTuple

from ...._ext.decode.contract import Suspicion
from ...._ext.decode.decoder import DecodedMessages
from ...._ext.kafka.batch import RecordBatch
from ....errors import BadRowError
from ....limits import MAX_STREAMS
from ..advice import vocabulary as words
from ..advice.naming import label_taking_turns
from ..advice.placing import place
from ..label_samples import KeyAndValue, LabelSamples
from ..mapping import PLACING_FLAGS, MessageMapping
from . import cures
from .cures import RANDOM_KEY, TIME_FIRST, Cures
from .log_once import warn_once, warn_once_for
from .shape_findings import BatchFindings, as_text, parsed

_RANDOM_KEYS_LOGGED = 3  # one or two such streams may well be devices that have just begun

# A UUID, a hash, a serial number or the like. A device's id can look the same, but it comes again.
_LOOKS_RANDOM = re.compile(r"(?=.*\d)(?:[\dA-Fa-f-]{8,}|(?=(?:.*\d){3})[\dA-Za-z+/=_-]{20,64})\Z")
# Without one of these, what is stored is wrong. Without the others, it is only incomplete.
_AGAINST_MISREADING = ("records_from", "sensor_from", "value_field", "quality_field", "time_field", "stream_from")

_SKIPPING = "skipping fields that are not sensors, such as %.200r; if one tells devices apart, give --stream-from FIELD"
_UNTIMED = (
    "the stream %.200r gets maps without time, timestamp, ts or @timestamp, which take Kafka's timestamp; if another "
    "field holds their time, give --time-field PATH"
)
_NO_QUALITY = "the stream %.200r gets readings without the entry that --quality-field names, and takes them as good"
_BAD_QUALITY = "readings of the quality %.60r are gaps; if that is a good one, add it with --good"
_GUESSED = (
    "some local times in %.200r came twice as the clocks went back, and Kafka's timestamps do not tell which was "
    "meant; they were taken for the first"
)


class Misreading(NamedTuple):
    """A warning for a stream's answers."""

    stream: str
    code: Literal["skipped", "unmapped"]
    message: str
    fields: tuple[str, ...] = ()


class Examiner:
    """Looks into one decoded batch. `mapping` is its topic's."""

    def __init__(self, decoded: DecodedMessages, mapping: MessageMapping) -> None:
        self._decoded, self._mapping = decoded, mapping
        self._findings, self._cures = BatchFindings(decoded), Cures(mapping)
        self._labelled: set[str] = set()  # the streams whose messages have text that no flag uses
        self._naming = (*mapping.stream_from, *mapping.sensor_from)
        self._used = frozenset(
            ["stream", *self._naming, mapping.quality_field, mapping.time_field, mapping.value_field]
        )
        self.randomly_keyed: dict[str, bool] = {}  # streams whose keys look so, and whether each has just one message

    def explain_errors(self) -> None:
        """Add to the cause of each rejection the flags that would read the message, if there are any."""
        errors = self._decoded.errors
        for position, error in errors.items():
            if type(error) is BadRowError and (cure := self._cure(position, str(error))):
                errors[position] = BadRowError(f"{error}; {cure}")

    def misreadings(self) -> list[Misreading]:
        """What the accepted messages' streams should warn of. This logs them, and what concerns only the log."""
        warn_once(_SKIPPING, self._decoded.skipped_field)
        if self._decoded.n_guessed_times:
            warn_once(_GUESSED, self._mapping.timezone)
        found, by_key = [], int(Suspicion.NAMED_BY_KEY)
        for stream, doubts, position, example, is_alone in self._decoded.doubts():
            if doubts & by_key and not _is_plain_key(stream):
                if cure := cures.for_key(stream.encode()):
                    found.append(Misreading(stream, "unmapped", f"The stream is named after {cure}."))
                else:
                    self.randomly_keyed[stream] = is_alone
            if doubts != by_key:
                found += self._judge(stream, doubts, position, example)
        return _after_logging(found)

    def turn_taking(self, messages: RecordBatch, samples: LabelSamples, known: list[Misreading]) -> list[Misreading]:
        """Warnings for streams whose samples show mixed series, unless `known` has an `unmapped` for them already."""
        mixed = samples.mixed_streams(messages, self._decoded, self._labelled, self._label_taking_turns)
        warned = {each.stream for each in known if each.code == "unmapped"} if mixed else ()
        return _after_logging(
            [
                Misreading(name, "unmapped", cures.for_turn_taking(path))
                for name, path in mixed.items()
                if name not in warned
            ]
        )

    def _label_taking_turns(self, sample: list[KeyAndValue]) -> str | None:
        messages = [parsed(value) for _, value in sample]
        if len({tuple(_texts(message)) for message in messages}) == 1:
            return None  # no text varies, as in most streams, and that is far quicker to see
        roles = place(messages, [key for key, _ in sample], is_sample=False)
        if roles is None or roles.flags.get("records_from", ".") != (self._mapping.records_from or "."):
            return None
        return label_taking_turns(roles, self._naming, lambda path: path in self._used or self._cures.is_ignored(path))

    def _judge(self, stream: str, doubts: int, position: int, example: bytes | None) -> Iterator[Misreading]:
        if doubts & Suspicion.UNTIMED and not doubts & Suspicion.NAMED_VALUES and self._is_bare_list(position):
            yield Misreading(stream, "unmapped", TIME_FIRST)
            return
        finding = self._findings.of(position)
        if not finding.labels <= self._used:
            self._labelled.add(stream)
        advice = finding.advice
        lacking = self._cures.lacking_flags(advice) if advice.flags else {}
        if not doubts & Suspicion.UNTIMED:
            lacking.pop("time_field", None)
        elif "time_field" not in lacking:
            warn_once(_UNTIMED, stream)
        if lacking.keys() & _AGAINST_MISREADING:
            yield Misreading(stream, "unmapped", self._cures.for_advice(advice))
        elif doubts & Suspicion.MIXED_SERIES and not any(map(self._cures.is_ignored, finding.series_paths)):
            yield Misreading(stream, "unmapped", cures.for_mixed_series(finding))
        if doubts & Suspicion.SKIPPED_NUMBER:
            cure = self._cures.for_skipped_numbers(finding, is_misplaced=bool(lacking.keys() & PLACING_FLAGS))
            yield Misreading(stream, "skipped", cure, () if example is None else (as_text(parsed(example)),))
        elif doubts & Suspicion.BAD_QUALITY and example is not None:
            quality = parsed(example)
            warn_once_for((_BAD_QUALITY, repr(quality)[:60]), _BAD_QUALITY, quality, is_minor=True)
        if doubts & Suspicion.NO_QUALITY:
            warn_once(_NO_QUALITY, stream)

    def _is_bare_list(self, position: int) -> bool:
        value = self._decoded.key_and_value(position)[1]
        if value is None or self._mapping.locates_readings:
            return False
        message = parsed(value)
        return isinstance(message, list) and not isinstance(message[0], dict)

    def _cure(self, position: int, cause: str) -> str | None:
        if "the stream's name is not UTF-8" in cause:
            cure = cures.for_key(self._decoded.key_and_value(position)[0] or b"")
            return cure and f"it is {cure}"
        if "It seems to be" in cause:  # another format, which `formats.explain` has named
            return None
        return self._cures.for_rejection(self._findings.of(position), cause)


def _after_logging(found: list[Misreading]) -> list[Misreading]:
    for stream, code, message, fields in found:
        where = f", at the entry {fields[0]!r:.60}" if fields else ""
        warn_once_for((code, message), "%s, in the stream %.200r%s: %s", code, stream, where, message)
    return found


def _texts(value: object, name: str = "") -> Iterator[tuple[str, str]]:
    """Each text in a message other than its time, with its entry's name."""
    if isinstance(value, dict | list):
        for inner_name, inner in value.items() if isinstance(value, dict) else zip(repeat(name), value):
            if type(inner) not in (float, int):
                yield from _texts(inner, inner_name)
    elif isinstance(value, str) and name not in words.USUAL_TIMES:
        yield name, value


@lru_cache(MAX_STREAMS)
def _is_plain_key(stream: str) -> bool:
    """Every commit asks this of every stream that is named after its key."""
    return not (cures.for_key(stream.encode()) or _LOOKS_RANDOM.match(stream))


def warn_of_random_keys(streams: list[str]) -> None:
    if len(streams) >= _RANDOM_KEYS_LOGGED:
        warn_once_for(RANDOM_KEY, "unmapped, in streams such as %.200r: %s", streams[0], RANDOM_KEY)

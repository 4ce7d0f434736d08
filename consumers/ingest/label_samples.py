"""Notices devices or tags that take turns within one sensor, whatever their entry is called and however slow they are.

The decoder sees that only by an entry's name, and within one batch. So some of each stream's messages are kept from
batch to batch, and looked at together.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from ..._ext.decode.decoder import DecodedMessages, RowRun
from ..._ext.kafka.batch import RecordBatch

_FEWEST_MESSAGES, _MOST_MESSAGES = 12, 96  # of a stream. Its sample is judged each time that it has doubled
# Python takes a thousand times as long over a message as the decoder, so a batch may add only so much.
_BATCH_MESSAGES, _BATCH_BYTES = 2 * _MOST_MESSAGES, 2**17
_MOST_SAMPLES = 1000  # that are still growing; other streams wait their turn
_SAMPLE_BYTES = 2**16
_CLEAN_SECONDS = 3600.0  # after which a stream is sampled anew, as a second device may have joined it
_MIXED_SECONDS = 60.0  # a verdict must outlast a commit's retries, but not the mending of its cause

KeyAndValue = tuple[bytes | None, bytes]
Judge = Callable[[list[KeyAndValue]], str | None]  # gives the path of a label that takes turns


@dataclass
class _StreamSample:
    sensor: str  # only this one's messages are kept, or else no tag of hundreds would come twice
    messages: dict[tuple[int, bytes], KeyAndValue] = field(default_factory=dict)  # a retry adds none twice
    n_bytes: int = 0
    n_judged: int = 0

    @property
    def is_full(self) -> bool:
        return len(self.messages) >= _MOST_MESSAGES or self.n_bytes >= _SAMPLE_BYTES


class LabelSamples:
    """One ingester's samples, by topic and stream. They are in memory only: a restart begins them anew."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._growing: dict[tuple[str, str], _StreamSample] = {}
        self._clean: dict[str, set[str]] = {}
        self._mixed: dict[str, dict[str, str]] = {}  # each stream's label
        self._clean_until, self._mixed_until = clock() + _CLEAN_SECONDS, 0.0

    def mixed_streams(
        self, messages: RecordBatch, decoded: DecodedMessages, streams: set[str], judge: Judge
    ) -> dict[str, str]:
        """Add a batch to these streams' samples. Returns those in which a label takes turns, each with its path."""
        self._forget_old()
        clean, mixed = self._clean.setdefault(messages.topic, set()), self._mixed.setdefault(messages.topic, {})
        messages_left, bytes_left = _BATCH_MESSAGES, _BATCH_BYTES
        undecided = streams - clean - mixed.keys()
        for run in decoded.runs if undecided else ():
            if messages_left <= 0 or bytes_left <= 0:
                break
            if not run.sensors or run.stream not in undecided:
                continue
            name = messages.topic, run.stream
            if name not in self._growing and len(self._growing) >= _MOST_SAMPLES:
                continue
            sample = self._growing.setdefault(name, _StreamSample(run.sensors[0]))
            n_messages, n_bytes = len(sample.messages), sample.n_bytes
            _add(sample, messages, decoded, run)
            messages_left -= max(len(sample.messages) - n_messages, 1)
            bytes_left -= sample.n_bytes - n_bytes
            if len(sample.messages) >= max(_FEWEST_MESSAGES, 2 * sample.n_judged) or sample.is_full:
                sample.n_judged = len(sample.messages)
                messages_left -= n_messages
                if label := judge(list(sample.messages.values())):
                    mixed[run.stream], self._mixed_until = label, self._clock() + _MIXED_SECONDS
                elif sample.is_full:
                    clean.add(run.stream)
                if label or sample.is_full:
                    del self._growing[name]
                    undecided.remove(run.stream)
        return {stream: mixed[stream] for stream in sorted(streams & mixed.keys())}

    def _forget_old(self) -> None:
        now = self._clock()
        if now >= self._mixed_until:
            self._mixed.clear()
        if now >= self._clean_until:
            self._clean.clear()
            if len(self._growing) >= _MOST_SAMPLES:  # they may be of streams that have ended
                self._growing.clear()
            self._clean_until = now + _CLEAN_SECONDS


def _add(sample: _StreamSample, messages: RecordBatch, decoded: DecodedMessages, run: RowRun) -> None:
    if run.sensors is None or sample.sensor not in run.sensors:
        return
    positions = decoded.positions(run)
    if run.columns is not None:
        positions = positions[run.columns == run.sensors.index(sample.sensor)]
    for position in dict.fromkeys(positions[: 10 * _MOST_MESSAGES].tolist()):
        key, value = decoded.key_and_value(position)
        if value is None or len(value) > _SAMPLE_BYTES:  # too much to look at
            sample.n_bytes = _SAMPLE_BYTES
        elif (identity := (messages.offset(position), value)) not in sample.messages:
            sample.messages[identity] = key, value
            sample.n_bytes += len(value)
        if sample.is_full:
            return

"""Decodes a backlog's next batch on the fetching thread, while this one is being stored.

How a message is decoded depends on the store, which only the batch's own transaction can be sure of. So this guesses,
and the transaction checks every guess. If one is wrong, it decodes the batch itself.
"""

from contextlib import suppress
from typing import NamedTuple

from ..._ext.decode.contract import Conversions
from ..._ext.decode.decoder import DecodedMessages
from ..._ext.kafka.batch import RecordBatch
from ..._ext.updater.lookups import SettingsFinder, SettingsGuess
from ...limits import MAX_FUTURE_NANOSECONDS, MAX_STREAMS
from ...settings import Settings
from . import decoding
from .mapping import MessageMapping


class _Prepared(NamedTuple):
    messages: RecordBatch
    guess: SettingsGuess
    horizon: int
    decoded: DecodedMessages


class Lookahead:
    """`prepare` is for the fetching thread. It may run during `decode`, but not during `advance`."""

    def __init__(self, mapping: MessageMapping) -> None:
        self._mapping = mapping
        self._this: dict[str, _Prepared] = {}  # by topic, for the commit that is under way
        self._next: dict[str, _Prepared] = {}  # for the one after it
        self._corrections: dict[str, tuple[str | None, bool]] = {}  # see `SettingsGuess`
        self._irregular: set[str] = set()  # the topics whose last batch had messages to convert or to reject

    def prepare(self, batch: list[RecordBatch], now: int) -> None:
        """Decode the records that the next commit is expected to get. `now` is in nanoseconds since 1970."""
        horizon = now + MAX_FUTURE_NANOSECONDS
        for topic in {part.topic for part in batch if len(part)} - self._irregular:
            with suppress(MemoryError):  # the commit will try a portion at a time
                messages = RecordBatch.joined(topic, [part for part in batch if part.topic == topic])
                guess = SettingsGuess(self._mapping.defaults, self._corrections)
                decoded = decoding.decode(messages, self._mapping.for_topic(topic), guess, horizon)
                self._next[topic] = _Prepared(messages, guess, horizon, decoded)

    def advance(self) -> None:
        """Call it before each commit. What the last one has not used is dropped."""
        self._this, self._next = self._next, {}
        if len(self._corrections) > MAX_STREAMS:
            self._corrections.clear()

    def decode(
        self,
        messages: RecordBatch,
        mapping: MessageMapping,
        settings: "SettingsFinder[Settings]",
        horizon: int,
        conversions: Conversions,
    ) -> DecodedMessages:
        """Gives what `decoding.decode` would."""
        decoded = self._take(messages, settings, horizon, conversions)
        decoded = decoded or decoding.decode(messages, mapping, settings, horizon, conversions)
        if decoded.errors or any(conversions):
            self._irregular.add(messages.topic)
        else:
            self._irregular.discard(messages.topic)
        return decoded

    def _take(
        self, messages: RecordBatch, settings: "SettingsFinder[Settings]", horizon: int, conversions: Conversions
    ) -> DecodedMessages | None:
        """What was prepared, if it is right. It is given only once, as the commit may reject some of its messages."""
        prepared = self._this.pop(messages.topic, None)
        # A table holds its records' addresses, and `prepared` keeps those in use: equal tables are the same records.
        if prepared is None or prepared.messages.table != messages.table or any(conversions):
            return None
        # A time that was too far in the future may be acceptable by now.
        if prepared.decoded.errors or prepared.horizon > horizon:
            return None
        return prepared.decoded if prepared.guess.check(settings) else None

"""Which streams there are: each one's definition, which seldom changes, and its state, which every commit does."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property, lru_cache
from operator import attrgetter
from struct import Struct
from typing import Literal

import msgpack

from ..errors import BadRequestError, TooLargeError, UnknownStreamError
from ..limits import MAX_STREAMS
from ..settings import Settings
from . import keys
from .records import Snapshot, Transaction

LIVE, LATE = 0, 1
FAN_OUT = 8

_COUNTERS = Struct("<QQ")  # streams that exist, and that ever did
_STATE = Struct("<4q7q7q")  # the stream's, and each lane's


@dataclass(frozen=True)
class Definition:
    name: str
    number: int
    settings: Settings
    fan_out: int = FAN_OUT
    sensors: tuple[str, ...] = ()
    unnamed_width: int = 0  # of rows that come without names: as many sensors as the stream first had
    clock: Literal["time", "row"] | None = None  # decided by the first rows

    @cached_property
    def prefix(self) -> bytes:
        return keys.stream_data(self.number)

    @cached_property
    def columns(self) -> dict[str, int]:
        return {name: column for column, name in enumerate(self.sensors)}

    def save(self, transaction: Transaction) -> None:
        transaction.put(keys.STREAMS + keys.digest(self.name), msgpack.packb(self, default=_fields))


@dataclass(slots=True)
class LaneState:
    n_blocks: int = 0
    summary_bytes: int = 0  # the lengths of the two tapes
    factor_bytes: int = 0
    pruned_bytes: int = 0
    n_open: int = 0
    open_first: int = 0  # the span of the open rows
    open_last: int = 0


_of = attrgetter(*LaneState.__slots__)


@dataclass(slots=True)
class State:
    n_rows: int = 0
    first_time: int = 0
    last_time: int = 0
    live_from: int = 0  # earlier rows go to the late lane
    lanes: tuple[LaneState, LaneState] = field(default_factory=lambda: (LaneState(), LaneState()))

    @classmethod
    def load(cls, snapshot: Snapshot, definition: Definition) -> "State":
        fields = _STATE.unpack(snapshot.require(definition.prefix + keys.STATE))
        return cls(fields[0], fields[1], fields[2], fields[3], (LaneState(*fields[4:11]), LaneState(*fields[11:])))

    def save(self, transaction: Transaction, definition: Definition) -> None:
        live, late = self.lanes
        record = _STATE.pack(self.n_rows, self.first_time, self.last_time, self.live_from, *_of(live), *_of(late))
        transaction.put(definition.prefix + keys.STATE, record)


def is_name(name: object) -> bool:
    """Any text will do, if there is some and UTF-8 can carry it."""
    return isinstance(name, str) and bool(name) and (name.isascii() or name.encode(errors="replace").decode() == name)


def find(snapshot: Snapshot, name: str) -> Definition | None:
    record = snapshot.get(keys.STREAMS + keys.digest(name)) if is_name(name) else None
    return None if record is None else _parse(record.tobytes())


def require(snapshot: Snapshot, name: str) -> Definition:
    if not isinstance(name, str):
        raise BadRequestError(f"a stream's name is text, not {name!r:.60}")
    if definition := find(snapshot, name):
        return definition
    known = [definition.name for definition in definitions(snapshot)]
    raise UnknownStreamError(f"there is no stream {name!r:.200}; {hint(name, known, 'streams')}")


def hint(wrong: str, known: list[str], kind: str) -> str:
    """What to try in place of a name that is not known."""
    # Comparing is slow on long names and on long lists.
    if close := get_close_matches(wrong[:200], [name for name in known[:5000] if len(name) <= 200], n=1):
        return f"did you mean {close[0]!r}?"
    listed = ", ".join(f"{name!r:.60}" for name in known[:8]) + (", ..." if len(known) > 8 else "")
    return f"the {kind} are {listed}" if known else f"there are no {kind} yet"


def definitions(snapshot: Snapshot) -> Iterator[Definition]:
    return (_parse.__wrapped__(record.tobytes()) for _, record in snapshot.scan(keys.STREAMS))


def count(snapshot: Snapshot) -> int:
    return _counters(snapshot)[0]


def check_room(existing: int) -> None:
    if existing >= MAX_STREAMS:
        raise TooLargeError(f"the store already has {MAX_STREAMS:,} streams, which is the limit; drop one")


def create(transaction: Transaction, name: str, settings: Settings) -> Definition:
    """An empty stream. The caller saves its definition."""
    existing, ever = _counters(transaction)
    check_room(existing)
    transaction.put(keys.COUNTERS, _COUNTERS.pack(existing + 1, ever + 1))
    definition = Definition(name, ever, settings)
    State().save(transaction, definition)
    return definition


def drop(transaction: Transaction, name: str) -> None:
    definition = require(transaction, name)
    existing, ever = _counters(transaction)
    transaction.put(keys.COUNTERS, _COUNTERS.pack(existing - 1, ever))
    transaction.delete(keys.STREAMS + keys.digest(name))
    transaction.delete_all(definition.prefix)


def _counters(snapshot: Snapshot) -> tuple[int, ...]:
    record = snapshot.get(keys.COUNTERS)
    return (0, 0) if record is None else _COUNTERS.unpack(record)


def _fields(record: Definition | Settings) -> dict[str, object]:
    return {name: getattr(record, name) for name in record.__dataclass_fields__}


# Keyed by the stored bytes, so it cannot go stale.
@lru_cache(maxsize=16384)
def _parse(record: bytes) -> Definition:
    fields = msgpack.unpackb(record, use_list=False)
    return Definition(**{**fields, "settings": Settings(**fields["settings"])})

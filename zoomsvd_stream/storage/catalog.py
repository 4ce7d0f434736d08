"""The streams of a store. Each has a definition, which seldom changes, and a state, which every commit changes."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from difflib import get_close_matches
from typing import Literal, NamedTuple

import msgpack

from .._ext.updater.lookups import DefinitionFinder
from .._ext.updater.updater import LaneState as LaneState
from .._ext.updater.updater import State as State
from ..errors import BadRequestError, TooLargeError, UnknownStreamError
from ..limits import MAX_STREAMS
from ..settings import Settings
from . import schema
from .cache import RecordCache
from .transaction import Snapshot, Transaction

FAN_OUT = 8  # children of a node in the tree of summaries, for new streams
_CACHE: RecordCache["Definition"] = RecordCache(512 * 2**20)  # by `_keep`'s count, which ignores sharing
_LIVE_ROWS = schema.OPEN_ROWS + schema.LIVE.to_bytes()
_EMPTY = State()
_set_field = object.__setattr__  # of a frozen class
_DEFINITION_BYTES = 1024  # besides its names
# Thousands of streams often have the same settings and sensors, and their definitions then share them.
_SHARED: RecordCache[tuple[Settings, tuple[str, ...]]] = RecordCache(2**18)


class Notice(NamedTuple):
    """Something about a stream's messages that its answers must warn of."""

    code: str  # of the warning
    advice: str  # the cause and the cure, in whole sentences
    fields: tuple[str, ...]  # the sensors or the messages' entries that it concerns


@dataclass(frozen=True, slots=True)
class Definition:
    """What a stream is. Sensors are only ever added, at the end, so a column keeps its meaning."""

    name: str
    number: int  # in its keys; never used again, even if the stream is dropped
    settings: Settings
    fan_out: int = FAN_OUT
    sensors: tuple[str, ...] = ()
    unnamed_width: int = 0  # the values in a row without sensor names: as many as the stream first had
    clock: Literal["time", "row"] | None = None  # decided by the first rows
    aliases: dict[str, str] = field(default_factory=dict, hash=False)  # sensors' former names, and their names now
    # Once `missing` has been changed, values that mark a gap become NaN as they arrive, and not when they are read.
    blanks_on_arrival: bool = False
    revision: int = 0  # rises with each rename or change of settings, so a cluster can tell which part is the latest
    notices: tuple[Notice, ...] = ()  # what was wrong with its messages. Every answer about the stream says so
    is_hidden: bool = False  # a rebuild is still making it. The key says so, and the record does not

    # The start of its keys, the key of its state, and the start of the keys of its live lane's open rows.
    prefix: bytes = field(init=False, repr=False, compare=False)
    state_key: bytes = field(init=False, repr=False, compare=False)
    live_rows_key: bytes = field(init=False, repr=False, compare=False)
    _columns: dict[str, int] | None = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        prefix = schema.stream_prefix(self.number)
        _set_field(self, "prefix", prefix)
        _set_field(self, "state_key", prefix + schema.STATE)
        _set_field(self, "live_rows_key", prefix + _LIVE_ROWS)

    @property
    def columns(self) -> dict[str, int]:
        """Each sensor's column. It is made when it is first needed, as most of a fleet's streams never need it."""
        if self._columns is None:
            _set_field(self, "_columns", {name: column for column, name in enumerate(self.sensors)})
        return self._columns or {}

    @property
    def open_sentinels(self) -> tuple[float, ...]:
        """The values that mark a gap in its open rows. With counters none does, as a rate may equal any of them."""
        return () if self.blanks_on_arrival or self.settings.counters else self.settings.missing

    def current_names(self, sensors: Iterable[str]) -> tuple[str, ...]:
        """These names, with each former name of a renamed sensor replaced by its name now."""
        return tuple(self.aliases.get(name, name) for name in sensors) if self.aliases else tuple(sensors)

    def record(self) -> bytes:
        return schema.DEFINITION_VALUE.pack(self, settings=schema.SETTINGS.nest(self.settings))

    def save(self, transaction: Transaction) -> None:
        transaction.put(_hidden_key(self.name) if self.is_hidden else _key(self.name), self.record())


class Template:
    """Makes streams that differ only in name and number, as a fleet's do, with little work for each."""

    def __init__(self, definition: Definition) -> None:
        record = definition.record()
        self.model, self._stored = parse(record), schema.DEFINITION_VALUE.unpack(record)
        _name, _number, *self._rest = [getattr(self.model, each.name) for each in fields(Definition) if each.init]

    def create(self, transaction: Transaction, names: list[str]) -> list[Definition]:
        """Make empty streams, and save their definitions."""
        first, stored, packer = _count_new(transaction, len(names)), dict(self._stored), msgpack.Packer()
        created = [Definition(name, number, *self._rest) for number, name in enumerate(names, first)]
        for definition in created:
            stored["name"], stored["number"] = definition.name, definition.number
            record = packer.pack(stored)
            transaction.put(_FINDER.key(definition.name), record)
            _EMPTY.save(transaction, definition)
            _keep(record, definition)
        return created


def is_name(name: object) -> bool:
    """Whether this can name a stream, a sensor or a baseline: text that is not empty, and that UTF-8 can encode."""
    return isinstance(name, str) and bool(name) and (name.isascii() or name.encode(errors="replace").decode() == name)


def _key_if_name(name: str) -> bytes | None:
    return _key(name) if is_name(name) else None


def _parse_and_keep(record: bytes) -> Definition:
    definition = parse(record)
    _keep(record, definition)
    return definition


def _keep(record: bytes, definition: Definition) -> None:
    # The names are held twice, as bytes and as text, and `columns` has an entry for each.
    n_names = len(definition.sensors) + len(definition.settings.tolerance) + 2 * len(definition.aliases)
    n_bytes = 2 * len(record) + 150 * n_names + 32 * len(definition.settings.missing)
    _CACHE.add(record, definition, _DEFINITION_BYTES + n_bytes)


_FINDER = DefinitionFinder(_key_if_name, _CACHE, _parse_and_keep, 2 * MAX_STREAMS)
find = _FINDER.find  # find(snapshot, name) gives the stream's definition, or None


def require(snapshot: Snapshot, name: str) -> Definition:
    """The stream's definition, or UnknownStreamError with a hint."""
    if not isinstance(name, str):
        raise BadRequestError(f"a stream's name is text, not {name!r:.60}")
    if definition := find(snapshot, name):
        return definition
    known = [definition.name for definition in definitions(snapshot)]
    raise UnknownStreamError(f"there is no stream {name!r:.200}; {hint(name, known, 'streams')}")


def unknown_sensor(name: str, known: list[str], aliases: Mapping[str, str]) -> BadRequestError:
    if name in aliases:
        return BadRequestError(f"the sensor {name!r:.200} was renamed to {aliases[name]!r:.200}")
    return BadRequestError(f"there is no sensor {name!r:.200}; {hint(name, known, 'sensors')}")


def hint(wrong: str, known: list[str], kind: str) -> str:
    """The end of an error about an unknown name: the closest known name, or else a few of them."""
    # Comparing is slow on long names and on long lists.
    if close := get_close_matches(wrong[:200], [name for name in known[:5000] if len(name) <= 200], n=1):
        return f"did you mean {close[0]!r}?"
    listed = ", ".join(f"{name!r:.60}" for name in known[:8]) + (", ..." if len(known) > 8 else "")
    return f"the {kind} are {listed}" if known else f"there are no {kind} yet"


def definitions(snapshot: Snapshot) -> Iterator[Definition]:
    """Every stream, in no useful order. It bypasses the cache, so that a listing does not evict the busy streams."""
    return (parse(record) for _, record in snapshot.scan(schema.DEFINITIONS))


def count(snapshot: Snapshot) -> int:
    return counters(snapshot)[0]


def check_room(existing: int) -> None:
    """Refuse one more stream in a store that has `existing`, if that is the limit."""
    if existing >= MAX_STREAMS:
        raise TooLargeError(f"the store already has {MAX_STREAMS:,} streams, which is the limit; drop one")


def next_number(snapshot: Snapshot) -> int:
    return counters(snapshot)[1]


def create(transaction: Transaction, name: str, settings: Settings) -> Definition:
    """Make an empty stream. The caller must save the definition, with any sensors, in the same transaction."""
    definition = Definition(name, _count_new(transaction, 1), settings)
    _EMPTY.save(transaction, definition)
    return definition


def _count_new(transaction: Transaction, n_streams: int) -> int:
    """Count new streams, and return the first one's number."""
    existing, ever = counters(transaction)
    check_room(existing + n_streams - 1)
    transaction.put(schema.COUNTERS, schema.COUNTERS_VALUE.pack(existing + n_streams, ever + n_streams))
    return ever


def drop(transaction: Transaction, name: str) -> None:
    """Delete a stream's definition and all of its records. Kafka offsets stay."""
    definition = require(transaction, name)
    existing, ever = counters(transaction)
    transaction.put(schema.COUNTERS, schema.COUNTERS_VALUE.pack(existing - 1, ever))
    transaction.delete(_key(name))
    transaction.delete_all(definition.prefix)
    drop_hidden(transaction, name)


def find_hidden(snapshot: Snapshot, name: str) -> Definition | None:
    """The stream that a rebuild is making to take this one's place, if there is one."""
    record = snapshot.get(_hidden_key(name))
    return None if record is None else replace(parse(record), is_hidden=True)


def hidden_definitions(snapshot: Snapshot) -> list[Definition]:
    return [replace(parse(record), is_hidden=True) for _, record in snapshot.scan(schema.HIDDEN_DEFINITIONS)]


def create_hidden(transaction: Transaction, wanted: Definition) -> Definition:
    """Make an empty hidden stream. It gets a number of its own, but is not yet counted."""
    existing, ever = counters(transaction)
    transaction.put(schema.COUNTERS, schema.COUNTERS_VALUE.pack(existing, ever + 1))
    hidden = replace(wanted, number=ever, is_hidden=True)
    hidden.save(transaction)
    _EMPTY.save(transaction, hidden)
    return hidden


def drop_hidden(transaction: Transaction, name: str) -> None:
    """Give up the stream's rebuild, if one has begun. Whatever a rebuild would undo must call this."""
    if hidden := find_hidden(transaction, name):
        transaction.delete(_hidden_key(name))
        transaction.delete_all(hidden.prefix)


def reveal(transaction: Transaction, hidden: Definition) -> None:
    """Make a hidden stream the stream of its name. The one that had the name is deleted."""
    if old := find(transaction, hidden.name):
        transaction.delete_all(old.prefix)
    else:
        existing, ever = counters(transaction)
        check_room(existing)
        transaction.put(schema.COUNTERS, schema.COUNTERS_VALUE.pack(existing + 1, ever))
    transaction.delete(_hidden_key(hidden.name))
    replace(hidden, is_hidden=False).save(transaction)


def counters(snapshot: Snapshot) -> tuple[int, ...]:
    """How many streams exist, and how many were ever created."""
    record = bytes(snapshot.get(schema.COUNTERS) or b"")
    return schema.COUNTERS_VALUE.unpack(record.ljust(schema.COUNTERS_VALUE.size, b"\0"))


def _key(name: str) -> bytes:
    return schema.DEFINITIONS + schema.digest(name)


def _hidden_key(name: str) -> bytes:
    return schema.HIDDEN_DEFINITIONS + schema.digest(name)


def parse(record: bytes | memoryview) -> Definition:
    stored = schema.DEFINITION_VALUE.unpack(record)
    packed = msgpack.packb((stored["settings"], stored["sensors"]))
    if (shared := _SHARED.get(packed)) is None:
        shared = _parse_settings(stored["settings"]), tuple(stored["sensors"])
        _SHARED.add(packed, shared, 2 * len(packed) + 64 * len(stored["sensors"]))
    stored["settings"], stored["sensors"] = shared
    stored["notices"] = tuple(Notice(code, advice, tuple(names)) for code, advice, names in stored.get("notices", ()))
    return Definition(**stored)


def _parse_settings(stored: schema.Fields) -> Settings:
    settings = schema.SETTINGS.unnest(stored)
    settings.update(missing=tuple(settings["missing"]), tolerance=tuple(map(tuple, settings["tolerance"])))
    settings["matched_as"] = tuple(map(tuple, settings["matched_as"]))
    settings["counters"] = tuple(settings.get("counters", ()))
    settings["counted_as"] = tuple(map(tuple, settings.get("counted_as", ())))
    return Settings(**settings)

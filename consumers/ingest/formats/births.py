"""Sparkplug's births, which say what each alias means. They are kept in the store, with the rows' offsets.

A device may give its aliases other meanings at each birth, and a backfill reads old messages beside new ones. So a
device has a list of births, and a message is read by the last birth before it.
"""

from bisect import bisect_left, bisect_right
from itertools import groupby
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import msgpack
from xxhash import xxh3_128_digest

from ....storage import schema
from ....storage.transaction import Snapshot, Transaction

MAX_BIRTHS = 2000  # of one device; older ones are forgotten

# The Kafka record's timestamp, then the payload's, in milliseconds. The record's comes first, because a device's own
# clock may be set back; and it stays the same when a dead letter is sent again.
Moment = tuple[int, int]
Declared = tuple[str, int | None, int]  # a metric's name, alias and data type
_MOMENT = itemgetter(0, 1)


class Device(NamedTuple):
    node: str  # "topic/group/edge node"
    name: str  # empty for the edge node itself

    @property
    def key(self) -> bytes:
        return schema.digest(self.node) + schema.digest(self.name)


class Birth(NamedTuple):
    record_time: int
    payload_time: int
    session: int | None  # its bdSeq
    table: bytes  # the checksum of what it declared


class MetricTable(NamedTuple):
    names: dict[int, str]  # by alias
    types: dict[str, int]  # by name


class Births:
    """The births in a snapshot, if there is one, and those added since."""

    def __init__(self, snapshot: Snapshot | None) -> None:
        self._snapshot = snapshot
        self._lists: dict[Device, list[Birth]] = {}
        self._tables: dict[bytes, MetricTable] = {}
        self._changed: set[Device] = set()
        self._new_tables: dict[bytes, bytes] = {}

    def add(self, device: Device, moment: Moment, session: int | None, metrics: list[Declared]) -> None:
        """Adding the same birth again changes nothing."""
        packed = msgpack.packb(metrics)
        birth, births = Birth(*moment, session, xxh3_128_digest(packed)), self._list(device)
        first, last = bisect_left(births, moment, key=_MOMENT), bisect_right(births, moment, key=_MOMENT)
        if births[first:last] != [birth]:
            births[first:last] = [birth]
            self._new_tables[birth.table] = packed
            self._changed.add(device)

    def before(self, device: Device, moment: Moment) -> Birth | None:
        """The birth that holds for a message of this moment."""
        births = self._list(device)
        if place := bisect_right(births, moment, key=_MOMENT):
            return births[place - 1]
        # Messages of different keys may reach Kafka out of order. Then the device's clock is all there is to go by.
        return births[0] if births and 0 < births[0].payload_time <= moment[1] else None

    def table(self, device: Device, birth: Birth) -> MetricTable:
        if birth.table not in self._tables:
            metrics = self._declared(device, birth)
            names = {alias: name for name, alias, _ in metrics if alias is not None}
            self._tables[birth.table] = MetricTable(names, {name: kind for name, _, kind in metrics})
        return self._tables[birth.table]

    def devices_of(self, node: str) -> list[Device]:
        """All that were ever born on an edge node, with the node itself."""
        names = {device.name for device in self._changed if device.node == node}
        if self._snapshot is not None:
            records = self._snapshot.scan(schema.BIRTH_LIST + schema.digest(node))
            names.update(schema.BIRTH_LIST_VALUE.unpack(record)["device"] for _, record in records)
        return [Device(node, name) for name in sorted(names)]

    def history(self, topic: str, stream: str) -> list[Any]:
        """The births that changed what a stream's aliases mean, as lists that a request can carry, for `learn`."""
        group, node, name, *_ = [*stream.split("/", 2), "", ""]
        device = Device(f"{topic}/{group}/{node}", name)
        changes = [next(alike) for _, alike in groupby(self._list(device), attrgetter("table"))]
        return [[*device, *birth[:2], self._declared(device, birth)] for birth in changes]

    def learn(self, history: list[Any]) -> None:
        for node, name, record_time, payload_time, metrics in history:
            self.add(Device(node, name), (record_time, payload_time), None, metrics)

    def save(self, transaction: Transaction) -> None:
        """Write what was added. Births that declare the same share one table."""
        for device in sorted(self._changed):
            births, prefix = self._lists[device][-MAX_BIRTHS:], schema.BIRTH_TABLE + device.key
            record = schema.BIRTH_LIST_VALUE.pack(device=device.name, births=births)
            transaction.put(schema.BIRTH_LIST + device.key, record)
            used = {birth.table for birth in births}
            stored = {key.removeprefix(prefix) for key, _ in transaction.scan_unchecked(prefix)}
            for table in sorted(used - stored):
                transaction.put(prefix + table, self._new_tables[table])
            for table in sorted(stored - used):
                transaction.delete(prefix + table)

    def _declared(self, device: Device, birth: Birth) -> list[Declared]:
        packed: bytes | memoryview | None = self._new_tables.get(birth.table)
        if packed is None:
            assert self._snapshot is not None
            packed = self._snapshot.require(schema.BIRTH_TABLE + device.key + birth.table)
        metrics: list[Declared] = msgpack.unpackb(packed)
        return metrics

    def _list(self, device: Device) -> list[Birth]:
        if device not in self._lists:
            record = None if self._snapshot is None else self._snapshot.get(schema.BIRTH_LIST + device.key)
            stored = [] if record is None else schema.BIRTH_LIST_VALUE.unpack(record)["births"]
            self._lists[device] = [Birth(*each) for each in stored]
        return self._lists[device]

"""The stored format: the key and the value of every record, in a store and in a cluster's topics.

The names and orders here are what is on users' disks. A change here needs a new `FORMAT_VERSION` and a migration.
Renaming a class's field never changes the bytes: packing and unpacking fail until the field is given its stored name.

Numbers are big-endian in keys, so that keys sort by them, and little-endian in values. A time is an int64: nanoseconds
since 1970, or a row number. The tapes hold blocks and summaries, whose bytes `factors.codecs` and `Summary` define.
"""

from collections.abc import Iterable
from hashlib import blake2b
from struct import Struct
from typing import Any, TypeAlias

import msgpack
import numpy as np

from .._ext.kernels import sparse_rows
from ..types import Floats, Ints

FORMAT_VERSION = 2

Fields: TypeAlias = dict[str, Any]

# ---- What all records are made of

CHECKSUM_BYTES = 8  # after every value in LMDB: see _ext/tree/checksums.pyx
UINT32, UINT64 = Struct(">I"), Struct(">Q")  # numbers in keys
_ARRAY = 1  # a msgpack extension type. Its data is the msgpack list [dtype, shape, values row by row]


def digest(name: str) -> bytes:
    """The 16 bytes that stand for a name of any length in a key."""
    return blake2b(name.encode(), digest_size=16).digest()


class Map:
    """A msgpack map with exactly these names, in this order. A missing or unknown one raises TypeError.

    A field that a later format adds is given as a keyword, with the value that it has in older records.

    >>> Map("low high", unit="K").unpack(Map("low high").pack(high=2, low=1))
    {'low': 1, 'high': 2, 'unit': 'K'}
    """

    def __init__(self, names: str, **added: Any) -> None:
        self._names: Fields = dict.fromkeys([*names.split(), *added])
        self._added = added

    def pack(self, holder: object = None, /, **fields: Any) -> bytes:
        """The record of `fields`. Each name that is not among them is read from that attribute of `holder`."""
        return bytes(msgpack.packb(self.nest(holder, **fields), default=_pack_numpy))

    def unpack(self, record: bytes | memoryview) -> Fields:
        return self.unnest(msgpack.unpackb(record, ext_hook=_unpack_array))

    def nest(self, holder: object = None, /, **fields: Any) -> Fields:
        """Like `pack`, for a map that goes inside another."""
        if holder is not None:
            fields |= {name: getattr(holder, name) for name in self._names if name not in fields}
        if fields.keys() != self._names.keys():
            raise TypeError(f"need the fields {list(self._names)}, found {list(fields)}")
        return self._names | fields

    def unnest(self, stored: Fields) -> Fields:
        """Like `unpack`, for a map that was inside another."""
        return self.nest(**self._added | stored)


def _pack_numpy(value: Any) -> Any:
    if isinstance(value, np.datetime64):
        return msgpack.Timestamp.from_unix_nano(int(value.astype(np.int64)))
    return msgpack.ExtType(_ARRAY, msgpack.packb((value.dtype.str, value.shape, value.tobytes())))


def _unpack_array(code: int, data: bytes) -> Any:
    dtype, shape, values = msgpack.unpackb(data)
    return np.frombuffer(values, dtype).reshape(shape).copy()


def unpack_time(field: Any) -> Any:
    """A map's field that is either a msgpack timestamp or a row number, as a datetime64 or an int."""
    return np.datetime64(field.to_unix_nano(), "ns") if isinstance(field, msgpack.Timestamp) else field


def version_in(record: bytes | memoryview) -> int:
    """The format version of a `FORMAT` or `CHANGELOG_HEAD` record. It comes first in every format."""
    return int.from_bytes(record[:4], "little")


# ---- The store as a whole

FORMAT = b"format"
FORMAT_VALUE = Struct("<I16s")  # the format version, the store's random id

COUNTERS = b"counters"
# Streams that exist, streams ever created (which is the next stream's number), and from format 2 on a byte of 0.
COUNTERS_VALUE = Struct("<QQx")

DEFINITIONS = b"N"  # + digest(stream)
# `aliases` maps each former name of a sensor to its name now.
DEFINITION_VALUE = Map(
    "name number settings fan_out sensors unnamed_width clock",
    aliases={},
    blanks_on_arrival=False,
    revision=0,
    notices=(),  # a list of [the warning's code, advice, fields]
)
HIDDEN_DEFINITIONS = b"R"  # + digest(stream). The same value, for the stream that a rebuild is making
# `tolerance` is a list of [pattern, number]. `keep` and `keep_summaries` are nanoseconds, or nil for ever.
# So are `interval`, or nil for none, and `hold`, or nil for the default.
SETTINGS = Map(
    "block_size energy normalize time_unit missing",
    tolerance=(),
    keep=None,
    keep_summaries=None,
    matched_as=(),
    interval=None,
    hold=None,
    counters=(),
    counted_as=(),
)

# + digest(stream) + the XXH3-128 of the value. An erasure in a stream that has since been dropped or rebuilt
OLD_ERASURES = b"E"
OLD_ERASURE_VALUE = Map("edges sensors")  # as ERASURE_VALUE, but with the sensors' names, former ones too

WATCHED = b"w"  # + digest(stream). The value is empty: it marks a stream that has a watch

OUTBOX = b"A"  # + UINT64(serial) + the alert's id of 12 bytes. The value is the msgpack list [stream, JSON message]

# ---- Kafka offsets. A set of numbers is a msgpack list of half-open intervals: start, end, start, end, ...

OFFSETS = b"O"
PROGRESS = OFFSETS + b"p"  # + digest(topic) + UINT32(partition) + UINT32(life)
PROGRESS_VALUE = Map("topic partition topic_id life scanned reached high rejected lost epoch")

STREAMS_FED = OFFSETS + b"s"  # + digest(topic). The value is the set of the numbers of the streams that it has fed

# ---- Sparkplug's births. A `node` is digest("topic/group/edge node"), and a `device` is digest(its name, or "")

BIRTHS = b"B"
BIRTH_LIST = BIRTHS + b"l"  # + node + device
# `births` ascends. Each is [the record's time, the payload's time, bdSeq or nil, its table's XXH3-128]; times in ms
BIRTH_LIST_VALUE = Map("device births")
BIRTH_TABLE = BIRTHS + b"t"  # + node + device + that XXH3-128. The value is a msgpack list of [name, alias, type]

BIRTH_SEARCH = b"H"  # + digest(topic) + UINT32(partition)
BIRTH_SEARCH_VALUE = Map("topic_id searched")  # the set of the offsets whose births were noted ahead of their rows

# ---- A stream's records. Each key is stream_prefix(number), one of these letters, and what its comment adds

STREAM_DATA = b"S"


def stream_prefix(number: int) -> bytes:
    """The start of the keys of all of a stream's records, except its definition."""
    return STREAM_DATA + UINT32.pack(number)


STATE = b"a"
# `_ext.updater.updater` packs it, and the open rows too.
# n_rows, first_time, last_time, live_from; then for the live lane and for the late lane:
# n_blocks, summary_bytes, factor_bytes, freed_bytes, n_open, open_first, open_last
STATE_VALUE = Struct("<4q7q7q")
STATE_ADDED = Struct("<2q")  # n_removed, retained_to. They follow the rest, unless both are 0
NEVER_RETAINED = 0

ERASURE = b"e"  # + the XXH3-128 of the value
ERASURE_VALUE = Map("edges columns")  # int64: the start and the end of each range. `columns` is nil for whole rows

ERASE_JOB = b"j"  # An erasure that is not finished
ERASE_JOB_VALUE = Map("start end columns lane block stale")

BASELINE = b"b"  # + digest(baseline)
BASELINE_VALUE = Map(
    "n_rows first_time last_time sensors left_out coverage unresolved widened name n_components limits raised "
    "new_state confidence error_bound stream_sensors missing time_unit model",
    warnings=None,  # the sensors, by the code of each warning about the range
    set_aside=0,
    where=None,  # for each sensor in the condition, a value or [low, high]
    rolling=False,
    schedule=None,  # of a rolling baseline: [the end of this fit's range, the first fit's length, its rows]
)
# Both limits are [t2, spe, shift].
MODEL = Map("mean scale constant holds weights variances shift_variances limits", longest_runs=None, resting=None)

WATCH = b"w"  # + digest(baseline)
# `version` is the XXH3-128 of the baseline's record. `memory` is nil until a row has been scored. Then it is float64:
# n_components + 2 numbers for each of the last four rows, and each sensor's last value.
WATCH_VALUE = Map(
    "name sensors version since live_from serial memory episodes",
    rules=(),  # [delay, recovery, silent, stuck], each in nanoseconds or nil
    heard=0,
    is_silent=False,
    held=None,  # the last value of each sensor in the baseline's condition, by name
    runs=None,  # a RUNS, if the rules ask for stuck sensors
)
EPISODES = Map(
    "n_alarms start last suspicion calm calm_needed previous_start repeat ended rows_since_end", confirmed=None
)
RUNS = Map("values first last n_rows is_stuck")  # arrays, with an entry for each of the watch's sensors

ALERT = b"h"  # + ALERT_KEY. The value is the alert's JSON message
# Its first time, its id, whether it is the end, its last time. Both times have 2**63 added, so that they sort.
ALERT_KEY = Struct(">Q12s?Q")

IMPORT = b"p"  # + digest(the file's own digest, as text)
IMPORT_VALUE = Struct("<QQ16s16s")  # rows done, rows in all, checksum of the first row, checksum of the rows done

UNITS = b"q"  # Only a stream has it whose files had units in their cells, such as "1.2 kW"
UNITS_VALUE = Map("units")  # the unit that is stored, by the sensor's name

REBUILD = b"r"  # Only a hidden stream has it. `done` is a list of [topic, partition, the set of offsets read]
REBUILD_VALUE = Map("recipe done topics_fed")

# ---- The grid of a stream that has an interval. A tick is a time divided by the interval, rounded down, and a window
# is `block_size` ticks. `_ext/grid/records.pxd` has the structs that are named here.

GRID = b"g"
# front, complete_to, n_readings, patience, patient_until, older_first, older_last, reach; then a Latest for each sensor
GRID_VALUE = Struct("<8q")

COUNTS = b"n"  # A Count for each sensor, if the stream has counters. It needs no interval

WINDOW = b"u"  # + WINDOW_KEY. A window that is open
WINDOW_KEY = UINT64  # the window's number + 2**63
# touched_at, touched_after, n_chunks, n_bytes, hold, is_reopened, has_stops;
# then int32 pairs: the start and the end of each run of ticks that have a value
WINDOW_VALUE = Struct("<5q2?")
READINGS = b"v"  # + WINDOW_KEY + UINT32(chunk). One commit's readings for an open window, each a Reading
REOPENED = b"x"  # + WINDOW_KEY. The block that an open window was before

MARKS = b"m"  # + WINDOW_KEY. Which values of a window that has been sealed were read, and not held
# lane, block (-1 if it has none in the tree), touched_after, hold, has_stops, sensors (0 once it is pruned);
# then, deflated, what `_ext.grid.painting` describes
MARKS_VALUE = Struct("<B3q?H")

RISING = b"k"  # In any stream: for each sensor, a Tally of its rises and falls, as in `_ext/grid/tallies.pyx`

# ---- A lane's records. They are a stream's, with the lane's byte after the letter

LIVE, LATE = 0, 1

INDEX = b"i"  # + INDEX_KEY. The value is an INDEX_ENTRY for each of up to fan_out sibling nodes
INDEX_KEY = Struct(">BQ")  # level, the parent's number
# first_time, last_time, n_rows, summary_offset, summary_size, factor_offset, factor_size, indivisible
# A node with no rows has no children in the index, and its first time is after its last.
INDEX_ENTRY = Struct("<3q4Q?")
PRUNED = 1  # as the factor_offset of a higher node with no factor_size: all of its blocks are pruned

SUMMARY_TAPE = b"t"  # + UINT64(segment). The exact summaries of blocks and of the nodes above them
FACTOR_TAPE = b"f"  # + UINT64(segment). Blocks, and each higher node's summary of the rows as those blocks give them
SAME_AS_EXACT = b"="  # on the factor tape, in place of that summary, if all of the node's blocks are lossless
SEGMENT_BYTES = 16384 - 16 - CHECKSUM_BYTES  # with LMDB's page header and the checksum, exactly 16 KiB
FREED = b"-"  # after a segment's key. The value is UINT32: how many of its bytes are no longer in use
# A block or summary with an offset from here on is a record of its own, whose key has that offset for the segment.
OFF_TAPE = 1 << 63  # + (level << 56) + the node's number

LOOSE_SUMMARY = b"l"  # + UINT64(block). A wide block's exact summary, in format 1. Now that goes off the tape

OPEN_ROWS = b"o"  # + OPEN_ROWS_KEY. The value is one commit's rows: for each, its time and a float64 for each sensor
# A value of odd length is the same in the short form that `_ext.kernels.sparse_rows` describes.
OPEN_ROWS_KEY = Struct(">IH")  # open rows before these, sensors

OPEN_FACTOR = b"d"  # The factor of the live lane's first open rows. It saves queries time, and may be missing
# rows folded, the first row of the first record of open rows that is still needed, open rows then, the factor's rows,
# sensors; then the last row that is folded, as in CARRY, and what `_ext.updater.folding` writes
OPEN_FACTOR_VALUE = Struct("<3I2H")

CARRY = b"c"  # The last row of the last sealed block, in the same form


def unpack_rows(records: Iterable[bytes | memoryview], n_sensors: int) -> tuple[Ints, Floats]:
    """The times and the values in these records of open rows."""
    chunks = [sparse_rows.expand(record, 1 + n_sensors) if len(record) % 2 else record for record in records]
    cells = np.frombuffer(b"".join(chunks)).reshape(-1, 1 + n_sensors)
    return cells[:, 0].view(np.int64), cells[:, 1:]


def pack_carry(time: int, values: Floats) -> bytes:
    return int(time).to_bytes(8, "little", signed=True) + values.tobytes()


def unpack_carry(record: bytes) -> tuple[int, Floats]:
    return int.from_bytes(record[:8], "little", signed=True), np.frombuffer(record, offset=8)


# ---- In a cluster. Each partition has a store, whose records go to the changelog, all but FORMAT and POSITION

CLUSTER = b"K"

POSITION = CLUSTER + b"position"  # A store that has this record takes only its node's writes
POSITION_VALUE = Struct("<qQ")  # the next changelog offset to apply, the fingerprint of this copy's records

CHANGELOG_HEAD = CLUSTER + b"head"
CHANGELOG_HEAD_VALUE = Struct("<IQ")  # the format version, the fingerprint that a whole copy has

SINCE = CLUSTER + b"since"
SINCE_VALUE = Struct("<q")  # the earliest --since that any owner was given, or 0

ADOPTING = CLUSTER + b"adopting"  # The id, in hex, of a single machine's store that is only partly copied in
ADOPTED = CLUSTER + b"adopted"  # The same id, once every partition has its share

DELETION_MARKER = CLUSTER + b"deleted"  # + the key that was deleted
# A key that is used again overwrites its marker. Deleting the marker would need a tombstone too.
IS_DELETED, IS_IN_USE = b"\1", b"\0"

# In the changelog topic a value is cut into pieces, and has no checksum.
# The key is the store's key + UINT32(the piece's number), and the value is UINT32(how many there are) + the piece.
BARRIER = CLUSTER + b"barrier" + UINT32.pack(0)  # a tombstone that deletes nothing, sent only to learn its offset

# In the directory topic, the key UINT32(partition) + digest(stream) holds the name of a stream that the partition has.
# The key UINT32(partition) alone holds its owner's claim.
CLAIM_VALUE = Map("node token")

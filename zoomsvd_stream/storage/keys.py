"""Every key of the store. The first byte gives the kind of record; numbers are big-endian, so keys sort by them."""

from hashlib import blake2b
from struct import Struct

FORMAT = b"format"
COUNTERS = b"counters"
ALERTS = b"A"  # + a number: an alert that Kafka has not confirmed yet
CLUSTER = b"K"  # + a name: what a cluster's node keeps about this partition
CLUSTER_POSITION = CLUSTER + b"position"  # in the changelog; a store that has one takes only its node's writes
STREAMS = b"N"  # + digest of the stream's name
SOURCES = b"O"  # + a kind and the digest of a topic's name: see offsets.py
STREAM_DATA = b"S"  # + stream number + one of the parts below

STATE = b"a"
BASELINE = b"b"  # + digest of the baseline's name
IMPORT = b"p"  # + digest of a file: how far it has been imported
WATCH = b"w"  # + digest of the baseline's name: where its alarm stands. At the top level, it marks a watched stream
# These go on with the lane and a number.
CARRY = b"c"
FACTOR_TAPE = b"f"
INDEX = b"i"
LOOSE_SUMMARY = b"l"
OPEN_ROWS = b"o"
SUMMARY_TAPE = b"t"

NUMBER = Struct(">Q")


def digest(name: str) -> bytes:
    """Stands for a name of any length in a key."""
    return blake2b(name.encode(), digest_size=16).digest()


def stream_data(number: int) -> bytes:
    """The prefix of everything that a stream owns, but for its definition."""
    return STREAM_DATA + number.to_bytes(4, "big")

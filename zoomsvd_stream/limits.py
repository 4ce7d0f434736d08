"""The limits on sizes and costs that the documentation states."""

from .errors import TooLargeError

MAX_SENSORS = 2048
MAX_FORMER_NAMES = 4096  # of one stream's renamed sensors
MAX_STREAMS = 100_000
MAX_BLOCK_SIZE = 1_000_000
MAX_MESSAGE_BYTES = 16 * 2**20
# A message's rows times their stream's sensors: a row is stored at full width, however few values it brings.
MAX_MESSAGE_CELLS = 2**28
MAX_NAME_BYTES = 1024
MAX_REPLY_BYTES = 256 * 2**20
# For one query on a worker: seconds of one core, and memory besides the answer.
MAX_QUERY_SECONDS = 600
MAX_QUERY_MEMORY_BYTES = 4 * 2**30
MAX_FUTURE_NANOSECONDS = 24 * 3600 * 10**9
MAX_AGE_NANOSECONDS = 200 * 31_557_600 * 10**9  # 200 years, for `keep` and `keep_summaries`
# Larger values count as missing, because their squares come close to overflowing.
MAX_VALUE = 1e150


def check_new_name(kind: str, name: str) -> None:
    """Refuse a name that is too long. Call it only for new names, because a store may hold longer ones already."""
    if (size := len(name.encode())) > MAX_NAME_BYTES:
        raise TooLargeError(f"a {kind}'s name may have {MAX_NAME_BYTES:,} bytes, and {name[:60]!r}... has {size:,}")

"""The stated limits."""

MAX_SENSORS = 2048
MAX_STREAMS = 100_000
MAX_BLOCK_SIZE = 1_000_000
MAX_MESSAGE_BYTES = 16 * 2**20
MAX_REPLY_BYTES = 256 * 2**20
# For one query on a worker: seconds of one core, and memory besides the answer.
MAX_QUERY_SECONDS = 600
MAX_QUERY_MEMORY_BYTES = 4 * 2**30
MAX_FUTURE_NANOSECONDS = 24 * 3600 * 10**9
# Larger values count as missing, because their squares come close to overflowing.
MAX_VALUE = 1e150

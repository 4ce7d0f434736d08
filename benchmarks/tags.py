"""One tag and its value a message, in JSON, through the mapping and the grid, beside a loop that only consumes."""

import json
import statistics
from collections.abc import Iterator

import numpy as np

from zoomsvd_stream.consumers.ingest.mapping import MessageMapping

from .measure import Figure
from .throughput import ingest_seconds, loop_seconds, take_values
from .topics import FIRST_MILLISECOND, Record, filled_topic, real_broker

N_MESSAGES = 1_000_000
ROUNDS = 5
MAPPING = MessageMapping(sensor_from=("tag",), value_field="value", quality_field="quality", good=("192",))


def tag_messages(n_messages: int, n_streams: int, n_tags: int) -> Iterator[Record]:
    """Each tag is a random walk that reports once a second, at its own moment within it."""
    rng, n_series = np.random.default_rng(0), n_streams * n_tags
    walks = rng.normal(size=(-(-n_messages // n_series), n_series)).cumsum(axis=0).round(2)
    for number, value in enumerate(walks.ravel()[:n_messages].tolist()):
        second, series = divmod(number, n_series)
        tag, stream = divmod(series, n_streams)
        moment = FIRST_MILLISECOND + 1000 * second + 1000 * series // n_series
        reading = {"tag": f"line-1/sensor-{tag}", "value": value, "ts": moment, "quality": 192}
        yield b"machine-%d" % stream, json.dumps(reading).encode()


def run() -> Iterator[Figure]:
    with real_broker() as connection:
        for n_streams, n_tags, work in [(1, 200, "200 tags"), (100, 20, "100 streams of 20 tags")]:
            with filled_topic(connection, tag_messages(N_MESSAGES, n_streams, n_tags)) as topic:
                loop_seconds(connection, topic, N_MESSAGES, take_values, 1000)  # warms the broker
                rounds = [
                    (
                        ingest_seconds(connection, topic, N_MESSAGES, MAPPING),
                        loop_seconds(connection, topic, N_MESSAGES, take_values, 1000),
                    )
                    for _ in range(ROUNDS)
                ]
            ours, theirs = (N_MESSAGES / statistics.median(seconds) for seconds in zip(*rounds, strict=True))
            yield Figure(
                f"Kafka, one tag a message in JSON, on a grid: {work}",
                "a loop that only consumes the values",
                f"{ours / 1000:,.0f}k messages/s",
                f"{theirs / 1000:,.0f}k messages/s",
                f"{ours / theirs:.0%} of its rate",
            )

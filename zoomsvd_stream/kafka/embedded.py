"""A broker inside this process: librdkafka's mock cluster."""

from collections.abc import Iterator
from contextlib import contextmanager

from confluent_kafka import Producer


@contextmanager
def embedded_broker() -> Iterator[str]:
    """Yield the loopback address of a broker that other processes can use too.

    It lives in memory, and a partition silently drops its oldest records past 5 MiB.
    """
    owner = Producer({"test.mock.num.brokers": 1, "log_level": 2})
    try:
        (broker,) = owner.list_topics(timeout=10).brokers.values()
        yield f"{broker.host}:{broker.port}"
    finally:
        del owner  # the cluster ends with it

"""How soon an answer comes over Kafka, and how soon it has a row that was just published."""

import statistics
import sys
import time
from collections.abc import Iterator
from contextlib import closing

import numpy as np
from confluent_kafka import Consumer, Message, TopicPartition

from tests import datasets
from zoomsvd_stream import Client, Store
from zoomsvd_stream.kafka.connection import Connection
from zoomsvd_stream.kafka.topics import prompt_fetches

from .measure import Figure, K, duration, medians, scratch
from .queries import LENGTH
from .services import process, service, wait_until
from .topics import filled_topic, real_broker, single_rows

N_PUBLISHED = 1000


def listener(connection: Connection, topic: str) -> Consumer:
    consumer = connection.consumer(prompt_fetches(on_mock=False), **{"enable.auto.commit": False})
    consumer.assign([TopicPartition(topic, 0, 0)])
    return consumer


def receive(consumer: Consumer) -> Message:
    message = consumer.poll(300)
    assert message is not None
    assert message.error() is None
    return message


def echo(brokers: str, questions: str, answers: str) -> None:
    """The peer's server: it sends back what it gets."""
    connection = Connection(brokers)
    consumer, producer = listener(connection, questions), connection.producer({"linger.ms": 0})
    while True:
        if (message := consumer.poll(0.2)) is not None and message.error() is None:
            producer.produce(answers, message.value())
            producer.poll(0)


def round_trip(connection: Connection) -> Iterator[Figure]:
    _, rows = datasets.dsads()
    with (
        filled_topic(connection) as questions,
        filled_topic(connection) as answers,
        process("-m", __name__, connection.brokers, questions, answers),
        closing(listener(connection, answers)) as consumer,
        scratch() as folder,
        Store(folder) as store,
        service("worker", connection, folder),
        Client(connection.brokers, prefix=connection.prefix) as client,
    ):
        producer, local, remote = connection.producer({"linger.ms": 0}), store.stream("dsads"), client["dsads"]
        local.append(rows)

        def ask_echo(first: int) -> None:
            producer.produce(questions, b"%d" % first)
            receive(consumer)
            producer.poll(0)

        contenders = {
            "ours": lambda first: remote.pca(first, first + LENGTH, K),
            "echo": ask_echo,
            "both": lambda first: (ask_echo(first), local.pca(first, first + LENGTH, K)),
        }
        medians(contenders, len(rows) - LENGTH, rounds=1, calls=1500)  # until the broker's JIT has done its work
        ours, echoed, both = medians(contenders, len(rows) - LENGTH, rounds=20, calls=25).values()
    for beside, theirs in [("an echo through the same broker", echoed), ("that, and the same pca on the Store", both)]:
        result = f"{ours / theirs:.2f}x its time"
        yield Figure("Client.pca, 320,000 x 45", beside, duration(ours), duration(theirs), result)


def freshness(connection: Connection) -> Iterator[Figure]:
    """A row is published, and the stream is asked for its PCA until that has the row."""
    with (
        filled_topic(connection) as topic,
        scratch() as folder,
        service("serve", connection, folder, "-t", topic),
        Client(connection.brokers, prefix=connection.prefix) as client,
    ):
        producer, random, delays = connection.producer({"linger.ms": 0}), np.random.default_rng(0), []
        for number, (key, value) in enumerate(single_rows(1 + N_PUBLISHED)):
            time.sleep(random.uniform(0, 0.02))
            began = time.perf_counter()
            producer.produce(topic, value, key)
            if not number:
                wait_until(client.streams)
                continue
            while client[key.decode()].pca().n_rows <= number:
                pass
            delays.append(time.perf_counter() - began)
    slow = f"{duration(float(np.percentile(delays, 99)))} at the 99th percentile"
    yield Figure("a published row shows in Client.pca", "", duration(statistics.median(delays)), "", slow)


def run() -> Iterator[Figure]:
    with real_broker() as connection:
        yield from round_trip(connection)
        yield from freshness(connection)


if __name__ == "__main__":
    echo(*sys.argv[1:])

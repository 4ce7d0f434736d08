import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import msgpack
import numpy as np
import pandas as pd
import pytest
from confluent_kafka import OFFSET_BEGINNING, TopicPartition
from numpy.testing import assert_array_equal

from tests.kafka.harness import wait_until
from tests.kafka.ingesting import Site
from zoomsvd_stream import Publisher, Store, ZoomSVDError
from zoomsvd_stream.errors import RequestTimeoutError, TooLargeError

ROWS = np.random.default_rng(0).normal(size=(30_000, 9))
TIMES = np.arange(len(ROWS), dtype=np.int64).view("datetime64[ns]")
NAMES = list("abcdefghi")


def test_old_rows_arrive_in_order_in_fresh_records_on_javas_partition(connection, new_topic):
    topic, began = new_topic(4), time.time()
    # A queue this short is full after every message.
    tight = {"queue.buffering.max.messages": 1}
    with Publisher(connection.brokers, topic, config=tight) as publisher:
        publisher.publish("foobar", ROWS, TIMES, NAMES)
    assert publisher.n_delivered == len(ROWS)

    consumer = connection.consumer()
    # Java's murmur2 of "foobar" is -790332482.
    consumer.assign([TopicPartition(topic, (-790332482 & 0x7FFFFFFF) % 4, OFFSET_BEGINNING)])
    records = consumer.consume(5, 20)
    consumer.close()
    assert {record.key() for record in records} == {b"foobar"}
    assert min(record.timestamp()[1] for record in records) >= int(began * 1000)
    batches = [msgpack.unpackb(record.value()) for record in records]
    assert [batch["sensors"] for batch in batches] == [NAMES] * 5
    assert_array_equal(np.frombuffer(b"".join(batch["rows"]["data"] for batch in batches)), ROWS.ravel())
    assert_array_equal(np.frombuffer(b"".join(batch["times"]["data"] for batch in batches), "<M8[ns]"), TIMES)


@pytest.mark.real_broker
def test_a_delivery_that_the_broker_refuses_raises(connection, new_topic):
    topic = new_topic(max_message_bytes="1000")
    with (
        pytest.raises(TooLargeError, match="no row was acknowledged"),
        Publisher(connection.brokers, topic) as publisher,
    ):
        publisher.publish("pump", ROWS, TIMES, NAMES)


def test_a_broker_that_is_not_there_is_named():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(RequestTimeoutError, match=f"cannot reach Kafka at {address}"):
            Publisher(address, "sensors", timeout=0.3)


@pytest.fixture
def site(connection, new_topic, tmp_path):
    return Site(connection, new_topic(), tmp_path / "store")


def test_it_takes_what_append_takes_and_stores_the_same(site, tmp_path):
    frame = pd.DataFrame({"b": [5, None], "c": [True, False]}, pd.date_range("2026-03-01", periods=2, tz="Asia/Tokyo"))
    calls = [
        ([[1, 2], [3, np.nan]], [10, 1_000_000_000_000], ["a", "b"]),
        ([7, None], "2026-03-01T00:00:00.000000001Z", None),
        (frame, None, None),
        (np.asfortranarray(ROWS[:5, :2], "f4"), TIMES[:5], np.array(["c", "a"])),
        ([], [], None),
    ]
    with Publisher(site.connection.brokers, site.topic) as publisher, Store(tmp_path / "own") as store:
        for call in calls:
            publisher.publish("pümp", *call)
            store.stream("pümp").append(*call)
    assert site.backfill().rows == publisher.n_delivered == 10
    with Store(site.path) as fed, Store(tmp_path / "own") as store:
        assert fed["pümp"].sensors == store["pümp"].sensors
        for got, expected in zip(fed["pümp"].reconstruct(), store["pümp"].reconstruct(), strict=True):
            assert_array_equal(got, expected)


def test_single_rows_from_many_threads_share_messages_and_keep_their_order(site):
    def send(stream):
        row = np.zeros(1)  # used again and again, as a device's buffer is
        for row[0] in range(2000):
            publisher.publish(stream, row)

    began = np.datetime64(time.time_ns(), "ns")
    with Publisher(site.connection.brokers, site.topic) as publisher, ThreadPoolExecutor() as pool:
        list(pool.map(send, "pqr"))
    totals = site.backfill()
    assert totals.messages < totals.rows / 3
    assert [site.numbers(stream) for stream in "pqr"] == [list(range(2000))] * 3
    assert began <= site.streams()["p"].first_time <= np.datetime64(time.time_ns(), "ns")


def test_a_lone_row_leaves_without_another_call(site):
    with Publisher(site.connection.brokers, site.topic) as publisher:
        publisher.publish("s", [4])
        wait_until(lambda: site.backfill().rows)


def test_rows_survive_an_exception_in_the_block_and_a_program_that_forgets_to_close(site):
    script = "import sys, zoomsvd_stream as zs; kept = zs.Publisher(*sys.argv[1:]); kept.publish('s', [1], 1)"
    subprocess.run([sys.executable, "-c", script, site.connection.brokers, site.topic], check=True, timeout=100)
    publisher = Publisher(site.connection.brokers, site.topic)
    publisher.publish("s", [2], 2)
    with pytest.raises(KeyError), publisher:
        raise KeyError
    with pytest.raises(ZoomSVDError, match="closed"):
        publisher.publish("s", [3], 3)
    site.backfill()
    assert site.numbers() == [1, 2]


def test_what_no_store_would_take_is_refused_at_once_and_harms_nothing(site):
    with Publisher(site.connection.brokers, site.topic) as publisher:
        publisher.publish("s", [1], 1)
        for call, words in [
            (("", [1]), "not empty"),
            ((["s"], [1]), "must be text"),
            (("s", ["1"]), "need a number"),
            (("s", [1, 2], None, ["a", "a"]), "different names"),
            (("s", [1, 2], None, ["a"]), "different names"),
            (("s", [0] * 2049), "2,048 sensors"),
            (("s", [1], None, ["n" * 600_000]), "fill a whole message"),
            (("s", [[1], [2]], [1]), "2 rows but 1 times"),
            (("s", [1], "2261-01-01"), "more than a day ahead"),
        ]:
            with pytest.raises(ZoomSVDError, match=words):
                publisher.publish(*call)
        publisher.publish("s", [2], 2)
    assert (site.backfill().rejected, site.numbers()) == (0, [1, 2])


@pytest.mark.real_broker
def test_a_failure_in_the_background_is_raised_by_every_later_call(connection, new_topic):
    publisher = Publisher(connection.brokers, new_topic(max_message_bytes="1000"))
    publisher.publish("pump", ROWS[:100])
    with pytest.raises(TooLargeError):
        wait_until(lambda: publisher.publish("pump", []))
    for call in (publisher.flush, publisher.close):
        with pytest.raises(TooLargeError):
            call()


@pytest.mark.parametrize("unit", [None, "ms", "ns"])
def test_small_numbers_get_the_streams_unit_as_in_append(site, tmp_path, unit, caplog):
    calls = [5, [7.5, 8.25], np.array([1000, 1_500_000_000]), ["2026-03-01", np.int32(9)], pd.Series([20, 21])]
    with Store(site.path) as fed:
        fed.stream("s", time_unit=unit)
    with Publisher(site.connection.brokers, site.topic) as publisher, Store(tmp_path / "own") as store:
        for times in calls:
            rows = np.ones((np.size(times), 1))
            publisher.publish("s", rows, times)
            store.stream("s", time_unit=unit).append(rows, times)
        expected = store["s"].reconstruct().times
    assert "time_unit" not in caplog.text
    site.backfill()
    with Store(site.path) as fed:
        assert_array_equal(fed["s"].reconstruct().times, expected)


def test_the_caller_says_the_unit_or_hears_once_that_it_was_guessed(site, caplog):
    with Store(site.path) as fed:
        fed.stream("s", time_unit="ns")
    with Publisher(site.connection.brokers, site.topic, time_unit="ms") as publisher:
        publisher.publish("s", [1], 5)
        publisher.publish("s", [2], 6, time_unit="s")
        with pytest.raises(ZoomSVDError, match="time_unit must be one of"):
            publisher.publish("s", [2], 6, time_unit="min")
    assert "time_unit" not in caplog.text
    with Publisher(site.connection.brokers, site.topic) as publisher:
        publisher.publish("s", [3], 1_772_330_400)
        publisher.publish("s", [4], 1_772_330_401)
    assert caplog.text.count("give time_unit=") == 1
    site.backfill()
    with Store(site.path) as fed:
        milliseconds = fed["s"].reconstruct().times.astype("M8[ms]").view(np.int64)
    assert milliseconds.tolist() == [5, 6000, 1_772_330_400_000, 1_772_330_401_000]

"""A whole data set through Kafka, one message a row, and answers back through Kafka."""

from functools import partial

import msgpack
import numpy as np
import pytest

from tests.datasets import dsads
from tests.kafka.harness import running, running_worker, wait_until
from zoomsvd_stream import Client
from zoomsvd_stream.consumers.ingest.ingester import run_ingester

START = np.datetime64("2026-03-01T00:00:00", "ns")
PERIOD = np.timedelta64(40, "ms")


def publish(connection, topic, times, rows):
    failures = []
    producer = connection.producer(
        {"linger.ms": 20, "enable.idempotence": True, "delivery.report.only.error": True},
        on_delivery=lambda error, _: failures.append(error),
    )
    for index, (time, row) in enumerate(zip(times.view(np.int64).tolist(), rows, strict=True)):
        producer.produce(topic, msgpack.packb({"time": time, "values": row.tolist()}), key="body")
        if index % 50_000 == 0:
            producer.flush(60)
    assert producer.flush(60) == 0
    assert not failures


def assert_within_bound(result, values, rows):
    exact = np.linalg.svd(rows, compute_uv=False)[: len(values)]
    assert result.n_rows == len(rows)
    assert np.linalg.norm(values - exact) <= result.error_bound + 1e-12 * np.linalg.norm(rows)


def assert_true_svd(result, times, rows):
    assert_within_bound(result, result.s, rows)
    np.testing.assert_array_equal(result.times, times, strict=True)
    np.testing.assert_allclose(result.U.T @ result.U, np.eye(len(result.s)), atol=1e-10)
    # U's rows belong to these rows, in this order: only what compression lost lies between the two sides.
    assert np.linalg.norm(rows @ result.Vt.T - result.U * result.s) <= result.error_bound + 1e-9 * result.s[0]


@pytest.mark.real_broker
def test_rows_in_and_answers_out(connection, new_topic, tmp_path):
    _, rows = dsads()
    times = START + PERIOD * np.arange(len(rows))
    topic, path = new_topic(), tmp_path / "body.zsvd"
    with (
        running(partial(run_ingester, connection, [topic], path)),
        running_worker(connection, path),
        Client(connection.brokers, prefix=connection.prefix) as client,
    ):
        publish(connection, topic, times, rows)
        wait_until(lambda: [stream.n_rows for stream in client.streams()] == [427_500], seconds=200)
        body = client["body"]

        rng = np.random.default_rng(0)
        for length in np.geomspace(20, 150_000, 12).astype(int):
            first = rng.integers(len(rows) - length)
            start, end, part = times[first], times[first + length], rows[first : first + length]
            assert_true_svd(body.svd(start, end, k=15), times[first : first + length], part)
            plain = body.svd(str(start), str(end), compute_u=False)
            assert_within_bound(plain, plain.s, part)
            scaled = body.pca(start, end, k=15, scale=True)
            assert_within_bound(scaled, scaled.singular_values_, (part - part.mean(axis=0)) / scaled.scale_)

        large = body.svd(times[51_234], times[371_234], k=15)
        assert large.U.shape == (320_000, 15)
        assert_true_svd(large, times[51_234:371_234], rows[51_234:371_234])
        # The bound says something: blocks lose at most 2% of their scaled energy, and a sensor at most 10% of its own.
        assert large.error_bound <= np.sqrt(0.1) * np.linalg.norm(rows[51_000:372_000])

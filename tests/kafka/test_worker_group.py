"""A broker that is making its first consumer group may tell the worker that it is not that group's coordinator."""

import ctypes
from contextlib import contextmanager

from confluent_kafka import KafkaError, cimpl

from tests.kafka.harness import running_worker
from zoomsvd_stream import Client
from zoomsvd_stream.kafka.connection import Connection

OFFSET_FETCH = 9


@contextmanager
def broker_that_fails(request, errors):
    """The mock, since real Kafka does this only in a race. Python has no call that injects its errors."""
    library, pointer = ctypes.CDLL(cimpl.__file__), ctypes.c_void_p
    library.rd_kafka_new.restype = library.rd_kafka_mock_cluster_new.restype = pointer
    library.rd_kafka_mock_cluster_bootstraps.restype = ctypes.c_char_p
    owner = pointer(library.rd_kafka_new(0, None, ctypes.create_string_buffer(200), ctypes.c_size_t(200)))
    cluster = pointer(library.rd_kafka_mock_cluster_new(owner, 1))
    codes = (ctypes.c_int * len(errors))(*errors)
    library.rd_kafka_mock_push_request_errors_array(cluster, request, ctypes.c_size_t(len(errors)), codes)
    try:
        yield library.rd_kafka_mock_cluster_bootstraps(cluster).decode()
    finally:
        library.rd_kafka_mock_cluster_destroy(cluster)
        library.rd_kafka_destroy(owner)


def test_a_worker_that_could_not_fetch_its_offsets_tries_again(store_path, caplog):
    with (
        broker_that_fails(OFFSET_FETCH, [KafkaError.NOT_COORDINATOR] * 2) as address,
        running_worker(Connection(address), store_path),
        Client(address) as client,
    ):
        assert len(client.streams()) == 3
    assert "Not coordinator" in caplog.text

"""Client gives what Store gives."""

import gc
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest

from tests.kafka.broker import free_ports
from tests.kafka.harness import START, assert_same, running_worker, wait_until
from zoomsvd_stream import Client, ZoomSVDError
from zoomsvd_stream.errors import BadRequestError, NotReadyError, RequestTimeoutError
from zoomsvd_stream.kafka import rpc
from zoomsvd_stream.kafka.connection import Connection
from zoomsvd_stream.kafka.embedded import embedded_broker
from zoomsvd_stream.queries.listing import STREAMS

SECONDS = int(START.astype("datetime64[s]").astype(int))
TIMES = [
    START + np.timedelta64(30, "s"),
    START + np.timedelta64(30 * 10**9 + 1, "ns"),
    np.datetime64("2026-03-01T02:01"),
    np.datetime64("NaT"),
    np.datetime64("9999-01-01"),
    datetime(2026, 3, 1, 2, 1),
    datetime(2026, 3, 1, 3, 1, tzinfo=timezone(timedelta(hours=1))),
    datetime.max,
    date(2026, 3, 1),
    pd.Timestamp("2026-03-01T02:00:30.000000008Z"),
    pd.NaT,
    "2026-03-01T02:00:30.000000008Z",
    np.str_("2026-03-01 02:01"),
    "yesterday",
    SECONDS + 30,
    SECONDS + 30.5,
    np.int64(SECONDS + 30) * 1000,
    np.float32(SECONDS + 100),
    np.uint8(30),
    30.0,
    30.5,
    True,
    np.True_,
    float("nan"),
]


def outcome(call, **arguments):
    try:
        return call(**arguments)
    except ZoomSVDError as error:
        return error.code


def readers():
    return [thread for thread in threading.enumerate() if thread.name == "zoomsvd-replies"]


def test_answers_and_errors_are_the_stores(worker, client, store):
    assert_same(client.streams(), store.streams())
    assert "pump" in client
    assert "pomp" not in client
    for name in ("pump", "counted"):
        for op, arguments in [
            ("svd", {}),
            ("svd", {"k": np.int32(2), "center": np.True_, "scale": True, "compute_u": False}),
            ("svd", {"k": -1}),
            ("pca", {"energy": np.float32(0.5)}),
            ("pca", {"sensors": np.array(["[b]rpm", "température"])}),
            ("pca", {"sensors": pd.Index(["s2", "s0"])}),
            ("pca", {"sensors": ("s1",)}),
            ("reconstruct", {}),
            ("reconstruct", {"fill": True}),
        ]:
            here, there = getattr(store[name], op), getattr(client[name], op)
            assert_same(outcome(there, **arguments), outcome(here, **arguments))
    with pytest.raises(LookupError, match="pomp"):
        client["pomp"].pca()


def test_a_time_means_what_it_means_to_the_store(worker, client, store):
    for name in ("pump", "counted"):
        for time in TIMES:
            for side in ("start", "end"):
                here, there = store[name].reconstruct, client[name].reconstruct
                assert_same(outcome(there, **{side: time}), outcome(here, **{side: time}))


def test_threads_and_clients_each_get_their_own_replies(worker, connection, client):
    def ask(rows):
        with Client(connection.brokers, prefix=connection.prefix) as own:  # its first reply is the one a race loses
            return [asker["counted"].pca(0, rows).n_rows for asker in (own, client) * 5]

    with ThreadPoolExecutor(12) as pool:
        assert list(pool.map(ask, range(10, 34))) == [[rows] * 10 for rows in range(10, 34)]


def test_slices_pass_through_the_embedded_broker(store_path, store):
    with embedded_broker() as address, running_worker(Connection(address), store_path), Client(address) as client:
        assert_same(client["long"].svd(end=50_000), store["long"].svd(end=50_000))


def test_not_ready_is_retried_until_the_timeout(worker, connection, client, monkeypatch):
    refusals = [NotReadyError("restoring")] * 3

    def streams(snapshot, budget):
        if refusals:
            raise refusals.pop()
        return []

    monkeypatch.setitem(vars(STREAMS), "compute", streams)
    assert client.streams() == []
    refusals += [NotReadyError("restoring") for _ in range(1000)]
    hasty = Client(connection.brokers, prefix=connection.prefix, timeout=2)
    with hasty, pytest.raises(NotReadyError, match="within 2 s: restoring"):
        hasty.streams()


def test_a_timeout_says_what_to_check(connection, outsider):
    client = Client(connection.brokers, prefix=connection.prefix, timeout=2)
    with client, pytest.raises(RequestTimeoutError, match=f"in 2 s.*`zoomsvd worker`.*{connection.prefix}"):
        client.streams()
    address = f"127.0.0.1:{free_ports(1)[0]}"
    with (
        Client(address, timeout=0.5) as client,
        pytest.raises(TimeoutError, match=f"reach Kafka at {address}.*refused"),
    ):
        client.streams()


def test_closing_ends_a_waiting_query(client):
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(client.streams)
        wait_until(readers)
        client.close()
        with pytest.raises(BadRequestError, match="closed"):
            waiting.result(10)
    assert not readers()


def test_an_idle_client_hangs_up_and_comes_back(worker, client, monkeypatch):
    monkeypatch.setattr(rpc, "IDLE_SECONDS", 0.05)
    for _ in range(2):
        assert client["pump"].pca().n_rows == 250
        wait_until(lambda: not readers())


def test_a_forgotten_client_leaves_no_thread(worker, connection):
    assert Client(connection.brokers, prefix=connection.prefix)["pump"].pca().n_rows == 250
    gc.collect()
    assert not readers()


@pytest.mark.parametrize("timeout", [0, -1, None, "3", float("nan")])
def test_a_timeout_must_be_seconds(timeout):
    with pytest.raises(BadRequestError, match="timeout"):
        Client("127.0.0.1:1", timeout=timeout)

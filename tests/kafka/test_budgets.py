"""A request is sorted by its work, and stops at its limit, at its timeout, or when the worker stops."""

import itertools
import time
from dataclasses import replace
from threading import Event, current_thread

import msgpack
import numpy as np
import pytest

from tests.kafka.harness import running_worker
from zoomsvd_stream import Client, Store
from zoomsvd_stream.consumers.worker import requests
from zoomsvd_stream.consumers.worker.responder import Request, Responder
from zoomsvd_stream.errors import RequestTimeoutError
from zoomsvd_stream.protocol.dispatch import Dispatcher
from zoomsvd_stream.protocol.operations import OPERATIONS
from zoomsvd_stream.protocol.tiers import HEAVY, LIGHT, MEDIUM
from zoomsvd_stream.queries import similar as similar_module
from zoomsvd_stream.storage import catalog
from zoomsvd_stream.storage.ranges import StreamReader

SMALL = {"op": "pca", "stream": "narrow"}
WIDE = {"op": "pca", "stream": "wide", "k": 1}
SEARCH = {"op": "similar", "stream": "narrow", "start": 0, "end": 100, "step": 1}  # 60,000 windows
LOOPS = [
    {"op": "similar", "start": 0, "end": 100},
    {"op": "similar", "start": 0, "end": 100, "metric": "shape"},
    {"op": "timeline", "window": 100},
    {"op": "check", "name": "normal", "window": 100},
    {"op": "check", "name": "normal", "window": 10**6},
    {"op": "fit_baseline", "name": "never"},
    {"op": "svd"},
    {"op": "reconstruct"},
]


@pytest.fixture(scope="module")
def store_path(tmp_path_factory):
    path, rng = tmp_path_factory.mktemp("budgets") / "plant.zsvd", np.random.default_rng(0)
    with Store(path) as store:
        store.stream("narrow", block_size=500).append(rng.normal(size=(60_000, 3)))
        store["narrow"].fit_baseline("normal", 0, 1000)
        store.stream("wide").append(rng.normal(size=(500, 2048)))
    return path


def request(entries, **headers):
    return Request(msgpack.packb(entries), {f"zoomsvd_{name}": value for name, value in headers.items()})


def content(reply):
    return msgpack.unpackb(b"".join(reply.pieces))


@pytest.fixture
def responder(store):
    """Its clock stands still, so only estimates count."""
    return Responder(Dispatcher(store._backend, cpu_clock=lambda: 0.0), "z.replies")


@pytest.fixture
def nothing_is_read(monkeypatch):
    for walk in ("parts", "pieces"):
        monkeypatch.setattr(StreamReader, walk, lambda *_: pytest.fail("the query began its work"))


@pytest.mark.parametrize(
    ("entries", "tier"),
    [
        (WIDE, MEDIUM),
        ({**WIDE, "op": "svd", "compute_u": False}, MEDIUM),
        ({"op": "describe", "stream": "wide"}, MEDIUM),
        ({"op": "timeline", "stream": "wide", "window": 250}, MEDIUM),
        ({"op": "check", "stream": "wide", "name": "normal"}, MEDIUM),
        ({"op": "baseline", "stream": "wide", "name": "normal"}, MEDIUM),
        ({"op": "pool", "streams": ["wide", "narrow"]}, MEDIUM),
        ({"op": "pool", "streams": [str(number) for number in range(5000)]}, MEDIUM),
        ({"op": "fit_baseline", "stream": "wide", "name": "normal"}, HEAVY),
        ({"op": "similar", "stream": "wide", "start": 0, "end": 100}, HEAVY),
        ({"op": "check", "stream": "narrow", "name": "normal", "window": 1}, HEAVY),
        ({"op": "timeline", "stream": "narrow", "window": 1}, HEAVY),
        (SEARCH, HEAVY),
    ],
)
def test_costly_requests_are_known_before_any_work(responder, nothing_is_read, entries, tier):
    assert responder.respond(request(entries), LIGHT) == tier


@pytest.mark.parametrize("op", ["pca", "svd", "describe", "reconstruct", "timeline", "baselines"])
def test_everyday_requests_are_light(responder, op):
    assert content(responder.respond(request({"op": op, "stream": "narrow"}), LIGHT))["ok"]


@pytest.mark.parametrize("entries", [{"op": "streams"}, {"op": "pca", "stream": "mistyped"}])
def test_going_through_very_many_streams_is_not_light(responder, monkeypatch, entries):
    monkeypatch.setattr(catalog, "count", lambda snapshot: 100_000)
    assert responder.respond(request(entries), LIGHT) == MEDIUM


def test_work_past_the_limit_is_refused_at_once_with_the_cure(responder, nothing_is_read):
    reply = responder.respond(request({**SEARCH, "stream": "wide", "end": 2}), LIGHT)
    error = content(reply)["error"]
    assert error["code"] == "too_large"
    assert "a worker allows 600: ask for a shorter range, a longer window or step" in error["message"]


def test_a_store_estimates_and_limits_nothing(store, monkeypatch):
    monkeypatch.setitem(vars(OPERATIONS["pca"]), "cost", lambda *_, **__: pytest.fail("it was estimated"))
    assert store["narrow"].pca().n_rows == 60_000


def test_a_node_that_waits_on_a_light_thread_is_refused_rather_than_queued(responder):
    assert content(responder.respond(request(WIDE, max_work_ms=b"100"), LIGHT))["error"]["code"] == "too_large"
    assert responder.respond(request(WIDE, max_work_ms=b"5000"), LIGHT) == MEDIUM


def test_a_request_that_outruns_its_estimate_moves_up(store):
    ticks = itertools.count(step=0.002)
    responder = Responder(Dispatcher(store._backend, cpu_clock=lambda: next(ticks)), "z.replies")
    assert responder.respond(request({"op": "reconstruct", "stream": "narrow"}), LIGHT) == MEDIUM


@pytest.mark.parametrize("entries", LOOPS)
def test_every_long_loop_stops_at_the_limit(store, entries):
    ticks = itertools.count(step=10)
    responder = Responder(Dispatcher(store._backend, cpu_clock=lambda: next(ticks)), "z.replies")
    assert (
        "a worker allows 600"
        in content(responder.respond(request({**entries, "stream": "narrow"})))["error"]["message"]
    )
    assert next(ticks) == 620
    assert [each.name for each in store["narrow"].baselines()] == ["normal"]


@pytest.mark.parametrize("entries", LOOPS)
def test_every_long_loop_can_be_cancelled(store, entries):
    ticks = itertools.count()

    def clock():
        if next(ticks) == 50:
            responder.dispatcher.cancel()
        return 0.0

    responder = Responder(Dispatcher(store._backend, cpu_clock=clock), "z.replies")
    assert content(responder.respond(request({**entries, "stream": "narrow"})))["error"]["code"] == "not_ready"
    assert next(ticks) == 51


def test_what_the_asker_has_given_up_on_is_not_computed(responder, nothing_is_read):
    late = replace(request(SMALL, timeout_ms=b"30000"), read_at=time.monotonic() - 31)
    assert content(responder.respond(late))["error"]["code"] == "timeout"


@pytest.mark.parametrize("header", ["timeout_ms", "max_work_ms"])
@pytest.mark.parametrize("value", [b"", b"-1", b"1.5", b"nan", b"\xff", b"9" * 5000])
def test_an_odd_header_is_named(responder, header, value):
    error = content(responder.respond(request(SMALL, **{header: value}), LIGHT))["error"]
    assert (error["code"], header in error["message"]) == ("bad_request", True)


class Searches:
    """Makes each search endless, and notes its thread and what ended it."""

    def __init__(self, monkeypatch):
        self.began, self.ended = Event(), Event()
        monkeypatch.setattr(similar_module, "slide", self._slide)

    def _slide(self, source, span, *_):
        self.thread = current_thread().name
        self.began.set()
        try:
            for _ in range(6000):
                source.count(span)
                time.sleep(0.01)
        except Exception as error:
            self.error = error
            self.ended.set()
            raise
        return []


def test_a_long_search_holds_up_no_smaller_request_and_is_left_for_the_next_worker(
    connection, store_path, outsider, monkeypatch
):
    searches = Searches(monkeypatch)
    monkeypatch.setattr(requests, "_DRAIN_SECONDS", 0.3)
    with running_worker(connection, store_path):
        outsider.send(SEARCH, correlationId=b"search")
        assert searches.began.wait(60)
        outsider.send({**WIDE, "end": 100}, correlationId=b"wide")
        outsider.send(SMALL, correlationId=b"small")
        assert {name for name, reply in (outsider.reply(), outsider.reply()) if reply["ok"]} == {b"wide", b"small"}
    assert searches.thread.startswith("zoomsvd-heavy")
    assert searches.error.code == "not_ready"
    monkeypatch.setattr(similar_module, "slide", lambda *_: [])
    with running_worker(connection, store_path):
        assert dict(outsider.reply() for _ in range(3))[b"search"] == {"ok": True, "result": [], "warnings": []}


def test_a_search_ends_when_its_client_gives_up(worker, connection, client, monkeypatch):
    searches = Searches(monkeypatch)
    client.streams()  # the worker is up
    hasty = Client(connection.brokers, prefix=connection.prefix, timeout=3)
    with hasty, pytest.raises(RequestTimeoutError):
        hasty["narrow"].similar(0, 100, step=1)
    assert searches.ended.wait(60)
    assert searches.error.code == "timeout"

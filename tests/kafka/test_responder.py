"""Every request, however wrong, has a reply."""

import json

import msgpack
import pytest
from msgpack import packb

from zoomsvd_stream.budget import Cost
from zoomsvd_stream.consumers.runtime import metrics
from zoomsvd_stream.consumers.worker.responder import Request, Responder
from zoomsvd_stream.kafka.envelope import ReturnAddress
from zoomsvd_stream.protocol import dispatch
from zoomsvd_stream.protocol.dispatch import Dispatcher
from zoomsvd_stream.protocol.operations import OPERATIONS
from zoomsvd_stream.protocol.tiers import LIGHT, MEDIUM, TIER_LIMITS

PCA = {"op": "pca", "stream": "pump"}

BAD_REQUESTS = {
    "empty": (b"", "bad_request", "not valid msgpack"),
    "no map": (packb([1]), "bad_request", "must be a map"),
    "text": (b"hello", "bad_request", "one msgpack or JSON map"),
    "cut short": (packb(PCA)[:-1], "bad_request", "not valid msgpack"),
    "claims four billion": (b"\x81\xa1k\xdd\xff\xff\xff\xff", "bad_request", "not valid msgpack"),
    "deep": (b"\x81\xa1k" + b"\x91" * 900 + b"\0", "bad_request", "nested"),
    "deeper": (b"\x81\xa1k" + b"\x91" * 100_000, "bad_request", "nested"),
    "deep JSON": (b'{"k":' + b"[" * 100_000, "bad_request", "nested"),
    "huge": (packb({**PCA, "sensors": ["x" * 2**20]}), "too_large", "the limit is 1,048,576"),
    "number as key": (packb({1: 2}), "bad_request", "map key"),
    "entry twice": (b'{"op": "pca", "op": "svd"}', "bad_request", "'op' twice"),
    "half a character": (b'{"op": "pca", "stream": "\\ud800"}', "bad_request", "not valid JSON"),
    "no op": (packb({}), "bad_request", "op must be one of streams, "),
    "list as op": (packb({"op": []}), "bad_request", "op must be"),
    "no stream": (packb({"op": "pca"}), "bad_request", "needs the entry stream"),
    "unknown entry": (packb({**PCA, "rank": 2}), "bad_request", "rank"),
    "entry for streams": (packb({"op": "streams", "stream": "pump"}), "bad_request", "no other entry"),
    "extension": (packb({**PCA, "end": msgpack.ExtType(3, b"")}), "bad_request", "extension type 3"),
    "far future": (packb({**PCA, "end": msgpack.Timestamp(2**62)}), "bad_request", "outside the years"),
    "unknown stream": (packb({**PCA, "stream": "pomp"}), "unknown_stream", "pomp"),
    "empty range": (b'{"op": "svd", "stream": "pump", "end": "2001-01-01"}', "empty_range", ""),
}


def read(reply, decode=msgpack.unpackb):
    return decode(b"".join(reply.pieces))


@pytest.fixture
def responder(store):
    return Responder(Dispatcher(store._backend, cpu_clock=lambda: 0.0), "z.replies")


@pytest.mark.parametrize(("value", "code", "words"), BAD_REQUESTS.values(), ids=BAD_REQUESTS)
def test_a_bad_request_is_told_why_in_its_own_form(responder, value, code, words):
    request = Request(value, {"kafka_replyTopic": b"z.replies.me", "kafka_correlationId": b"\xff"})
    reply = responder.respond(request, MEDIUM if 2**16 < len(value) <= 2**20 else LIGHT)
    assert reply.address == ReturnAddress("z.replies.me", 0, b"\xff")
    content = read(reply, json.loads if value.startswith(b"{") else msgpack.unpackb)
    assert (content["ok"], content["error"]["code"]) == (False, code)
    assert words in content["error"]["message"]


@pytest.mark.parametrize("op", ["svd", "pca", "reconstruct", "describe", "timeline", "similar", "check", "baseline"])
def test_no_argument_of_any_type_is_an_internal_error(responder, op):
    odd = [None, True, -1, 0, 10**30, 1e308, float("nan"), "", "x", [], [[]], [None], ["flow", "flow"], {}, {"a": 1}]
    parameters = OPERATIONS[op].signature.parameters
    usual = {"start": "2026-03-01T02:00Z", "end": "2026-03-01T02:01Z", "name": "normal"}
    required = {name: usual[name] for name, each in parameters.items() if each.default is each.empty}
    for name in parameters:
        for value in odd:
            request = Request(json.dumps({"op": op, "stream": "pump", **required, name: value}).encode(), {})
            content = read(responder.respond(request), json.loads)
            assert content["ok"] or content["error"]["code"] != "internal", (name, value)


@pytest.mark.parametrize(
    ("header", "value"),
    [
        ("kafka_replyTopic", b"sensors"),
        ("kafka_replyTopic", b""),
        ("kafka_replyTopic", b"z.replies\0x"),
        ("kafka_replyTopic", b"z.replies\xff"),
        ("kafka_replyPartition", b"1"),
        ("kafka_replyPartition", b"\xff" * 4),
        ("kafka_correlationId", b"7" * 1025),
    ],
)
def test_a_bad_address_is_refused_on_the_default_topic(responder, header, value):
    reply = responder.respond(Request(packb(PCA), {"kafka_correlationId": b"7" * 1024, header: value}))
    assert reply.address == ReturnAddress("z.replies", 0, b"7" * 1024)
    assert header in read(reply)["error"]["message"]


def test_an_answer_is_light_or_heavy_or_too_large(responder, monkeypatch):
    assert read(responder.respond(Request(packb({"op": "pca", "stream": "long"}), {}), LIGHT))["ok"]
    request = Request(packb({"op": "svd", "stream": "long"}), {})
    assert responder.respond(request, LIGHT) == MEDIUM
    assert read(responder.respond(request))["result"]["U"]["shape"] == [100_000, 8]
    with monkeypatch.context() as patch:  # by the estimate, and then by the encoded size
        patch.setattr(dispatch, "TIER_LIMITS", (*TIER_LIMITS[:2], Cost(600, 2**30, 5 * 2**20)))
        assert "a reply may take 5:" in read(responder.respond(request))["error"]["message"]
    monkeypatch.setattr(dispatch, "MAX_REPLY_BYTES", 5 * 2**20)
    assert read(responder.respond(request))["error"]["code"] == "too_large"


def test_a_fault_of_ours_is_logged_and_replied_to(responder, monkeypatch, caplog):
    monkeypatch.setitem(vars(OPERATIONS["streams"]), "compute", lambda snapshot, budget: 1 / 0)
    error = read(responder.respond(Request(packb({"op": "streams"}), {})))["error"]
    assert error["code"] == "internal"
    assert "ZeroDivisionError" in caplog.text


def test_old_encoders_may_send_text_as_bin(responder):
    reply = responder.respond(Request(packb({b"op": b"pca", b"stream": b"pump", b"sensors": [b"flow"]}), {}))
    assert read(reply)["result"]["sensors"] == ["flow"]


def test_only_a_record_that_is_no_request_counts_as_a_stray(responder):
    for value in (b"hello", packb({}), packb({"op": "pcb"}), packb(PCA)):
        responder.respond(Request(value, {}, "counted.requests"))
    assert metrics.STRAY.labels("counted.requests")._value.get() == 2

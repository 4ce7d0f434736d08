"""POST /api/OP and the page's own routes, over real HTTP."""

import asyncio
import json
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from threading import Event

import numpy as np
import pytest

from tests.kafka.harness import running_worker, wait_until
from tests.web.plant import N_ROWS, ODD_STREAM, SENSORS, START
from tests.web.serving import serving
from zoomsvd_stream import Publisher, Store
from zoomsvd_stream.budget import Cost
from zoomsvd_stream.consumers.ingest.ingester import run_ingester
from zoomsvd_stream.consumers.ingest.mapping import MessageMapping
from zoomsvd_stream.consumers.web import answering, status
from zoomsvd_stream.errors import ZoomSVDError
from zoomsvd_stream.protocol.dispatch import Dispatcher
from zoomsvd_stream.protocol.messages import MAX_REQUEST_BYTES
from zoomsvd_stream.protocol.operations import OPERATIONS
from zoomsvd_stream.queries.listing import StreamInfo
from zoomsvd_stream.storage import catalog


@pytest.mark.parametrize(
    ("op", "entries", "expected"),
    [
        ("streams", {}, 200),
        ("pca", {"stream": "pump", "k": 2, "start": "2026-03-01T00:10Z"}, 200),
        ("trend", {"stream": ODD_STREAM}, 200),
        ("pool", {"streams": ["pump"]}, 200),
        ("pca", {"stream": "pump", "k": 0}, 400),
        ("pca", {"stream": "pump", "colour": 1}, 400),
        ("pca", {}, 400),
        ("pca", {"stream": "pomp"}, 404),
        ("pca", {"stream": "pump", "end": "2001-01-01"}, 404),
        ("trend", {"stream": "pump", "points": 10**9}, 413),
    ],
)
def test_the_reply_is_the_request_topics(site, store, op, entries, expected):
    reply = site.post(op, **entries)
    on_topic = Dispatcher(store._backend).answer(json.dumps({"op": op, **entries}).encode())
    assert (reply.status, reply.body) == (expected, b"".join(on_topic.pieces))
    assert reply.headers["content-type"] == "application/json"


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (b"[1]", "must be a JSON object"),
        (b"\x81\xa1k\x01", "must be a JSON object"),
        ('{"stream": "pump"}'.encode("utf-16"), "in UTF-8"),
        (b'{"stream": pump}', "line 1 column 12"),
        (b'{"stream": "pump",}', "not valid JSON"),
        (b'{"stream": "\xff"}', "not valid JSON"),
        (b'{"stream": "pump", "op": "drop_baseline"}', "'op' twice"),
        (b'{"k":' + b"[" * 5000 + b"]" * 5000 + b"}", "nested at most"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_body_is_explained(site, body, message):
    reply = site.send("POST", "api/pca", body)
    assert reply.refusal == (400, "bad_request")
    assert message in reply.json["error"]["message"]


@pytest.mark.parametrize("body", [None, b"{}", b"\xef\xbb\xbf{ }\r\n"])
def test_an_empty_body_is_an_empty_request(site, body):
    assert len(site.send("POST", "api/streams", body).json["result"]) == 3


def test_a_large_body_is_refused_unread(site):
    assert site.send("POST", "api/pca", None, {"Content-Length": str(2**40)}).refusal == (413, "too_large")
    chunks = iter([b"{", b" " * MAX_REQUEST_BYTES])
    assert site.send("POST", "api/pca", chunks).refusal == (413, "too_large")


@pytest.mark.parametrize("op", ["erase", "configure", "rename_sensor", "drop", "prune", "excerpt", "share"])
def test_upkeep_is_not_offered(site, op):
    assert site.post(op, stream="pump").refusal == (404, "bad_request")


def test_other_mistakes_are_json_too(site):
    assert site.get("api/pca").refusal == (405, "bad_request")
    assert site.get("api/pca/").refusal == site.get("nowhere").refusal == (404, "bad_request")


def test_a_new_operation_needs_no_code(folder, store, monkeypatch):
    monkeypatch.setitem(OPERATIONS, "statistics", replace(OPERATIONS["describe"], name="statistics"))
    with serving(folder) as site:
        assert site.post("statistics", stream="pump").json["result"]["count"] == N_ROWS
        assert "/api/statistics" in site.get("api/openapi.json").json["paths"]


def test_baselines_change_unless_read_only(site, folder, store):
    with serving(folder, read_only=True) as read_only:
        for op in ("fit_baseline", "watch", "drop_baseline"):
            assert read_only.post(op, stream="pump", name="normal").refusal == (403, "forbidden")
        assert read_only.post("check", stream="pump", name="normal").status == 200
        assert read_only.get("api/status").json["result"]["read_only"]
    assert site.post("fit_baseline", stream="pump", name="other").status == 200
    assert [each.name for each in store["pump"].baselines()] == ["normal", "other"]
    assert site.post("drop_baseline", stream="pump", name="other").json["result"] is True


@pytest.fixture
def endless(monkeypatch):
    """Makes `timeline` a heavy query that runs until it is cancelled. Gives the events of its start and its end."""
    began, ended = Event(), Event()

    def compute(context):
        began.set()
        try:
            for _ in range(3000):
                context.budget.check()
                time.sleep(0.01)
        except ZoomSVDError:
            ended.set()
            raise

    monkeypatch.setitem(vars(OPERATIONS["timeline"]), "compute", compute)
    monkeypatch.setitem(vars(OPERATIONS["timeline"]), "cost", lambda *_, **__: Cost(100))
    return began, ended


def test_a_heavy_query_holds_up_no_light_one_and_ends_with_its_client(site, endless, monkeypatch):
    began, ended = endless
    monkeypatch.setattr(answering, "_MOST_WAITING", (10, 1, 1))
    with site.connect() as connection:
        connection.request("POST", "/api/timeline", '{"stream": "pump"}')
        assert began.wait(30)
        assert site.post("pca", stream="pump").status == 200
        assert site.post("timeline", stream="pump").refusal == (503, "not_ready")
        assert not ended.is_set()
    assert ended.wait(20)


def test_a_write_that_waits_for_the_store_holds_up_no_query(site, store):
    with ThreadPoolExecutor(1) as pool:

        def hold(transaction):
            writing = pool.submit(site.post, "drop_baseline", stream="pump", name="none")
            assert [site.post("pca", stream="pump").status for _ in range(20)] == [200] * 20
            assert not writing.done()
            return writing

        assert store._database.write(hold).result().status == 200


def test_stopping_cancels_queries(folder, store, endless):
    began, ended = endless
    with ThreadPoolExecutor(1) as pool:
        with serving(folder) as site:
            reply = pool.submit(site.post, "timeline", stream="pump")
            assert began.wait(30)
        assert ended.is_set()
        assert reply.result().refusal == (503, "not_ready")


def test_too_much_work_is_refused(site, monkeypatch):
    monkeypatch.setitem(vars(OPERATIONS["pca"]), "cost", lambda *_, **__: Cost(10**6))
    assert site.post("pca", stream="pump").refusal == (413, "too_large")


def test_the_status_has_sensors_only_for_one_stream(site):
    listed = {each["name"]: each for each in site.get("api/status").json["result"]["streams"]}
    assert (listed["pump"]["state"], listed["pump"]["n_sensors"], listed["pump"]["sensors"]) == ("idle", 3, None)
    assert site.get("api/status", stream="pump").json["result"]["streams"] == [listed["pump"] | {"sensors": SENSORS}]
    assert site.get("api/status", stream="pomp").refusal == (404, "unknown_stream")
    assert site.get("api/rejected").json["result"] == {"causes": [], "complete": False}


def test_one_streams_status_is_fresh_and_reads_no_other_stream(tmp_path, monkeypatch):
    with Store(tmp_path) as store, serving(tmp_path) as site:
        store.stream("pump", SENSORS).append([[1, 2, 3]])
        assert site.get("api/status").status == 200
        monkeypatch.delattr(catalog, "definitions")
        for n_rows in (1, 2):
            store.stream("fan", SENSORS).append([[1, 2, 3]])
            assert [each["n_rows"] for each in site.get("api/status", stream="fan").json["result"]["streams"]] == [
                n_rows
            ]
        assert site.post("stream_info", name=5).refusal == (400, "bad_request")


@pytest.mark.parametrize(
    ("age", "lag", "state"), [(1, 0, "live"), (1, 5000, "live"), (60, 5000, "lagging"), (600, 0, "idle")]
)
def test_states(age, lag, state):
    now = np.datetime64(START, "s")
    last = now - np.timedelta64(age, "s")
    assert status._state(StreamInfo("pump", 9, SENSORS, last, last, 0, ["sensors"], lag, 0, 0), now) == state


def test_pages_that_ask_together_share_one_answer_or_failure():
    calls = []

    async def make():
        calls.append(await asyncio.sleep(0.01))
        return 1 / (len(calls) - 1)

    async def ask_twice():
        shared = status.SharedAnswer(make)
        return [await asyncio.gather(*(shared.get() for _ in range(20)), return_exceptions=True) for _ in range(2)]

    failures, answers = asyncio.run(ask_twice())
    assert ({type(each) for each in failures}, answers, len(calls)) == ({ZeroDivisionError}, [1] * 20, 2)


def test_a_missing_store_is_not_created(tmp_path):
    with pytest.raises(ZoomSVDError), serving(tmp_path / "typo"):
        pass
    assert not (tmp_path / "typo").exists()


def test_plotlys_wheel_has_the_script(site):
    reply = site.get("static/plotly.min.js")
    assert (reply.status, b"plotly.js v4." in reply.body[:100]) == (200, True)
    assert "javascript" in reply.headers["content-type"]
    assert site.get("static/plotly.min.js", {"If-None-Match": reply.headers["etag"]}).status == 304


@pytest.mark.real_broker
def test_through_kafka_with_an_alarm_and_dead_letters(connection, new_topic, tmp_path):
    topic, folder, random = new_topic(), tmp_path / "store", np.random.default_rng(0)
    now = int(time.time())
    with Store(folder) as store:
        store.stream("pump", SENSORS).append(random.normal(size=(500, 3)), now - 600 + np.arange(500))
        store["pump"].fit_baseline("normal")
        store["pump"].watch("normal")
    with Publisher(connection.brokers, topic) as publisher:
        publisher.publish("pump", 30 + random.normal(size=(50, 3)), now - 100 + np.arange(50), SENSORS)
    producer = connection.producer()
    producer.produce(topic, b"<b>no row</b>")
    producer.flush(30)
    with ThreadPoolExecutor(1) as pool:
        stop = Event()
        job = pool.submit(
            run_ingester, connection, store_path=folder, topics=[topic], mapping=MessageMapping(), stop=stop
        )
        try:
            with running_worker(connection, folder), serving(None, connection) as site:
                wait_until(lambda: site.get("api/status").json["result"]["streams"][0]["rejected"], pause=0.2)
                (pump,) = site.get("api/status").json["result"]["streams"]
                assert (pump["state"], pump["alarms"], pump["n_rows"]) == ("alarm", ["normal"], 550)
                (cause,) = site.get("api/rejected").json["result"]["causes"]
                assert (cause["count"], cause["topic"], cause["value"]) == (1, topic, "<b>no row</b>")
                with Store(folder, readonly=True) as store:
                    expected = store["pump"].trend(points=9).max.tolist()
                assert site.post("trend", stream="pump", points=9).json["result"]["max"] == expected
                assert site.post("pca", stream="pomp").refusal == (404, "unknown_stream")
                assert site.get("api/export", stream="pump").body.count(b"\n") == 551
        finally:
            stop.set()
            job.result()


def test_without_a_worker_the_service_is_unavailable(connection):
    with serving(None, connection, timeout=0.5) as site:
        assert site.post("streams").status == 503

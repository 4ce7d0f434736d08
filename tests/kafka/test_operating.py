"""A service as its operator sees it: the environment, logs, metrics, health and progress."""

import json
import os
import pty
import re
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from http.client import HTTPConnection

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.cli.running import COMMAND, run, started
from tests.kafka.harness import wait_until
from tests.kafka.ingesting import Site, numbered
from zoomsvd_stream import Publisher, ZoomSVDError
from zoomsvd_stream.consumers.runtime import metrics
from zoomsvd_stream.consumers.runtime.process import log_crashes
from zoomsvd_stream.consumers.worker.replies import ReplySender
from zoomsvd_stream.consumers.worker.responder import Reply
from zoomsvd_stream.kafka.connection import Connection
from zoomsvd_stream.kafka.embedded import embedded_broker
from zoomsvd_stream.kafka.envelope import ReturnAddress


@pytest.fixture
def site(connection, new_topic, tmp_path, monkeypatch):
    """The command line needs no flag to find it."""
    site = Site(connection, new_topic(), tmp_path / "store")
    where = {"BROKERS": connection.brokers, "PREFIX": connection.prefix, "TOPIC": site.topic, "STORE": site.path}
    for name, value in where.items():
        monkeypatch.setenv(f"ZOOMSVD_{name}", str(value))
    return site


def logged(process, pattern):
    for line in process.stderr:
        if found := re.search(pattern, json.loads(line)["message"]):
            return int(found[1])
    raise AssertionError(f"it ended without logging {pattern}")


def get(port, path):
    line = HTTPConnection("127.0.0.1", port, timeout=60)
    line.request("GET", path)
    with line.getresponse() as response:
        return response.status, response.read().decode()


def scrape(port):
    samples = [
        sample for family in text_string_to_metric_families(get(port, "/metrics")[1]) for sample in family.samples
    ]
    found = {
        " ".join([sample.name.removeprefix("zoomsvd_"), *sample.labels.values()]): sample.value for sample in samples
    }
    assert len(found) == len(samples)
    return found


def test_one_port_tells_of_both_of_serves_processes(site, client, monkeypatch):
    monkeypatch.setenv("ZOOMSVD_METRICS_PORT", "0")
    monkeypatch.setenv("ZOOMSVD_LOG_FORMAT", "json")
    site.send([{"time": 1, "x": 1, "note\n\x1b": "a"}, {"time": 2, "x": 5}, b"{\n"])
    with started("serve") as serve:
        port, worker = logged(serve, r"on 127.0.0.1, port (\d+)"), logged(serve, r"worker as process (\d+)")
        wait_until(lambda: get(port, "/health") == (200, "ok\n") and scrape(port)["rows_total"] == 2)
        client["s"].pca()
        with pytest.raises(ZoomSVDError):
            client["absent"].pca()
        wait_until(lambda: scrape(port).get(f"lag_offsets {site.topic}") == 0)
        expected = {
            "messages_total": 3,
            "rejected_messages_total bad_row": 1,
            "skipped_fields_total": 1,
            "query_duration_seconds_count pca": 1,
            "query_errors_total unknown_stream": 1,
            "store_size_bytes": (site.path / "data.mdb").stat().st_size,
        }
        found = scrape(port)
        assert ({name: found[name] for name in expected}, found["commit_duration_seconds_sum"] > 0) == (expected, True)
        assert get(port, "/")[0] == 404

        os.kill(worker, signal.SIGSTOP)
        try:
            wait_until(lambda: get(port, "/health") == (503, "the worker does not answer\n"))
            assert scrape(port)["query_duration_seconds_count pca"] == 1
        finally:
            os.kill(worker, signal.SIGCONT)
        wait_until(lambda: get(port, "/health")[0] == 200)

        os.kill(worker, signal.SIGKILL)
        events = [json.loads(line) for line in serve.stderr]
    assert {tuple(event) for event in events} == {("time", "role", "level", "message")}
    assert {event["role"] for event in events} == {"serve", "ingester", "worker"}
    assert (events[-1]["level"], events[-1]["message"][:21]) == ("ERROR", "the worker was killed")


def test_an_ingester_is_unhealthy_until_its_topic_is_there(site):
    site.topic += ".later"
    with started("ingest", "-t", site.topic, "--metrics-port", 0, "--log-format", "json") as ingester:
        port = logged(ingester, r"port (\d+)")
        assert get(port, "/health") == (503, "the ingester has not begun its work; its log says what it waits for\n")
        site.send([[1]])
        wait_until(lambda: get(port, "/health")[0] == 200 and scrape(port)["rows_total"] == 1)


def test_both_services_are_unhealthy_once_kafka_has_gone(tmp_path):
    with ExitStack() as kafka:
        address = kafka.enter_context(embedded_broker())
        Publisher(address, "sensors").close()
        watching = ("--metrics-port", 0, "--log-format", "json")
        with started("serve", "-b", address, "-t", "sensors", "--store", tmp_path, *watching) as serve:
            port = logged(serve, r"port (\d+)")
            wait_until(lambda: get(port, "/health")[0] == 200)
            kafka.close()
            wait_until(lambda: re.search("ingester is waiting.*\nthe worker is waiting", get(port, "/health")[1]))


def test_a_stuck_loop_is_unhealthy_and_so_is_trouble_until_it_has_passed(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(metrics, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    monkeypatch.setattr(metrics, "_heartbeats", {})
    monkeypatch.setattr(metrics, "_last_wait", metrics._last_wait)
    metrics.heartbeat("worker")
    metrics.waiting("the disk is full")
    found = [metrics.report("node").complaints for now[0] in (1, 20, 61)]
    assert found == [["the node is waiting: the disk is full"], [], ["the worker has been stuck for 61 s"]]


def test_a_thread_that_has_crashed_makes_the_service_unhealthy(monkeypatch):
    for module, name in [(sys, "excepthook"), (threading, "excepthook")]:
        monkeypatch.setattr(module, name, getattr(module, name))
    monkeypatch.setattr(metrics, "_dead_threads", [])
    log_crashes()
    thread = threading.Thread(target=lambda: 1 / 0, name="zoomsvd-directory")
    thread.start()
    thread.join()
    assert "the node's thread zoomsvd-directory has crashed; restart the service" in metrics.report("node").complaints


def test_a_port_that_is_taken_is_named(site):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        status, _, log = run("worker", "--metrics-port", taken.getsockname()[1])
    assert (status, log.count("\n"), "change --metrics-port" in log) == (1, 1, True)


def test_a_backfill_shows_progress_only_on_a_terminal(site, tmp_path):
    site.send(numbered(range(300)))
    assert run("backfill", "--store", tmp_path / "piped").err == ""
    ours, theirs = pty.openpty()
    shown = b""
    with subprocess.Popen([*COMMAND, "backfill"], stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"}):
        os.close(theirs)
        with open(ours, "rb", 0) as terminal, suppress(OSError):  # how Linux tells that the other end has closed
            while piece := terminal.read(4096):
                shown += piece
    assert re.search(rb"Backfilling.*100%.*300 offsets.*Stored 300 rows", shown, re.DOTALL)


def test_a_reply_that_kafka_does_not_confirm_is_unhealthy_long_before_it_times_out(monkeypatch):
    monkeypatch.setattr(metrics, "SLOW_WRITE_SECONDS", 0)
    monkeypatch.setattr(metrics, "_last_wait", metrics._last_wait)
    with socket.create_server(("127.0.0.1", 0)) as silent, ThreadPoolExecutor(1) as thread:
        connection = Connection(f"127.0.0.1:{silent.getsockname()[1]}")
        with closing(ReplySender(connection)) as sender:
            thread.submit(sender.send, Reply(ReturnAddress.default({}, connection.replies_topic), [b"reply"]))
            wait_until(lambda: "Kafka has not confirmed a reply" in str(metrics.report("worker").complaints), 30)

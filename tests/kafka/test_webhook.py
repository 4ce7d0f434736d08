"""Forwarding alerts, from a real topic to a server of the test's own on loopback."""

import json
import socket
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Event, Thread

import pytest

from tests.cli.running import in_process
from tests.kafka.ingesting import Site
from zoomsvd_stream.consumers.runtime import process
from zoomsvd_stream.errors import BadRequestError
from zoomsvd_stream.kafka import webhook
from zoomsvd_stream.kafka.topics import ensure_topics

SECRET = "T0KEN"


def alert(number, **changes):
    times = {"first_time": "2026-03-02T10:00:02Z", "last_time": "2026-03-02T10:41:17Z"}
    names = {"id": str(number), "event": "start", "stream": "pump", "baseline": "normal"}
    return names | times | {"n_rows": 10, "blame": ["flow"], "z2": [9.5], "reason": None} | changes


@pytest.fixture
def hook(monkeypatch):
    """It answers with its `statuses`, and then with 200. A status of None drops the connection."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            assert (self.path, self.headers["Content-Type"]) == (f"/hooks/{SECRET}", "application/json")
            status = server.statuses.pop(0) if server.statuses else 200
            server.posts.append((status, body["alert"]["id"]))
            if status:
                self.send_response(status, self.path)
                self.send_header("Location", server.url)
                self.end_headers()

        def log_message(self, *_):
            pass

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.statuses, server.posts, server.url = [], [], f"http://127.0.0.1:{server.server_port}/hooks/{SECRET}"
        Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.real_broker
def test_each_alert_arrives_in_order_through_failures_and_restarts(connection, hook, capsys, monkeypatch):
    monkeypatch.setattr(webhook, "_FIRST_PAUSE_SECONDS", 0.01)
    monkeypatch.setattr(process, "stop_on_signals", Event)
    ensure_topics(connection, [connection.alerts_topic], Event(), timeout=30)
    topic = Site(connection, connection.alerts_topic, None)
    alerts = [alert(1), alert(2, stream="other"), [], alert(3), alert(4, event="end", reason="recovered")]
    topic.send([json.dumps(each).encode() for each in alerts])

    def forward():
        where = ["-b", connection.brokers, "--prefix", connection.prefix, "--no-follow", "--stream", "pump"]
        outcome = in_process(capsys, ["alerts", *where, "--webhook", hook.url])
        assert SECRET not in outcome.out + outcome.err
        return outcome

    hook.statuses = [500, None, 429, 200, 404]
    refused = forward()
    assert (refused.status, "status 404" in refused.err, "not an alert" in refused.err) == (1, True, True)
    assert hook.posts == [(500, "1"), (None, "1"), (429, "1"), (200, "1"), (404, "3")]
    assert forward()[:2] == (0, "Forwarded 2 alerts.\n")
    assert forward()[:2] == (0, "Forwarded 0 alerts.\n")
    assert hook.posts[5:] == [(200, "3"), (200, "4")]


def test_a_redirect_is_not_a_delivery(hook):
    hook.statuses = [302]
    with pytest.raises(BadRequestError, match="status 302"):
        webhook.Webhook(hook.url).post(webhook.chat_body(alert(1)))


def test_a_hook_that_is_down_may_be_tried_again(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as own:  # bound, so that no other server can have the port, but not listening
        own.bind(("127.0.0.1", 0))
        with pytest.raises(webhook.HookUnavailableError, match="refused"):
            webhook.Webhook(f"http://127.0.0.1:{own.getsockname()[1]}/{SECRET}").post(b"{}")


@pytest.mark.parametrize(
    "url",
    ["{}", "file:///{}", "http:///{}", "http://127.0.0.1:x/{}", "http://127.0.0.1/a {}", "http://u:{}@127.0.0.1/"],
)
def test_a_bad_address_is_refused_without_being_shown(url):
    with pytest.raises(BadRequestError, match="https://HOST/PATH") as refusal:
        webhook.Webhook(url.format(SECRET))
    assert SECRET not in str(refusal.value)


def test_names_stay_text():
    named = alert(1, stream="<!channel> & `co`", baseline="@all\n# big", blame=["*a*", "[b](c)"])
    body = json.loads(webhook.chat_body(named))
    assert body["alert"] == named
    assert body["text"] == (
        "ALERT: `&lt;!channel&gt; &amp; 'co'` (baseline `@\u200ball\\n# big`) has been not normal since "
        "`2026-03-02T10:00:02Z`. Most to blame: `*a*`, `[b](c)`."
    )

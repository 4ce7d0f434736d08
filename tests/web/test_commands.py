"""The commands that serve the page, and the trend command."""

import json
import re
import signal
import subprocess
import time

import pytest

from tests.cli.running import COMMAND, in_process, started
from tests.kafka.harness import wait_until
from tests.web.plant import N_ROWS, pump_rows
from tests.web.serving import Site


def site_in(lines):
    return Site(next(found[0] for line in lines if (found := re.search(r"http://127.0.0.1:\d+/", line))))


def test_trend(store, folder, tmp_path, capsys):
    asked = ["trend", "pump", "--store", folder, "--points", 6, "--sensor", "head"]
    shown = in_process(capsys, [*asked, "--plot", tmp_path / "trend.svg"]).out
    assert "6,000 rows in 6 buckets" in shown
    assert re.search(rf"head .* {pump_rows()[:, 1].max():.5g} +▁▁▁▁▁█", shown)
    assert "head" in (tmp_path / "trend.svg").read_text()
    assert sum(json.loads(in_process(capsys, [*asked, "--json"]).out)["n_rows"]) == N_ROWS


@pytest.mark.parametrize("command", ["web --store s --host", "serve --store s -b b -t t --web-port 0 --web-host"])
def test_no_start_beyond_loopback_without_a_token(capsys, monkeypatch, tmp_path, command):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ZOOMSVD_WEB_TOKEN", " ")
    outcome = in_process(capsys, [*command.split(), "0.0.0.0"])
    assert (outcome.status, "set ZOOMSVD_WEB_TOKEN" in outcome.err, list(tmp_path.iterdir())) == (1, True, [])


def test_web_takes_its_token_from_the_environment_and_stops_cleanly(store, folder, monkeypatch):
    monkeypatch.setenv("ZOOMSVD_WEB_TOKEN", "swordfish\n")
    with started("web", "--store", folder, "--port", 0, "--log-level", "debug") as process:
        site = site_in(process.stderr)
        assert site.get("api/status", token="swordfish").status == 401
        assert site.post("streams", {"Authorization": "Bearer swordfish"}).status == 200
        process.terminate()
        assert (process.wait(30), process.stderr.read()) == (0, "")


def test_serve_runs_the_web_server_too(connection, new_topic, tmp_path):
    kafka = ["-b", connection.brokers, "--prefix", connection.prefix, "-t", new_topic()]
    with started("serve", *kafka, "--store", tmp_path / "store", "--web-port", 0, "--read-only") as process:
        status = site_in(process.stderr).get("api/status").json["result"]
        assert (status["streams"], status["has_kafka"], status["read_only"]) == ([], True, True)
        process.terminate()
        assert process.wait(60) == 0


def test_the_demo_ends_on_the_live_plant():
    def hear_ctrl_c():  # a shell's background job ignores it, and so would all that the job starts
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    command = [*COMMAND, "demo", "--web", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, preexec_fn=hear_ctrl_c) as demo:
        try:
            site, now = site_in(demo.stdout), time.time()
            wait_until(lambda: site.post("trend", stream="demo", start=now + 1).status == 200, pause=0.3)
            (stream,) = site.get("api/status").json["result"]["streams"]
            assert stream["state"] in ("live", "alarm")
            assert stream["rejected"] == 0
            demo.send_signal(signal.SIGINT)
            assert demo.wait(60) == 0
        finally:
            demo.kill()

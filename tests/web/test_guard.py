"""Who may ask: the token, Host and Origin, and a real reverse proxy."""

import logging
import os
import socket
import subprocess
from contextlib import suppress

import pytest

from tests.kafka.harness import wait_until
from tests.web.programs import find_program
from tests.web.serving import Site, serving
from zoomsvd_stream.consumers.web.access import Access
from zoomsvd_stream.errors import BadRequestError

TOKEN = "correct-horse-7"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
DATA = ["api/status", "api/rejected", "api/openapi.json", "api/export", "prometheus/api/v1/labels", "nowhere"]


@pytest.fixture(scope="module")
def guarded(folder, store):
    with serving(folder, token=TOKEN, allowed_hosts=("plant.example", "other.example:8443")) as running:
        yield running


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "plant.example", "127.0.0.1.example"])
def test_beyond_loopback_a_token_is_needed(host):
    with pytest.raises(BadRequestError, match="ZOOMSVD_WEB_TOKEN"):
        Access(host)
    assert TOKEN not in repr(Access(host, token=TOKEN))


@pytest.mark.parametrize("settings", [{"token": "a b"}, {"token": "é"}, {"allowed_hosts": ["https://plant.example"]}])
def test_bad_settings(settings):
    with pytest.raises(BadRequestError):
        Access(**settings)


def test_a_port_in_use(site):
    with pytest.raises(BadRequestError, match=f"port {site.port}: Address already in use"):
        Access(port=site.port).listen()


def test_all_data_needs_the_token_which_is_never_logged(guarded, caplog):
    caplog.set_level(logging.DEBUG)
    for wrong in ({}, {"Authorization": f"Bearer {TOKEN}x"}, {"Authorization": f"Basic {TOKEN}"}):
        assert guarded.post("streams", wrong).refusal == (401, "unauthorized")
        assert {guarded.get(path, wrong, token=TOKEN).status for path in DATA} == {401}
    assert guarded.post("streams", BEARER).status == 200
    assert TOKEN not in caplog.text


def test_the_pages_files_need_no_token_and_lead_nowhere_else(guarded):
    assert guarded.get("static/plotly.min.js").status == 200
    for path in ("static/../api/status", "static/../app.py", "static/%2e%2e/app.py", "static/%00"):
        assert guarded.get(path).status == 404


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:9"}, 200),
        ({"Host": "[::1]:8050"}, 200),
        ({"Host": "PLANT.example"}, 200),
        ({"Host": "other.example:8443"}, 200),
        ({"Host": "other.example"}, 403),
        ({"Host": "evil.example"}, 403),
        ({"Host": "localhost.evil.example"}, 403),
        ({"Host": "evil.example@localhost"}, 403),
        ({"Host": "evil.example", "X-Forwarded-Host": "localhost"}, 403),
        ({"Host": "localhost:9", "Origin": "http://localhost:9"}, 200),
        ({"Host": "localhost:9", "Origin": "http://localhost:10"}, 403),
        ({"Origin": "https://plant.example"}, 200),
        ({"Origin": "https://other.example:8443"}, 200),
        ({"Origin": "https://other.example"}, 403),
        ({"Origin": "https://plant.example.evil.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://["}, 403),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Sec-Fetch-Site": "same-origin"}, 200),
    ],
    ids=str,
)
def test_host_and_origin(guarded, headers, status):
    assert guarded.post("streams", BEARER | headers).status == status


def test_another_sites_form_changes_nothing(site, store):
    headers = {"Origin": "https://evil.example", "Content-Type": "text/plain"}
    assert site.post("drop_baseline", headers, stream="pump", name="normal").refusal == (403, "forbidden")
    assert store["pump"].baselines()
    assert "access-control-allow-origin" not in site.send("OPTIONS", "api/pca", headers=headers).headers


def test_every_response_has_the_security_headers(guarded):
    for reply in (guarded.post("streams"), guarded.post("streams", BEARER), guarded.get("static/plotly.min.js")):
        assert "default-src 'none'; script-src 'self';" in reply.headers["content-security-policy"]
        assert reply.headers["x-content-type-options"] == "nosniff"


NGINX = """
daemon off; master_process off; pid nginx.pid; events {{}}
http {{
    access_log off;
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
    server {{
        listen 127.0.0.1:{port};
        location /zoomsvd/ {{
            proxy_pass {upstream};
            proxy_http_version 1.1;
            proxy_buffering off;
        }}
    }}
}}
"""


def test_behind_nginx_under_a_path(guarded, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    (tmp_path / "nginx.conf").write_text(NGINX.format(port=port, upstream=guarded.url))
    proxy, public = Site(f"http://127.0.0.1:{port}/zoomsvd/"), {"Host": "plant.example"}

    def is_up():
        with suppress(ConnectionError):
            return proxy.get("api/status", public).status == 401

    with subprocess.Popen([find_program("nginx"), "-p", tmp_path, "-c", "nginx.conf", "-e", os.devnull]) as nginx:
        try:
            wait_until(is_up, 20)
            own = BEARER | public | {"Origin": "https://plant.example"}
            assert proxy.post("pca", own, stream="pump").body == guarded.post("pca", BEARER, stream="pump").body
            assert proxy.get("api/export", own, stream="pump").body.count(b"\n") == 6001
            assert proxy.get("static/plotly.min.js", public).status == 200
            assert proxy.post("pca", own | {"Origin": "https://evil.example"}, stream="pump").status == 403
        finally:
            nginx.terminate()

"""Serves /metrics and /health over HTTP, for one process or for several together."""

import logging
import socket
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import ThreadingTCPServer
from threading import Thread

from prometheus_client import Metric, generate_latest
from prometheus_client.core import GaugeMetricFamily

from ...errors import BadRequestError
from ...storage.environment import DATA_FILE
from .metrics import STORE_SIZE, Report

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"

log = logging.getLogger("zoomsvd")


@dataclass(frozen=True)
class _Pages:
    reports: Callable[[], list[Report]]
    store_path: Path

    def collect(self) -> Iterable[Metric]:
        """The sum over the processes."""
        families: dict[str, Metric] = {}
        sums: dict[tuple[str, str, tuple[tuple[str, str], ...]], float] = {}
        for family in (family for report in self.reports() for family in report.families):
            families.setdefault(family.name, Metric(family.name, family.documentation, family.type))
            for sample in family.samples:
                key = family.name, sample.name, tuple(sample.labels.items())
                sums[key] = sums.get(key, 0) + sample.value
        for (family_name, name, labels), value in sums.items():
            if not name.endswith("_created"):  # a moment, which has no sum
                families[family_name].add_sample(name, dict(labels), value)
        return [*families.values(), GaugeMetricFamily(*STORE_SIZE, value=self._store_size())]

    def page(self, path: str) -> tuple[HTTPStatus, str, bytes]:
        if path == "/metrics":
            return HTTPStatus.OK, _METRICS_TYPE, generate_latest(self)
        status, lines = HTTPStatus.NOT_FOUND, ["there are /metrics and /health"]
        if path in ("/health", "/healthz"):
            complaints = [complaint for report in self.reports() for complaint in report.complaints]
            status, lines = (HTTPStatus.SERVICE_UNAVAILABLE, complaints) if complaints else (HTTPStatus.OK, ["ok"])
        return status, "text/plain; charset=utf-8", "".join(f"{line}\n" for line in lines).encode(errors="replace")

    def _store_size(self) -> int:
        size = 0
        for file in [self.store_path / DATA_FILE, *self.store_path.glob(f"*/{DATA_FILE}")]:  # a node has several
            with suppress(OSError):
                size += file.stat().st_size
        return size


class _Handler(BaseHTTPRequestHandler):
    server: "_Server"
    timeout = 10

    def do_GET(self) -> None:
        status, kind, body = self.server.pages.page(self.path.partition("?")[0])
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def log_message(self, *line: object, **named: object) -> None:
        """A scrape is no event."""


class _Server(ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True

    def __init__(self, host: str, port: int, pages: _Pages) -> None:
        self.pages, self.address_family = pages, socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)

    def handle_error(self, request: object, client_address: object) -> None:
        log.debug("failed to answer %s on the metrics port", client_address, exc_info=True)


@contextmanager
def endpoint(host: str, port: int, store_path: Path, reports: Callable[[], list[Report]]) -> Iterator[None]:
    """Listens for the length of a `with` block. The port 0 stands for any that is free."""
    try:
        server = _Server(host, port, _Pages(reports, store_path))
    except OSError as error:
        raise BadRequestError(
            f"cannot serve metrics on {host}, port {port} ({error.strerror}); change --metrics-port or --metrics-host"
        ) from None
    with server:
        Thread(target=server.serve_forever, name="zoomsvd-metrics", daemon=True).start()
        log.info("serving /metrics and /health on %s, port %d", host, server.server_address[1])
        try:
            yield
        finally:
            server.shutdown()

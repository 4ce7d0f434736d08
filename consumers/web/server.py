"""Running the web server, on a store or on a worker behind Kafka."""

import logging
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from threading import Event, Thread

import uvicorn
from starlette.types import ASGIApp

from ...errors import ZoomSVDError
from ...kafka.client import KafkaBackend
from ...kafka.connection import Connection
from ...protocol.backend import LocalBackend
from ...storage.database import Database
from ..runtime import metrics
from .access import Access
from .answering import Answerer
from .app import create_app

_GRACE_SECONDS = 3

log = logging.getLogger("zoomsvd")


def run_web(
    access: Access,
    store_path: Path | None,
    connection: Connection | None,
    stop: Event,
    timeout: float = 30.0,
    on_listening: Callable[[str], object] = lambda address: None,
) -> None:
    """Serve until `stop` is set. Queries go to the store, or without one to the worker, which has `timeout` seconds."""
    with ExitStack() as stack:
        if store_path is not None:
            Database(store_path, readonly=True).close()  # a mistyped folder must not become a new store
            database = stack.enter_context(closing(Database(store_path, access.read_only)))
            answerer = stack.enter_context(closing(Answerer(LocalBackend(database))))
        else:
            assert connection is not None
            backend = KafkaBackend(connection, timeout)
            answerer = stack.enter_context(closing(Answerer(backend)))
            stack.callback(backend.channel.close)  # first, which ends every wait for a reply
        server = uvicorn.Server(uvicorn_config(create_app(answerer, access, connection)))
        listener = stack.enter_context(access.listen())
        address = access.address(listener.getsockname()[1])
        # On a thread of its own, uvicorn leaves the signals to us.
        thread = Thread(target=server.run, args=([listener],), name="zoomsvd-http")
        thread.start()
        try:
            log.info("serving the page at %s", address)
            on_listening(address)
            while not stop.wait(0.2):
                if not thread.is_alive():
                    raise ZoomSVDError("the web server has failed; see its log above")
                metrics.heartbeat("web server")
        finally:
            answerer.stop()
            server.should_exit = True
            thread.join()


def uvicorn_config(app: ASGIApp) -> uvicorn.Config:
    """Only uvicorn's errors are logged, in our own log. No request's line or header ever is."""
    own_log = logging.getLogger("uvicorn.error")
    own_log.handlers, own_log.propagate = log.handlers, not log.handlers
    return uvicorn.Config(
        app,
        ws="none",
        lifespan="off",
        log_config=None,
        log_level=logging.ERROR,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=_GRACE_SECONDS,
    )

"""`trend` beside pandas, the HTTP API beside an empty route, and what open pages cost ingest."""

import json
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from threading import Event, Thread

import numpy as np
import pandas as pd

from zoomsvd_stream import Store

from .measure import Figure, duration, faster, medians, scratch

SENSORS = [f"sensor_{number}" for number in range(8)]
START = np.datetime64("2020-01-01", "s")
MILLION = 10**6
N_PAGES = 20
POLL_SECONDS = 2.0

_EMPTY_SERVER = """
import sys, uvicorn
from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Route
from zoomsvd_stream.consumers.web.access import Access
from zoomsvd_stream.consumers.web.server import uvicorn_config

async def empty(request):
    return JSONResponse({})

listener = Access(port=0).listen()
print(f"http://127.0.0.1:{listener.getsockname()[1]}/", file=sys.stderr, flush=True)
uvicorn.Server(uvicorn_config(Starlette(routes=[Route("/api/{op}", empty, methods=["POST"])]))).run([listener])
"""


def run() -> Iterator[Figure]:
    random = np.random.default_rng(0)
    rows = random.normal(size=(MILLION, 2)).cumsum(axis=0) @ random.normal(size=(2, len(SENSORS)))
    rows += random.normal(size=rows.shape)
    with scratch() as folder, Store(folder) as store:
        for millions in (1, 10, 100):
            for number in range(millions):
                store.stream(f"{millions}M", SENSORS).append(rows, _times(number * MILLION, MILLION))
        yield from _trend(store, rows)
        with served("-m", "zoomsvd_stream", "web", "--store", str(folder), "--port", "0") as port:
            yield _pca(store, port)
            yield _ingest(store, rows, port)


def _times(first: int, count: int) -> np.ndarray:
    return START + np.arange(first, first + count)


def _trend(store: Store, rows: np.ndarray) -> Iterator[Figure]:
    table = pd.DataFrame(np.tile(rows, (10, 1)), pd.DatetimeIndex(_times(0, 10 * MILLION)), SENSORS)

    def resample(first: int) -> object:
        buckets = table.iloc[first:].resample("10000s")
        return buckets.min(), buckets.mean(), buckets.max()

    trends = {name: lambda first, name=name: store[name].trend(START + first) for name in ("1M", "10M", "100M")}
    taken = medians(trends, 1000, 15) | medians({"pandas": resample}, 1000, 3)
    ratio = f"{taken['100M'] / taken['1M']:.2f}x the time"
    yield Figure("trend, 100 million rows x 8", "1 million rows", duration(taken["100M"]), duration(taken["1M"]), ratio)
    yield faster("trend, 10 million rows x 8", "pandas' resample", taken["10M"], taken["pandas"])


@contextmanager
def served(*arguments: str) -> Iterator[int]:
    """Runs a server in a process of its own, and gives its port."""
    with subprocess.Popen([sys.executable, "-P", *arguments], stderr=subprocess.PIPE, text=True) as server:
        try:
            assert server.stderr is not None
            found = re.search(r":(\d+)/", line := server.stderr.readline())
            assert found, line
            yield int(found[1])
        finally:
            server.terminate()


def _ask(connection: HTTPConnection, op: str, **entries: object) -> None:
    connection.request("POST" if entries else "GET", f"/api/{op}", json.dumps(entries).encode() if entries else None)
    with connection.getresponse() as response:
        body = response.read()
    assert response.status == 200, body


def _pca(store: Store, port: int) -> Figure:
    def bounds(first: int) -> dict[str, str]:
        return {"start": str(START + first), "end": str(START + first + 5 * MILLION)}

    with (
        served("-c", _EMPTY_SERVER) as empty_port,
        closing(HTTPConnection("127.0.0.1", port)) as ours,
        closing(HTTPConnection("127.0.0.1", empty_port)) as empty,
    ):
        stream = store["10M"]
        contenders = {
            "ours": lambda first: _ask(ours, "pca", stream="10M", **bounds(first)),
            "empty": lambda first: _ask(empty, "pca", stream="10M", **bounds(first)),
            "local": lambda first: stream.pca(**bounds(first)),
        }
        taken = medians(contenders, 5 * MILLION, 30, 20)
    floor = taken["empty"] + taken["local"]
    ratio = f"{taken['ours'] / floor:.2f}x the time"
    return Figure("POST /api/pca", "an empty route plus the local pca", duration(taken["ours"]), duration(floor), ratio)


def _ingest(store: Store, rows: np.ndarray, port: int) -> Figure:
    """Rows are appended as fast as they go, with and without pages that follow the stream's last hour."""
    stream, n_stored = store.stream("live", SENSORS), 0

    def append_for(seconds: float) -> float:
        nonlocal n_stored
        began, before = time.perf_counter(), n_stored
        while time.perf_counter() - began < seconds:
            stream.append(rows[n_stored % MILLION :][:20_000], _times(n_stored, 20_000))
            n_stored += 20_000
        return (n_stored - before) / (time.perf_counter() - began)

    def page(delay: float, closed: Event) -> None:
        with closing(HTTPConnection("127.0.0.1", port)) as connection:
            while not closed.wait(delay):
                delay, hour = POLL_SECONDS, {"stream": "live", "start": str(START + n_stored - 3600)}
                _ask(connection, "status?stream=live")
                _ask(connection, "trend", **hour, points=400)
                _ask(connection, "pca", **hour, scale=True)
                _ask(connection, "describe", **hour)
                _ask(connection, "trend", **hour, points=150)  # for the scores
                _ask(connection, "alerts", **hour)

    alone, watched = [], []
    for _ in range(5):
        alone.append(append_for(POLL_SECONDS))
        closed = Event()
        pages = [Thread(target=page, args=(POLL_SECONDS * number / N_PAGES, closed)) for number in range(N_PAGES)]
        for each in pages:
            each.start()
        watched.append(append_for(POLL_SECONDS))
        closed.set()
        for each in pages:
            each.join()
    rates = [float(np.median(each)) for each in (watched, alone)]
    change = f"{rates[0] / rates[1] - 1:+.0%}"
    return Figure(f"storing rows, {N_PAGES} pages open", "none", *(f"{rate:,.0f} rows/s" for rate in rates), change)

"""A real web server on a thread, and a plain client for it."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.client import HTTPConnection, HTTPMessage
from queue import SimpleQueue
from threading import Event
from typing import NamedTuple
from urllib.parse import urlencode, urlsplit

from zoomsvd_stream.consumers.web.access import Access
from zoomsvd_stream.consumers.web.server import run_web


class Reply(NamedTuple):
    status: int
    headers: HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def refusal(self):
        return self.status, self.json["error"]["code"]


class Site(NamedTuple):
    url: str  # ends in a slash

    @property
    def port(self):
        return urlsplit(self.url).port

    def connect(self):
        return closing(HTTPConnection("127.0.0.1", self.port, timeout=60))

    def send(self, method, path, body=None, headers=()):
        with self.connect() as connection:
            connection.request(method, urlsplit(self.url).path + path, body, dict(headers))
            response = connection.getresponse()
            return Reply(response.status, response.headers, response.read())

    def get(self, path, headers=(), **parameters):
        return self.send("GET", f"{path}?{urlencode(parameters, doseq=True)}", headers=headers)

    def post(self, op, headers=(), **entries):
        return self.send("POST", f"api/{op}", json.dumps(entries), headers)


@contextmanager
def serving(store_path, connection=None, timeout=30, **access):
    """Gives the Site. The server's exception, if any, fails the test."""
    stop, addresses = Event(), SimpleQueue()
    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(run_web, Access(port=0, **access), store_path, connection, stop, timeout, addresses.put)
        job.add_done_callback(lambda _: addresses.put(None))
        try:
            yield Site(addresses.get() or job.result())
        finally:
            stop.set()
            job.result()

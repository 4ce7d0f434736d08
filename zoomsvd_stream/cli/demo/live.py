"""How `zoomsvd demo --web` ends: the page is served, and the plant goes on running, until Ctrl-C."""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from threading import Event

import numpy as np

from ...consumers.web.access import Access
from ...kafka.delivery import Delivery
from ...types import Floats
from ..output.render import line, show
from .pipeline import STREAM, TOPIC, Pipeline
from .plant import on_change

_SECOND = 10**9
_KAFKA_SECONDS = 30.0


class LivePlant:
    """Sends a row for each second after `last_time`. It plays the rows backwards and then forwards, so none jumps."""

    def __init__(self, pipeline: Pipeline, sensors: Sequence[str], rows: Floats, last_time: int) -> None:
        self._delivery = Delivery(pipeline.connection, TOPIC, _KAFKA_SECONDS)
        self._sensors, self._rows = sensors, np.vstack([rows[::-1], rows])
        self._origin, self._n_sent = last_time + _SECOND, 0

    def send_due_rows(self) -> None:
        numbers = np.arange(self._n_sent, (time.time_ns() - self._origin) // _SECOND + 1)
        rows = self._rows[numbers % len(self._rows)]
        for message in on_change(self._sensors, self._origin + _SECOND * numbers, rows):
            self._delivery.send(STREAM.encode(), message, 1)
        self._delivery.flush()
        self._n_sent += len(numbers)


def serve_page(pipeline: Pipeline, access: Access, plant: LivePlant | None) -> None:
    from ...consumers.web.server import run_web  # which needs an extra

    def announce(address: str) -> None:
        show("", line(f"Open {address} to zoom into {'the live plant' if plant else 'your rows'}.", "bold"))
        show("Ctrl-C ends the demo, and deletes its store.")

    stop = Event()
    with ThreadPoolExecutor(1) as threads, suppress(KeyboardInterrupt):
        server = threads.submit(run_web, access, pipeline.folder, pipeline.connection, stop, on_listening=announce)
        try:
            while not server.done():
                pipeline.supervisor.check()
                if plant:
                    plant.send_due_rows()
                time.sleep(0.2)
            server.result()
        finally:
            stop.set()

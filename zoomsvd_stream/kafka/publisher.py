"""The public Publisher: rows to a sensor topic, as packed msgpack batches."""

import time
import weakref
from collections.abc import Iterable, Mapping
from contextlib import suppress
from threading import Lock, Timer
from typing import Any, Self

import msgpack
import numpy as np
from numpy.typing import ArrayLike

from ..errors import BadRequestError, BadRowError, TooLargeError, ZoomSVDError
from ..inputs import checked_times, given_rows
from ..limits import MAX_SENSORS
from ..types import Floats, Ints
from .connection import Connection, checked_timeout
from .delivery import Delivery

# About half of what a broker takes by default, which leaves room for a long key.
MESSAGE_BYTES = 500_000
GATHER_SECONDS = 0.01


class _PendingRows:
    """Rows of one stream and one layout that wait to share a message."""

    def __init__(self, stream: str, sensors: tuple[str, ...] | None, width: int) -> None:
        _check_layout(stream, sensors, width)
        self.key, self.sensors, self.width = stream.encode(), sensors, width
        self.room = (MESSAGE_BYTES - len(msgpack.packb([stream, sensors])) - 200) // (8 * (width + 1))
        if self.room < 1:
            raise TooLargeError("the names of the stream and its sensors fill a whole message; shorten them")
        self._times, self._values = bytearray(), bytearray()

    def __len__(self) -> int:
        return len(self._times) // 8

    def add(self, times: Ints, values: Floats) -> None:
        self._times += times.astype("<i8", copy=False).tobytes()
        self._values += values.astype("<f8", copy=False).tobytes()

    def send(self, delivery: Delivery) -> None:
        if n_rows := len(self):
            times = {"dtype": "<i8", "shape": [n_rows], "data": self._times}
            rows = {"dtype": "<f8", "shape": [n_rows, self.width], "data": self._values}
            names = {} if self.sensors is None else {"sensors": self.sensors}
            delivery.send(self.key, msgpack.packb({**names, "times": times, "rows": rows}), n_rows)
            self._times, self._values = bytearray(), bytearray()


class Publisher:
    """Sends rows to a topic that `zoomsvd serve` reads. Any number of threads may share one.

    The topic is created if it is missing. `timeout` bounds the wait for it, and for each delivery; `config` holds
    librdkafka properties. Once a delivery has failed every call raises, and a new Publisher is needed.

        with Publisher("localhost:9092", "sensors") as publisher:
            publisher.publish("pump-1", [20.1, 3.0], sensors=["temp", "flow"])
    """

    def __init__(
        self, brokers: str, topic: str, *, config: Mapping[str, Any] | None = None, timeout: float = 30.0
    ) -> None:
        self._delivery = Delivery(Connection(brokers, config or {}), topic, min(checked_timeout(timeout), 10**6))
        self._batches: dict[str, _PendingRows] = {}
        self._lock = Lock()
        self._timer: Timer | None = None
        # A program that forgets to close loses nothing: Python waits for the timer, and then runs this.
        self._finish = weakref.finalize(self, self._delivery.flush)

    @property
    def n_delivered(self) -> int:
        """The rows that the broker had acknowledged by the last call."""
        return self._delivery.n_delivered

    def publish(self, stream: str, rows: ArrayLike, times: Any = None, sensors: Iterable[str] | None = None) -> None:
        """Queue a row or rows, given as to `Stream.append`. Without times, they get the present one.

        They leave within 10 ms, in one message with the stream's other rows. The stream is the key, so its rows keep
        their order. This waits while the queue is full, and raises if an earlier delivery has failed.
        """
        values, times, names = given_rows(rows, times, sensors)
        moments = np.full(len(values), time.time_ns()) if times is None else checked_times(times, len(values), None)
        with self._lock:
            if not self._finish.alive:
                raise BadRequestError("the publisher is closed")
            self._delivery.check()
            if len(values):
                self._gather(self._batch_for(stream, names, values.shape[1]), moments, values)

    def flush(self) -> None:
        """Wait until the broker has acknowledged every row, or raise."""
        with self._lock:
            self._send_all()
            self._delivery.flush()

    def close(self) -> None:
        """Flush, and take no more rows."""
        with self._lock:
            was_open = self._finish.detach()
        if was_open:
            self.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            self.close()
        except ZoomSVDError as failure:
            if error is None:
                raise
            if str(failure) != str(error):
                error.add_note(str(failure))

    def _batch_for(self, stream: str, sensors: tuple[str, ...] | None, width: int) -> _PendingRows:
        batch = self._batches.get(stream) if isinstance(stream, str) else None
        if batch is None or (batch.sensors, batch.width) != (sensors, width):
            earlier, batch = batch, _PendingRows(stream, sensors, width)
            if earlier is not None:
                earlier.send(self._delivery)
            self._batches[stream] = batch
        return batch

    def _gather(self, batch: _PendingRows, times: Ints, values: Floats) -> None:
        if self._timer is None:
            self._timer = Timer(GATHER_SECONDS, self._send_due)
            self._timer.start()
        while len(times):
            count = batch.room - len(batch)
            batch.add(times[:count], values[:count])
            times, values = times[count:], values[count:]
            if len(batch) == batch.room:
                batch.send(self._delivery)

    def _send_due(self) -> None:
        with self._lock, suppress(ZoomSVDError):  # the next call raises it
            self._timer = None
            self._send_all()

    def _send_all(self) -> None:
        for batch in self._batches.values():
            batch.send(self._delivery)
        self._batches.clear()


def _check_layout(stream: object, sensors: tuple[str, ...] | None, width: int) -> None:
    """What any store would refuse is refused here, where the caller can see it."""
    for name in (stream, *(sensors or ())):
        if not isinstance(name, str) or not name or name.encode(errors="replace").decode() != name:
            raise BadRowError(f"the name of a stream or sensor must be text, and not empty; found {name!r:.60}")
    if not width:
        raise BadRowError("a row needs at least one value")
    if width > MAX_SENSORS:
        raise TooLargeError(f"a stream may have {MAX_SENSORS:,} sensors, and these rows have {width:,}")
    if sensors is not None and not len(set(sensors)) == len(sensors) == width:
        raise BadRowError(f"rows of {width} values need as many different names, not {list(sensors)!r:.200}")

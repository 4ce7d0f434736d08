"""The public Publisher: rows to a sensor topic, as packed msgpack batches."""

import logging
import time
import weakref
from collections.abc import Iterable, Mapping
from contextlib import suppress
from numbers import Integral
from threading import Lock, Timer
from typing import Any, Self

import msgpack
import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import BadRequestError, BadRowError, TooLargeError, ZoomSVDError
from ..inputs import checked_times, given_rows, time_sequence
from ..lengths import TIME_UNITS
from ..limits import MAX_SENSORS
from ..settings import is_number, one_of
from ..storage.catalog import is_name
from ..types import Floats, Ints
from .connection import Connection, checked_timeout
from .delivery import Delivery

# About half of what a broker takes by default, which leaves room for a long key.
MESSAGE_BYTES = 500_000
GATHER_SECONDS = 0.01
_RECENT = 10**18  # September 2001. A number that its size puts before this may well be in another unit.
_GUESSING = (
    "the times of %.200r are bare numbers, whose unit the publisher judges by their size, even if the stream has a "
    "time_unit; to say it, give time_unit='s', 'ms', 'us' or 'ns'"
)

log = logging.getLogger("zoomsvd")


class _PendingRows:
    """Rows of one stream and one layout that wait to share a message.

    With `packs_times` the times are nanoseconds. Without, they are sent as a list, whose numbers the ingester reads.
    """

    def __init__(self, stream: str, sensors: tuple[str, ...] | None, width: int, packs_times: bool) -> None:
        _check_layout(stream, sensors, width)
        self.key, self.sensors, self.width, self.packs_times = stream.encode(), sensors, width, packs_times
        row_bytes = 8 * width + (8 if packs_times else 15)  # msgpack's longest timestamp
        self.room = (MESSAGE_BYTES - len(msgpack.packb([stream, sensors])) - 200) // row_bytes
        if self.room < 1:
            raise TooLargeError("the names of the stream and its sensors fill a whole message; shorten them")
        self._times: list[NDArray[Any]] = []
        self._values = bytearray()

    def __len__(self) -> int:
        return len(self._values) // (8 * self.width)

    def add(self, times: NDArray[Any], values: Floats) -> None:
        self._times.append(times.copy())  # the caller may use its array again
        self._values += values.astype("<f8", copy=False).tobytes()

    def send(self, delivery: Delivery) -> None:
        if n_rows := len(self):
            moments = np.concatenate(self._times)
            if self.packs_times:
                times: object = {"dtype": "<i8", "shape": [n_rows], "data": moments.astype("<i8").tobytes()}
            else:
                times = moments.tolist()
            rows = {"dtype": "<f8", "shape": [n_rows, self.width], "data": self._values}
            names = {} if self.sensors is None else {"sensors": self.sensors}
            delivery.send(self.key, msgpack.packb({**names, "times": times, "rows": rows}), n_rows)
            self._times, self._values = [], bytearray()


class Publisher:
    """Sends rows to a topic that `zoomsvd serve` reads. Any number of threads may share one.

    The topic is created if it is missing. `timeout` bounds the wait for it, and for each delivery; `config` holds
    librdkafka properties; `time_unit` is the unit of times that are numbers. Once a delivery has failed every call
    raises, and a new Publisher is needed.

        with Publisher("localhost:9092", "sensors") as publisher:
            publisher.publish("pump-1", [20.1, 3.0], sensors=["temp", "flow"])
    """

    def __init__(
        self,
        brokers: str,
        topic: str,
        *,
        config: Mapping[str, Any] | None = None,
        timeout: float = 30.0,
        time_unit: str | None = None,
    ) -> None:
        self._time_unit, self._has_guessed = _checked_unit(time_unit), False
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

    def publish(
        self,
        stream: str,
        rows: ArrayLike,
        times: Any = None,
        sensors: Iterable[str] | None = None,
        *,
        time_unit: str | None = None,
    ) -> None:
        """Queue a row or rows, given as to `Stream.append`. Without times, they get the present one.

        They leave within 10 ms, in one message with the stream's other rows. The stream is the key, so its rows keep
        their order. This waits while the queue is full, and raises if an earlier delivery has failed.
        `time_unit` overrides the publisher's.
        """
        values, times, names = given_rows(rows, times, sensors)
        moments = self._times_to_send(stream, times, len(values), _checked_unit(time_unit) or self._time_unit)
        with self._lock:
            if not self._finish.alive:
                raise BadRequestError("the publisher is closed")
            self._delivery.check()
            if len(values):
                batch = self._batch_for(stream, names, values.shape[1], packs_times=moments.dtype != object)
                self._gather(batch, moments, values)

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

    def _times_to_send(self, stream: str, times: Any, n_rows: int, unit: str | None) -> NDArray[Any]:
        """Nanoseconds; or objects for msgpack, if there are numbers whose unit is best left to the stream."""
        if times is None:
            return np.full(n_rows, time.time_ns())
        times = time_sequence(times)
        moments = checked_times(times, n_rows, unit)
        if unit or not n_rows or not _has_numbers(times):
            return moments
        if moments.min() < _RECENT:
            return _as_given(times, moments)
        # These look like dates of our time. Programs rely on that reading also where the stream has another unit.
        if not self._has_guessed:
            self._has_guessed = True
            log.warning(_GUESSING, stream)
        return moments

    def _batch_for(self, stream: str, sensors: tuple[str, ...] | None, width: int, packs_times: bool) -> _PendingRows:
        batch = self._batches.get(stream) if isinstance(stream, str) else None
        if batch is None or (batch.sensors, batch.width, batch.packs_times) != (sensors, width, packs_times):
            earlier, batch = batch, _PendingRows(stream, sensors, width, packs_times)
            if earlier is not None:
                earlier.send(self._delivery)
            self._batches[stream] = batch
        return batch

    def _gather(self, batch: _PendingRows, times: NDArray[Any], values: Floats) -> None:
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


def _checked_unit(unit: str | None) -> str | None:
    return None if unit is None else one_of("time_unit", unit, TIME_UNITS)


def _has_numbers(times: Any) -> bool:
    kind = getattr(getattr(times, "dtype", None), "kind", "O")
    return any(map(is_number, times)) if kind == "O" else kind in "iuf"


def _as_given(times: Any, moments: Ints) -> NDArray[np.object_]:
    """Each time that is a number as it is, and each other one as msgpack's timestamp."""
    given = np.empty(len(moments), object)
    for position, (value, moment) in enumerate(zip(times, moments.tolist(), strict=True)):
        if not is_number(value):
            given[position] = msgpack.Timestamp.from_unix_nano(moment)
        else:
            given[position] = int(value) if isinstance(value, Integral) else float(value)
    return given


def _check_layout(stream: object, sensors: tuple[str, ...] | None, width: int) -> None:
    """What any store would refuse is refused here, where the caller can see it."""
    for name in (stream, *(sensors or ())):
        if not is_name(name):
            raise BadRowError(f"the name of a stream or sensor must be text, and not empty; found {name!r:.60}")
    if not width:
        raise BadRowError("a row needs at least one value")
    if width > MAX_SENSORS:
        raise TooLargeError(f"a stream may have {MAX_SENSORS:,} sensors, and these rows have {width:,}")
    if sensors is not None and not len(set(sensors)) == len(sensors) == width:
        raise BadRowError(f"rows of {width} values need as many different names, not {list(sensors)!r:.200}")

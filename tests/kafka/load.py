"""A producer that goes on through a fault, and the check that a store holds exactly what it sent."""

import time

import msgpack
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from tests import reference
from tests.datasets import generated
from tests.ext.messages import packed
from zoomsvd_stream import Store
from zoomsvd_stream.consumers.ingest.mapping import MessageMapping
from zoomsvd_stream.settings import Settings

SMALL_BLOCKS = MessageMapping(Settings(block_size=50, energy=1.0))
STREAMS = ("a", "b", "c")
ROWS = generated(10_007, 5)


class Load:
    """Rows in every form, and some bad messages, with each stream spread over all partitions.

    A row's time, in seconds, is its number in its stream.
    """

    def __init__(self, site, partitions=1):
        self._site, self._partitions = site, partitions
        self._producer = site.connection.producer({"linger.ms": 1, "enable.idempotence": True})
        self._random = np.random.default_rng(0)
        self._failures = []
        self.sent = dict.fromkeys(STREAMS, 0)
        self.bad = []

    def send(self, n_messages):
        for _ in range(n_messages):
            stream = STREAMS[self._random.integers(len(STREAMS))]
            partition = int(self._random.integers(self._partitions))
            self._producer.produce(self._site.topic, self._next(stream), stream, partition, on_delivery=self._note)
        self._producer.poll(0)

    def send_until(self, condition, seconds=60):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, f"nothing came of {seconds} s"
            self.send(3)
            time.sleep(0.004)

    def flush(self):
        assert self._producer.flush(60) == 0
        assert not self._failures

    def is_stored(self):
        counts = {name: (info.n_rows, info.rejected) for name, info in self._site.streams().items()}
        return counts == {name: (n_rows, len(self.bad)) for name, n_rows in self.sent.items()}

    def assert_stored_once(self):
        with Store(self._site.path) as store:
            for info in store.streams():
                assert (info.lag, info.rejected, info.lost) == (0, len(self.bad), 0)
            for name, n_rows in self.sent.items():
                expected = rows_between(0, n_rows)
                times, rows = store[name].reconstruct()
                assert_array_equal(times.view(np.int64), np.arange(n_rows) * 10**9)
                assert_array_equal(rows, expected)
                for start in (0, n_rows // 3):
                    values = store[name].pca(start, k=5).singular_values_
                    assert_allclose(values, reference.singular_values(expected[start:], center=True), rtol=1e-9)
        assert {letter.value() for letter in self._site.dead_letters()} == set(self.bad)

    def _next(self, stream):
        first, draw = self.sent[stream], self._random.random()
        if draw < 0.01 and first:  # the decoder refuses one kind, and only the store can refuse the other
            bad = [len(self.bad), "text"] if draw < 0.005 else {"values": [len(self.bad), 0], "sensors": ["x", "x"]}
            self.bad.append(msgpack.packb(bad))
            return self.bad[-1]
        self.sent[stream] += 1 if draw < 0.8 else int(self._random.integers(1, 40))
        times, rows = np.arange(first, self.sent[stream]), rows_between(first, self.sent[stream])
        if draw < 0.8:
            return msgpack.packb({"time": first, "values": rows[0].tolist()})
        if draw < 0.9:
            return msgpack.packb({"times": times.tolist(), "rows": rows.tolist()})
        return msgpack.packb({"times": packed(times * 10**9, "<i8"), "rows": packed(rows, "<f8")})

    def _note(self, error, message):
        if error is not None:
            self._failures.append(error)


def rows_between(start, end):
    return ROWS[np.arange(start, end) % len(ROWS)]

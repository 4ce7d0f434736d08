"""Fuzzes the decoder and the request parser against msgpack-python and json.

python -m tests.fuzz.fuzzer CPU_SECONDS [FIRST_SEED]
"""

import faulthandler
import json
import math
import random
import sys
import time
from collections import Counter

import msgpack
import numpy as np

from tests.ext.messages import decode, message
from tests.fuzz import inputs
from tests.fuzz.model import InvalidError, Model, Row, UndecidedError
from zoomsvd_stream.errors import BadRequestError
from zoomsvd_stream.protocol.messages import unpack_request
from zoomsvd_stream.times import EARLIEST, LATEST

FLAGS = [{}] * 4 + [{"stream": "all"}, {"stream_from": ("name", "host")}, {"time_field": "when"}]


def rows_of(decoded):
    return [
        Row(run.stream, moment, row if run.sensors is None else dict(zip(run.sensors, row, strict=True)))
        for run in decoded.runs
        for moment, row in zip(run.times.tolist(), run.values.tolist(), strict=True)
    ]


def comparable(rows):
    """By stream, with the streams' sensors in order of first mention. A gap is as good as no value."""
    found = {}
    for stream, moment, cells in rows:
        sensors, table = found.setdefault(stream, ({}, []))
        if isinstance(cells, dict):
            sensors |= dict.fromkeys(cells)
            cells = {name: value for name, value in sorted(cells.items()) if not math.isnan(value)}
        table.append((moment, repr(cells)))
    return {stream: (list(sensors), table) for stream, (sensors, table) in found.items()}


def check_messages(messages, flags, tally):
    """Each message alone is read as the model reads it, and together they are read as they were alone."""
    rows, errors, n_skipped = [], {}, 0
    for position, sent in enumerate(messages):
        alone, model = decode(sent, **flags), Model(sent, **flags)
        rows, n_skipped = rows + rows_of(alone), n_skipped + alone.n_skipped_fields
        if alone.errors:
            errors[position] = str(alone.errors[0])
        try:
            expected = model.rows()
        except InvalidError:
            assert (list(alone.errors), alone.runs) == ([0], []), (sent.value(), flags)
            tally["messages rejected"] += 1
        except UndecidedError:
            tally["messages undecided"] += 1
        else:
            if "a float32 is too coarse" not in errors.get(position, ""):  # msgpack-python hides a float's width
                found = alone.errors, comparable(rows_of(alone)), alone.n_skipped_fields
                assert found == ({}, comparable(expected), model.n_skipped), (sent.value(), flags, found, expected)
                tally["messages accepted"] += 1
    together = decode(*messages, **flags)
    assert {position: str(error) for position, error in together.errors.items()} == errors
    assert (comparable(rows_of(together)), together.n_skipped_fields) == (comparable(rows), n_skipped)
    assert all(len(together.record_times(run)) == len(run.times) for run in together.runs)
    assert {claim[1] for claim in together.claims()} == {row.stream for row in rows}


def plain_request(data):
    """Raises ValueError, or the like, unless it is a request."""

    def plain(value, depth):
        if depth > 8 or isinstance(value, msgpack.ExtType):
            raise ValueError
        if isinstance(value, tuple):
            entries = {plain(key, depth): plain(item, depth + 1) for key, item in value}
            if len(entries) < len(value):
                raise ValueError
            return entries
        if isinstance(value, list):
            return [plain(item, depth + 1) for item in value]
        if isinstance(value, msgpack.Timestamp):
            if not EARLIEST <= value.to_unix_nano() <= LATEST:
                raise ValueError
            return np.datetime64(value.to_unix_nano(), "ns")
        return value.decode() if isinstance(value, bytes) else value.encode().decode() if type(value) is str else value

    try:
        value = msgpack.unpackb(data, object_pairs_hook=tuple)
    except ValueError:
        value = json.loads(data.decode("utf-8-sig"), object_pairs_hook=tuple)
    if type(value) is not tuple:
        raise ValueError
    return plain(value, 0)


def check_request(data, tally):
    try:
        expected = plain_request(data)
    except (ValueError, RecursionError):
        expected = None
    try:
        found = unpack_request(data)
    except BadRequestError:
        found = None
    assert repr(found) == repr(expected), data
    tally["requests refused" if found is None else "requests accepted"] += 1


def check_seed(seed, tally):
    rng = random.Random(seed)

    def some(make):
        return [inputs.damaged(rng, make(rng)) if rng.random() < 0.5 else make(rng) for _ in range(rng.randint(1, 30))]

    keys = rng.choice([[b"x"], [None, b"x", b"z", b"\xff"]])
    check_messages([message(value, rng.choice(keys)) for value in some(inputs.sensor_value)], rng.choice(FLAGS), tally)
    for request in some(inputs.request_value):
        check_request(request, tally)


def main(seconds, seed=0, check=check_seed):
    tally, deadline = Counter(), time.process_time() + seconds
    try:
        while time.process_time() < deadline:
            faulthandler.dump_traceback_later(300, exit=True)  # a hang is a finding too
            check(seed, tally)
            seed += 1
    finally:
        print(f"stopped at the seed {seed}, after {time.process_time():.0f} s of CPU: {dict(sorted(tally.items()))}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
